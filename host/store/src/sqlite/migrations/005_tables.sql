-- The store's rules are in Rust, which keeps usage and schedules up to date by itself.
DROP TRIGGER run_added;
DROP TRIGGER run_changed;
DROP TRIGGER journal_removed;
DROP TRIGGER note_saved;
DROP TRIGGER note_removed;
DROP TRIGGER version_added;
DROP TRIGGER version_removed;
DROP TRIGGER schedule_renewed;
DROP VIEW usage;

-- In a WITHOUT ROWID table the whole row is the b-tree's key, so a search reads every large row that
-- it passes. These two are rebuilt with rowids, and with their large column last.

ALTER TABLE journal RENAME TO old_journal;
-- Each row is JSON Lines, ending with record number `upto`. Row 0 is the run's header.
CREATE TABLE journal (
    run       INTEGER NOT NULL,
    upto      INTEGER NOT NULL,
    -- How many of the journal's bytes, up to the end of this row, are not yet in `tenants.stored_bytes`.
    -- Only a journal's last row matters, and it has 0 once the run has finished or been released.
    uncounted INTEGER NOT NULL,
    lines     TEXT    NOT NULL,
    UNIQUE (run, upto)
) STRICT;
INSERT INTO journal SELECT run, upto, uncounted, lines FROM old_journal;
DROP TABLE old_journal;

ALTER TABLE effects RENAME TO old_effects;
-- The undo log.
CREATE TABLE effects (
    run      INTEGER NOT NULL,
    position INTEGER NOT NULL,
    zones    TEXT    NOT NULL,
    effect   TEXT    NOT NULL,
    UNIQUE (run, position)
) STRICT;
INSERT INTO effects SELECT run, position, zones, effect FROM old_effects;
DROP TABLE old_effects;

-- Each tenant's exact usage. A run that is being driven has `due = 0`.
CREATE VIEW usage AS
SELECT name, active_runs, stored_bytes + coalesce((
    SELECT sum((SELECT uncounted FROM journal WHERE run = key ORDER BY upto DESC LIMIT 1))
    FROM runs WHERE due = 0 AND +tenant = name), 0) AS stored_bytes
FROM tenants;
