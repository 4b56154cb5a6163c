-- The run's state after `records` records, by which time it had emitted `events` step events.
CREATE TABLE snapshots (
    run      bigint NOT NULL,
    records  bigint NOT NULL,
    events   bigint NOT NULL,
    snapshot bytea  NOT NULL,
    PRIMARY KEY (run, records)
);
CREATE INDEX snapshots_by_events ON snapshots (run, events, records);

-- The summary that goes with each run's latest snapshot.
CREATE TABLE summaries (
    run     bigint PRIMARY KEY,
    records bigint NOT NULL,
    summary bytea  NOT NULL
);

-- The step with this hash was active in the records from `start` up to `upto`.
CREATE TABLE segment_steps (
    run   bigint NOT NULL,
    step  bigint NOT NULL,
    upto  bigint NOT NULL,
    start bigint NOT NULL,
    PRIMARY KEY (run, step, upto)
);

-- Gives how many bytes it counted for in its tenant's usage.
CREATE OR REPLACE FUNCTION remove_run(_run bigint) RETURNS bigint LANGUAGE sql AS $$
    DELETE FROM runs WHERE key = _run;
    DELETE FROM effects WHERE run = _run;
    DELETE FROM listeners WHERE run = _run;
    DELETE FROM locks WHERE run = _run;
    DELETE FROM signals WHERE run = _run;
    DELETE FROM segment_steps WHERE run = _run;
    WITH a AS (DELETE FROM journal WHERE run = _run RETURNING octet_length(lines) AS bytes),
         b AS (DELETE FROM notes WHERE run = _run RETURNING length(value)),
         c AS (DELETE FROM snapshots WHERE run = _run RETURNING length(snapshot)),
         d AS (DELETE FROM summaries WHERE run = _run RETURNING length(summary))
    SELECT coalesce(sum(bytes), 0) FROM (TABLE a UNION ALL TABLE b UNION ALL TABLE c UNION ALL TABLE d) AS removed;
$$;
