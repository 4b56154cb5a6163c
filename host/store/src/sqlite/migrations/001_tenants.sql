-- The rest of format 1: what a server keeps.

CREATE TABLE tenants (
    name             TEXT    NOT NULL PRIMARY KEY,
    active_runs      INTEGER NOT NULL DEFAULT 0,
    stored_bytes     INTEGER NOT NULL DEFAULT 0,
    max_active_runs  INTEGER,
    max_stored_bytes INTEGER,
    created          INTEGER NOT NULL,
    settings         TEXT    NOT NULL
) STRICT;

CREATE TABLE tokens (
    hash         TEXT    NOT NULL PRIMARY KEY,
    id           TEXT    NOT NULL UNIQUE,
    tenant       TEXT    NOT NULL,
    label        TEXT    NOT NULL,
    is_read_only INTEGER NOT NULL,
    created      INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE versions (
    tenant     TEXT    NOT NULL,
    workflow   TEXT    NOT NULL,
    number     INTEGER NOT NULL,
    pin        TEXT    NOT NULL,
    bytes      INTEGER NOT NULL,
    is_current INTEGER NOT NULL,
    created    INTEGER NOT NULL,
    PRIMARY KEY (tenant, workflow, number)
) STRICT, WITHOUT ROWID;

-- Triggers keep each tenant's usage, so that no write can forget to.

CREATE TRIGGER run_added AFTER INSERT ON runs
WHEN new.status NOT IN ('succeeded', 'failed', 'undone', 'cancelled') BEGIN
    UPDATE tenants SET active_runs = active_runs + 1 WHERE name = new.tenant;
END;

CREATE TRIGGER run_changed AFTER UPDATE OF status ON runs WHEN new.status != old.status BEGIN
    UPDATE tenants SET active_runs = active_runs
        + (old.status IN ('succeeded', 'failed', 'undone', 'cancelled'))
        - (new.status IN ('succeeded', 'failed', 'undone', 'cancelled'))
    WHERE name = new.tenant;
END;

CREATE TRIGGER journal_added AFTER INSERT ON journal BEGIN
    UPDATE tenants SET stored_bytes = stored_bytes + octet_length(new.lines)
    WHERE name = (SELECT tenant FROM runs WHERE key = new.run);
END;

CREATE TRIGGER journal_removed AFTER DELETE ON journal BEGIN
    UPDATE tenants SET stored_bytes = stored_bytes - octet_length(old.lines)
    WHERE name = (SELECT tenant FROM runs WHERE key = old.run);
END;

-- REPLACE fires no trigger for the row that it removes.
CREATE TRIGGER note_saved BEFORE INSERT ON notes BEGIN
    UPDATE tenants SET stored_bytes = stored_bytes + length(new.value) - coalesce(
        (SELECT length(value) FROM notes WHERE run = new.run AND step = new.step AND name = new.name), 0)
    WHERE name = (SELECT tenant FROM runs WHERE key = new.run);
END;

CREATE TRIGGER note_removed AFTER DELETE ON notes BEGIN
    UPDATE tenants SET stored_bytes = stored_bytes - length(old.value)
    WHERE name = (SELECT tenant FROM runs WHERE key = old.run);
END;

CREATE TRIGGER version_added AFTER INSERT ON versions BEGIN
    UPDATE tenants SET stored_bytes = stored_bytes + new.bytes WHERE name = new.tenant;
END;

CREATE TRIGGER version_removed AFTER DELETE ON versions BEGIN
    UPDATE tenants SET stored_bytes = stored_bytes - old.bytes WHERE name = old.tenant;
END;
