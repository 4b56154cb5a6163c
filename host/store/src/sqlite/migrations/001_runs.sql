-- Times are microseconds since the Unix epoch.

CREATE TABLE runs (
    key          INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant       TEXT    NOT NULL,
    id           TEXT    NOT NULL,
    is_generated INTEGER NOT NULL,
    workflow     TEXT    NOT NULL,
    status       TEXT    NOT NULL,
    pin          TEXT    NOT NULL,
    parent       INTEGER,
    created      INTEGER NOT NULL,
    updated      INTEGER NOT NULL,
    owner        TEXT,
    epoch        INTEGER NOT NULL,
    -- When the run needs a driver. It is 0 while it has one, in case that dies.
    due          INTEGER,
    -- Last, so that reading the other columns never has to skip a large result.
    report       TEXT    NOT NULL,
    UNIQUE (tenant, id)
) STRICT;
CREATE INDEX runs_by_tenant ON runs (tenant);
CREATE INDEX runs_by_status ON runs (tenant, status);
CREATE INDEX runs_by_workflow ON runs (tenant, workflow);
CREATE INDEX runs_by_parent ON runs (parent) WHERE parent IS NOT NULL;
CREATE INDEX runs_by_due ON runs (due) WHERE due IS NOT NULL;

-- Each row is JSON Lines, ending with record number `upto`. Row 0 is the run's header.
CREATE TABLE journal (
    run   INTEGER NOT NULL,
    upto  INTEGER NOT NULL,
    lines TEXT    NOT NULL,
    PRIMARY KEY (run, upto)
) STRICT, WITHOUT ROWID;

-- The undo log.
CREATE TABLE effects (
    run      INTEGER NOT NULL,
    position INTEGER NOT NULL,
    zones    TEXT    NOT NULL,
    effect   TEXT    NOT NULL,
    PRIMARY KEY (run, position)
) STRICT, WITHOUT ROWID;

CREATE TABLE notes (
    run   INTEGER NOT NULL,
    step  TEXT    NOT NULL,
    name  TEXT    NOT NULL,
    value BLOB    NOT NULL,
    UNIQUE (run, step, name)
) STRICT;

CREATE TABLE listeners (
    tenant         TEXT    NOT NULL,
    correlation_id TEXT    NOT NULL,
    run            INTEGER NOT NULL,
    PRIMARY KEY (tenant, correlation_id)
) STRICT, WITHOUT ROWID;
CREATE INDEX listeners_by_run ON listeners (run);

-- A key's first row is its holder's, and each later one is a loan from the row before.
CREATE TABLE locks (
    turn   INTEGER PRIMARY KEY,
    tenant TEXT    NOT NULL,
    key    TEXT    NOT NULL,
    run    INTEGER NOT NULL,
    UNIQUE (run, key)
) STRICT;
CREATE INDEX locks_by_key ON locks (tenant, key);

CREATE TABLE signals (
    key         INTEGER PRIMARY KEY AUTOINCREMENT,
    run         INTEGER NOT NULL,
    is_answered INTEGER NOT NULL DEFAULT 0,
    refusal     TEXT,
    event       TEXT    NOT NULL
) STRICT;
CREATE INDEX signals_by_run ON signals (run);

CREATE TABLE blobs (
    digest TEXT NOT NULL UNIQUE,
    bytes  BLOB NOT NULL
) STRICT;

-- What each pin holds: its plugins, and its own document.
CREATE TABLE pins (
    pin  TEXT NOT NULL,
    blob TEXT NOT NULL,
    PRIMARY KEY (pin, blob)
) STRICT, WITHOUT ROWID;
