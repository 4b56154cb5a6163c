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
