-- The run's state after `records` records, by which time it had emitted `events` step events.
CREATE TABLE snapshots (
    run      INTEGER NOT NULL,
    records  INTEGER NOT NULL,
    events   INTEGER NOT NULL,
    snapshot TEXT    NOT NULL,
    UNIQUE (run, records)
) STRICT;
CREATE INDEX snapshots_by_events ON snapshots (run, events, records);

-- The summary that goes with each run's latest snapshot.
CREATE TABLE summaries (
    run     INTEGER PRIMARY KEY,
    records INTEGER NOT NULL,
    summary TEXT    NOT NULL
) STRICT;

-- The step with this hash was active in the records from `start` up to `upto`.
CREATE TABLE segment_steps (
    run   INTEGER NOT NULL,
    step  INTEGER NOT NULL,
    upto  INTEGER NOT NULL,
    start INTEGER NOT NULL,
    PRIMARY KEY (run, step, upto)
) STRICT, WITHOUT ROWID;
