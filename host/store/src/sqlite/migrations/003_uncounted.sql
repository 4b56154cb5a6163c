-- How many of the journal's bytes, up to the end of this row, are not yet in `tenants.stored_bytes`.
-- Only a journal's last row matters, and it has 0 once the run has finished or been released.
ALTER TABLE journal ADD COLUMN uncounted INTEGER NOT NULL DEFAULT 0;

CREATE VIEW usage AS
SELECT name, active_runs, stored_bytes + coalesce((
    SELECT sum((SELECT uncounted FROM journal WHERE run = key ORDER BY upto DESC LIMIT 1))
    FROM runs WHERE due = 0 AND +tenant = name), 0) AS stored_bytes
FROM tenants;
