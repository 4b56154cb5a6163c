-- What a server keeps.

CREATE TABLE tenants (
    name             text   COLLATE "C" PRIMARY KEY,
    settings         text   NOT NULL,
    max_active_runs  bigint,
    max_stored_bytes bigint,
    created          bigint NOT NULL
);

-- A tenant's usage is the sum of its rows. Each connection adds to a row of its own, since with one
-- row all of a tenant's writes would wait for each other's commits.
CREATE TABLE usage (
    tenant       text   COLLATE "C" NOT NULL,
    connection   bigint NOT NULL,
    active_runs  bigint NOT NULL,
    stored_bytes bigint NOT NULL,
    PRIMARY KEY (tenant, connection)
) WITH (fillfactor = 20);

CREATE VIEW standing AS
SELECT name, settings, max_active_runs, max_stored_bytes, created, used.*
FROM tenants, LATERAL (
    SELECT coalesce(sum(active_runs), 0)::bigint AS active_runs, coalesce(sum(stored_bytes), 0)::bigint AS stored_bytes
    FROM usage WHERE tenant = name
) AS used;

CREATE TABLE tokens (
    id           text    COLLATE "C" NOT NULL UNIQUE,
    hash         text    COLLATE "C" PRIMARY KEY,
    tenant       text    COLLATE "C" NOT NULL REFERENCES tenants ON DELETE CASCADE,
    label        text    NOT NULL,
    is_read_only boolean NOT NULL,
    created      bigint  NOT NULL
);

CREATE TABLE versions (
    tenant     text    COLLATE "C" NOT NULL REFERENCES tenants ON DELETE CASCADE,
    workflow   text    COLLATE "C" NOT NULL,
    number     bigint  NOT NULL,
    pin        text    COLLATE "C" NOT NULL,
    bytes      bigint  NOT NULL,
    is_current boolean NOT NULL,
    created    bigint  NOT NULL,
    PRIMARY KEY (tenant, workflow, number)
);
CREATE INDEX versions_by_pin ON versions (pin);

-- One row for each deployed workflow.
CREATE TABLE schedules (
    tenant   text    COLLATE "C" NOT NULL REFERENCES tenants ON DELETE CASCADE,
    workflow text    COLLATE "C" NOT NULL,
    pin      text    NOT NULL,
    next     bigint,
    last     bigint,
    is_owed  boolean NOT NULL,
    PRIMARY KEY (tenant, workflow)
);
CREATE INDEX schedules_by_due ON schedules ((CASE WHEN is_owed THEN 0 ELSE next END));

CREATE FUNCTION count_usage(_tenant text, _runs bigint, _bytes bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE usage SET active_runs = active_runs + _runs, stored_bytes = stored_bytes + _bytes
    WHERE tenant = _tenant AND connection = pg_backend_pid()::bigint;
    IF NOT FOUND THEN
        -- A new row takes in those of connections that have closed.
        WITH closed AS (
            DELETE FROM usage WHERE tenant = _tenant AND connection IN (
                SELECT connection FROM usage
                WHERE tenant = _tenant AND connection NOT IN (SELECT pid FROM pg_stat_activity)
                FOR UPDATE SKIP LOCKED)
            RETURNING *)
        INSERT INTO usage
        SELECT _tenant, pg_backend_pid(), _runs + coalesce(sum(active_runs), 0), _bytes + coalesce(sum(stored_bytes), 0)
        FROM closed;
    END IF;
END $$;

-- Whether the tenant may start a run. With a quota of runs, other nodes wait to ask until this transaction ends.
CREATE FUNCTION has_room(_tenant text) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM tenants WHERE name = _tenant AND max_active_runs IS NOT NULL FOR NO KEY UPDATE;
    RETURN NOT EXISTS (
        SELECT FROM standing WHERE name = _tenant AND (active_runs >= max_active_runs OR stored_bytes >= max_stored_bytes));
END $$;

CREATE FUNCTION forget_unused_versions(_tenant text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _bytes bigint;
BEGIN
    WITH forgotten AS (
        DELETE FROM versions
        WHERE tenant = _tenant AND NOT is_current
          AND NOT EXISTS (SELECT FROM runs WHERE runs.pin = versions.pin AND runs.tenant = _tenant)
        RETURNING bytes)
    SELECT sum(bytes) INTO _bytes FROM forgotten;
    IF _bytes > 0 THEN
        PERFORM count_usage(_tenant, 0, -_bytes);
    END IF;
END $$;

-- Gives the current version, a row of nulls if the pin is missing, or no row if the tenant is.
-- Past the quota it raises an error whose message is that quota.
CREATE FUNCTION deploy(_tenant text, _workflow text, _pin text, _bytes bigint, _time bigint)
RETURNS SETOF versions LANGUAGE plpgsql AS $$
DECLARE
    _most bigint;
    _kept bigint;
BEGIN
    SELECT max_stored_bytes INTO _most FROM tenants WHERE name = _tenant FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RETURN;
    ELSIF NOT hold_pin(_pin) THEN
        RETURN NEXT NULL::versions;
        RETURN;
    END IF;
    IF NOT EXISTS (SELECT FROM versions WHERE tenant = _tenant AND workflow = _workflow AND is_current AND pin = _pin) THEN
        SELECT coalesce(sum(bytes), 0) INTO _kept FROM versions WHERE tenant = _tenant;
        UPDATE versions SET is_current = false WHERE tenant = _tenant AND workflow = _workflow AND is_current;
        INSERT INTO versions
        SELECT _tenant, _workflow, coalesce(max(number), 0) + 1, _pin, _bytes, true, _time
        FROM versions WHERE tenant = _tenant AND workflow = _workflow;
        PERFORM count_usage(_tenant, 0, _bytes);
        PERFORM forget_unused_versions(_tenant);
        IF (SELECT stored_bytes FROM standing WHERE name = _tenant) > _most
            AND (SELECT sum(bytes) FROM versions WHERE tenant = _tenant) > _kept THEN
            RAISE '%', _most USING ERRCODE = 'BS002';
        END IF;
        -- A tick that has come but not started is not lost to a deployment.
        INSERT INTO schedules VALUES (_tenant, _workflow, _pin, _time, NULL, false)
        ON CONFLICT (tenant, workflow) DO UPDATE SET pin = _pin, next = least(schedules.next, _time);
    END IF;
    RETURN QUERY SELECT * FROM versions WHERE tenant = _tenant AND workflow = _workflow AND is_current;
END $$;

CREATE FUNCTION withdraw(_tenant text, _workflow text) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    _was_deployed boolean;
BEGIN
    PERFORM FROM tenants WHERE name = _tenant FOR NO KEY UPDATE;
    UPDATE versions SET is_current = false WHERE tenant = _tenant AND workflow = _workflow AND is_current;
    _was_deployed := FOUND;
    DELETE FROM schedules WHERE tenant = _tenant AND workflow = _workflow;
    PERFORM forget_unused_versions(_tenant);
    RETURN _was_deployed;
END $$;

-- Gives how many unfinished runs keep the tenant, 0 if it is gone, or null if nothing had the name.
CREATE FUNCTION remove_tenant(_tenant text, _force boolean) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    _active bigint;
    _runs   bigint[];
BEGIN
    PERFORM FROM tenants WHERE name = _tenant FOR UPDATE;
    SELECT active_runs INTO _active FROM standing WHERE name = _tenant;
    IF _active > 0 AND NOT _force THEN
        RETURN _active;
    END IF;
    _runs := ARRAY(SELECT key FROM runs WHERE tenant = _tenant ORDER BY key FOR UPDATE);
    PERFORM remove_run(key) FROM unnest(_runs) AS key;
    DELETE FROM usage WHERE tenant = _tenant;
    DELETE FROM tenants WHERE name = _tenant;
    RETURN CASE WHEN FOUND OR cardinality(_runs) > 0 THEN 0 END;
END $$;
