-- Each write is one call, so that it costs one round trip and can share a commit with others.

-- Raises the error that the store reads as a stale claim, or else holds off any new claim until the
-- transaction ends. Gives the run's tenant.
CREATE FUNCTION fence(_run bigint, _epoch bigint) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    _tenant text;
BEGIN
    SELECT tenant INTO _tenant FROM runs WHERE key = _run AND epoch = _epoch FOR SHARE;
    IF NOT FOUND THEN
        RAISE 'run % has been claimed again', _run USING ERRCODE = 'BS001';
    END IF;
    RETURN _tenant;
END $$;

-- Whether the pin is stored. If it is, no prune removes it until the transaction ends.
CREATE FUNCTION hold_pin(_pin text) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock_shared(hashtext('backstitch pin'), hashtext(_pin));
    RETURN EXISTS (SELECT FROM pins WHERE pin = _pin);
END $$;

CREATE FUNCTION is_finished(_status text) RETURNS boolean LANGUAGE sql IMMUTABLE AS $$
    SELECT _status IN ('succeeded', 'failed', 'undone', 'cancelled')
$$;

-- `outcome` is `new`, `repeat` or `taken` with a key, and `full` or `unpinned` without.
CREATE FUNCTION create_run(
    _tenant text, _id text, _is_generated boolean, _workflow text, _pin text, _parent bigint,
    _header text, _owner bigint, _status text, _time bigint,
    OUT run_key bigint, OUT outcome text
) LANGUAGE plpgsql AS $$
DECLARE
    _is_full boolean := CASE WHEN _parent IS NULL THEN NOT has_room(_tenant) ELSE false END;
BEGIN
    IF NOT _is_full AND hold_pin(_pin) THEN
        INSERT INTO runs
        VALUES (DEFAULT, _tenant, _id, _is_generated, _workflow, _status, _pin, _parent, _time, _time, _owner, 1, 0, 0, '')
        ON CONFLICT (tenant, id) DO NOTHING
        RETURNING key INTO run_key;
        IF FOUND THEN
            INSERT INTO journal VALUES (run_key, 0, _header);
            PERFORM count_usage(_tenant, (NOT is_finished(_status))::integer, octet_length(_header));
            outcome := 'new';
            RETURN;
        END IF;
    END IF;
    SELECT key INTO run_key FROM runs WHERE tenant = _tenant AND id = _id;
    IF NOT FOUND THEN
        outcome := CASE WHEN _is_full THEN 'full' ELSE 'unpinned' END;
        RETURN;
    END IF;
    -- A first try may have been made under a lease that has run out since.
    UPDATE runs SET owner = CASE WHEN owner IS NOT NULL THEN _owner END
    WHERE key = run_key AND epoch = 1 AND _header = (SELECT lines FROM journal WHERE run = run_key AND upto = 0);
    outcome := CASE WHEN FOUND THEN 'repeat' ELSE 'taken' END;
END $$;

-- Gives how long the journal was, and writes only if that is `_from` or there are no records. Gives
-- null if the claim is stale: an error would cost the others in the batch their commit.
CREATE FUNCTION append(
    _run bigint, _epoch bigint,
    _status text, _time bigint, _report text,
    _from bigint, _uptos bigint[], _lines text[],
    _owed bigint[], _zones text[], _effects text[], _settled bigint[], _unlistened bytea[],
    _signals bigint[], _refusals bytea[],
    _is_released boolean, _due bigint
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    _tenant     text;
    _old_status text;
    _length     bigint;
    _bytes      bigint := 0;
BEGIN
    SELECT tenant, status, length INTO _tenant, _old_status, _length
    FROM runs WHERE key = _run AND epoch = _epoch FOR NO KEY UPDATE;
    IF NOT FOUND OR (_length <> _from AND cardinality(_uptos) > 0) THEN
        RETURN _length;
    END IF;
    UPDATE runs SET
        length  = coalesce(_uptos[cardinality(_uptos)], length),
        status  = coalesce(_status, status),
        report  = coalesce(_report, report),
        updated = CASE WHEN _report IS NULL THEN updated ELSE _time END,
        owner   = CASE WHEN _is_released THEN NULL ELSE owner END,
        due     = CASE WHEN _is_released THEN _due ELSE due END
    WHERE key = _run;

    FOR i IN 1..cardinality(_uptos) LOOP
        INSERT INTO journal VALUES (_run, _uptos[i], _lines[i]);
        _bytes := _bytes + octet_length(_lines[i]);
    END LOOP;
    PERFORM count_usage(_tenant, coalesce(is_finished(_old_status)::integer - is_finished(_status)::integer, 0), _bytes);
    IF cardinality(_owed) > 0 THEN
        INSERT INTO effects SELECT _run, * FROM unnest(_owed, _zones, _effects)
        ON CONFLICT (run, position) DO UPDATE SET zones = excluded.zones, effect = excluded.effect;
    END IF;
    FOR i IN 1..cardinality(_settled) LOOP
        DELETE FROM effects WHERE run = _run AND position = _settled[i];
    END LOOP;
    FOR i IN 1..cardinality(_unlistened) LOOP
        DELETE FROM listeners WHERE tenant = _tenant AND correlation_id = sha256(_unlistened[i]) AND run = _run;
    END LOOP;
    FOR i IN 1..cardinality(_signals) LOOP
        UPDATE signals SET is_answered = true, refusal = _refusals[i], event = '' WHERE key = _signals[i];
    END LOOP;
    IF is_finished(_status) THEN
        DELETE FROM locks WHERE run = _run;
    END IF;
    -- Commits that notify go one at a time, so only a run that is handed over does.
    IF _is_released AND _due = 0 THEN
        NOTIFY backstitch_work;
    END IF;
    RETURN _length;
END $$;

-- Gives the new epoch, or null if the run is another's.
CREATE FUNCTION claim(_run bigint, _owner bigint) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    _holder bigint;
    _epoch  bigint;
BEGIN
    SELECT owner INTO _holder FROM runs WHERE key = _run FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    IF _holder <> _owner THEN
        -- This and a late renewal exclude each other: the holder keeps all its runs, or learns that it has none.
        DELETE FROM owners WHERE key = _holder AND expires < clock_timestamp();
        IF EXISTS (SELECT FROM owners WHERE key = _holder) THEN
            RETURN NULL;
        END IF;
    END IF;
    UPDATE runs SET owner = _owner, epoch = epoch + 1, due = 0 WHERE key = _run RETURNING epoch INTO _epoch;
    RETURN _epoch;
END $$;

CREATE FUNCTION take_correlation_id(_run bigint, _epoch bigint, _id bytea) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    _tenant text := fence(_run, _epoch);
BEGIN
    INSERT INTO listeners VALUES (_tenant, sha256(_id), _run) ON CONFLICT DO NOTHING;
    RETURN EXISTS (SELECT FROM listeners WHERE tenant = _tenant AND correlation_id = sha256(_id) AND run = _run);
END $$;

CREATE FUNCTION take_lock(_run bigint, _epoch bigint, _key bytea) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    _tenant text := (SELECT tenant FROM runs WHERE key = _run AND epoch = _epoch);
BEGIN
    -- A run that waits asks again and again, so being refused must write nothing.
    IF NOT EXISTS (SELECT FROM locks WHERE tenant = _tenant AND key = sha256(_key)) THEN
        INSERT INTO locks VALUES (fence(_run, _epoch), sha256(_key), 0, _run) ON CONFLICT DO NOTHING;
    END IF;
    RETURN EXISTS (SELECT FROM locks WHERE run = _run AND key = sha256(_key));
END $$;

CREATE FUNCTION lend_locks(_run bigint, _epoch bigint, _child bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM fence(_run, _epoch);
    -- A child that finished meanwhile would never give the loan back.
    PERFORM FROM runs WHERE key = _child AND status NOT IN ('failed', 'undone') FOR SHARE;
    IF FOUND THEN
        INSERT INTO locks
        SELECT tenant, key, turn + 1, _child FROM locks AS held
        WHERE run = _run AND turn = (SELECT max(turn) FROM locks WHERE tenant = held.tenant AND key = held.key)
        ON CONFLICT DO NOTHING;
    END IF;
END $$;

CREATE FUNCTION save_note(_run bigint, _epoch bigint, _step text, _name bytea, _value bytea) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _tenant text := fence(_run, _epoch);
BEGIN
    PERFORM count_usage(_tenant, 0, length(_value) - coalesce(
        (SELECT length(value) FROM notes WHERE run = _run AND step = _step AND name = sha256(_name)), 0));
    INSERT INTO notes VALUES (_run, _step, sha256(_name), _value)
    ON CONFLICT (run, step, name) DO UPDATE SET value = excluded.value;
END $$;

-- Gives how many bytes it counted for in its tenant's usage.
CREATE FUNCTION remove_run(_run bigint) RETURNS bigint LANGUAGE sql AS $$
    DELETE FROM runs WHERE key = _run;
    DELETE FROM effects WHERE run = _run;
    DELETE FROM listeners WHERE run = _run;
    DELETE FROM locks WHERE run = _run;
    DELETE FROM signals WHERE run = _run;
    WITH journaled AS (DELETE FROM journal WHERE run = _run RETURNING octet_length(lines) AS bytes),
         noted AS (DELETE FROM notes WHERE run = _run RETURNING length(value))
    SELECT coalesce(sum(bytes), 0) FROM (TABLE journaled UNION ALL TABLE noted) AS removed;
$$;

-- Looks at up to `_limit` runs after `_after`. A parent is older than its children, so it is decided first.
CREATE FUNCTION prune_runs(
    _tenant text, _cutoff bigint, _after bigint, _limit bigint, OUT removed bigint, OUT last_key bigint
) LANGUAGE plpgsql AS $$
DECLARE
    _run record;
BEGIN
    removed := 0;
    FOR _run IN
        SELECT key, owner, parent FROM runs
        WHERE tenant = _tenant AND key > _after AND updated < _cutoff AND is_finished(status)
        ORDER BY key LIMIT _limit FOR UPDATE SKIP LOCKED
    LOOP
        last_key := _run.key;
        CONTINUE WHEN EXISTS (SELECT FROM runs WHERE key = _run.parent)
            OR EXISTS (SELECT FROM owners WHERE key = _run.owner AND expires >= clock_timestamp());
        PERFORM count_usage(_tenant, 0, -remove_run(_run.key));
        removed := removed + 1;
    END LOOP;
END $$;

-- Removes the blobs that nothing holds, and says how many were plugins. It waits for nobody: what
-- is about to be used stays.
CREATE FUNCTION prune_blobs() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    _pin     text;
    _plugins bigint;
BEGIN
    IF NOT pg_try_advisory_xact_lock(hashtext('backstitch blobs'), 0) THEN
        RETURN 0;
    END IF;
    -- Each takes one of the server's few thousand lock slots.
    FOR _pin IN SELECT pin FROM pins WHERE pin = blob AND NOT is_pin_used(pin) LIMIT 1000 LOOP
        CONTINUE WHEN NOT pg_try_advisory_xact_lock(hashtext('backstitch pin'), hashtext(_pin));
        CONTINUE WHEN is_pin_used(_pin);
        DELETE FROM pins WHERE pin = _pin;
        DELETE FROM blobs WHERE digest = _pin;
    END LOOP;
    DELETE FROM blobs WHERE NOT EXISTS (SELECT FROM pins WHERE blob = digest);
    GET DIAGNOSTICS _plugins = ROW_COUNT;
    RETURN _plugins;
END $$;

CREATE FUNCTION is_pin_used(_pin text) RETURNS boolean LANGUAGE sql AS $$
    SELECT EXISTS (SELECT FROM runs WHERE pin = _pin) OR EXISTS (SELECT FROM versions WHERE pin = _pin)
$$;
