-- A batch of writes is one call, which changes each table once. The arguments are columns. The first
-- ten have an element for each write, and each later group starts with the number of its write.

DROP FUNCTION append;

-- Gives how long each journal was, and makes a write only if that is its `_froms` or it has no
-- records. Gives null where the claim is stale: an error would cost the others their commit. No run
-- may have two writes.
CREATE FUNCTION append_all(
    _runs bigint[], _epochs bigint[],
    _froms bigint[], _tos bigint[], _bytes bigint[],
    _statuses text[], _times bigint[], _reports text[], _are_released boolean[], _dues bigint[],
    _line_writes integer[], _uptos bigint[], _lines text[],
    _effect_writes integer[], _positions bigint[], _zones text[], _effects text[],
    _listener_writes integer[], _unlistened bytea[],
    _signal_writes integer[], _signals bigint[], _refusals bytea[]
) RETURNS bigint[] LANGUAGE plpgsql
-- Each row is found by its key, however few the table had when this was planned.
SET plan_cache_mode = force_generic_plan SET enable_hashjoin = off SET enable_mergejoin = off AS $$
DECLARE
    _lengths   bigint[];
    _tenants   text[];
    _revived   integer[];
    _finished  bigint[];
    _is_handed boolean;
    _number    integer;
BEGIN
    -- From here on `_runs` has null for each write that is not to be made.
    SELECT array_agg(length ORDER BY number), array_agg(tenant ORDER BY number),
           array_agg(CASE WHEN is_new THEN run END ORDER BY number),
           array_agg(coalesce(is_finished(old_status)::integer - is_finished(status)::integer, 0) ORDER BY number),
           array_agg(run) FILTER (WHERE is_new AND is_finished(status)),
           bool_or(is_new AND is_released AND due = 0)
    INTO _lengths, _tenants, _runs, _revived, _finished, _is_handed
    FROM unnest(_runs, _epochs, _froms, _tos, _statuses, _are_released, _dues)
        WITH ORDINALITY AS given (run, epoch, first, last, status, is_released, due, number)
    LEFT JOIN LATERAL (
        SELECT tenant, runs.status AS old_status, length, first IN (length, last) AS is_new
        FROM runs WHERE key = run AND runs.epoch = given.epoch FOR NO KEY UPDATE
    ) AS stored ON true;

    UPDATE runs SET
        length  = length + last - first,
        status  = coalesce(given.status, runs.status),
        report  = coalesce(given.report, runs.report),
        updated = CASE WHEN given.report IS NULL THEN updated ELSE time END,
        owner   = CASE WHEN is_released THEN NULL ELSE owner END,
        due     = CASE WHEN is_released THEN given.due ELSE runs.due END
    FROM unnest(_runs, _froms, _tos, _statuses, _times, _reports, _are_released, _dues)
        AS given (run, first, last, status, time, report, is_released, due)
    WHERE key = run;

    INSERT INTO journal
    SELECT _runs[write], upto, lines FROM unnest(_line_writes, _uptos, _lines) AS given (write, upto, lines)
    WHERE _runs[write] IS NOT NULL;

    PERFORM count_usage(tenant, sum(revived), sum(bytes)::bigint)
    FROM unnest(_runs, _tenants, _revived, _bytes) AS given (run, tenant, revived, bytes)
    WHERE run IS NOT NULL GROUP BY tenant;

    -- An entry of the undo log that is null has been settled.
    IF cardinality(_positions) > 0 THEN
        INSERT INTO effects
        SELECT _runs[write], given.position, zones, effect
        FROM unnest(_effect_writes, _positions, _zones, _effects) AS given (write, position, zones, effect)
        WHERE _runs[write] IS NOT NULL AND effect IS NOT NULL
        ON CONFLICT (run, position) DO UPDATE SET zones = excluded.zones, effect = excluded.effect;
    END IF;
    FOREACH _number IN ARRAY array_positions(_effects, NULL) LOOP
        DELETE FROM effects WHERE run = _runs[_effect_writes[_number]] AND position = _positions[_number];
    END LOOP;
    FOR i IN 1..cardinality(_unlistened) LOOP
        DELETE FROM listeners
        WHERE tenant = _tenants[_listener_writes[i]] AND correlation_id = sha256(_unlistened[i]) AND run = _runs[_listener_writes[i]];
    END LOOP;
    FOR i IN 1..cardinality(_signals) LOOP
        UPDATE signals SET is_answered = true, refusal = _refusals[i], event = ''
        WHERE key = _signals[i] AND _runs[_signal_writes[i]] IS NOT NULL;
    END LOOP;
    IF _finished IS NOT NULL THEN
        DELETE FROM locks WHERE run = ANY (_finished);
    END IF;
    -- Commits that notify go one at a time, so only a run that is handed over does.
    IF _is_handed THEN
        NOTIFY backstitch_work;
    END IF;
    RETURN _lengths;
END $$;
