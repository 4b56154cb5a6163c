-- Does `create_run` for a batch, and gives a row for each run, in order. The arguments are columns.
-- Where no quota is near, it changes each table once. No two runs may have the same tenant and id.
CREATE FUNCTION create_all(
    _tenants text[], _ids text[], _are_generated boolean[], _workflows text[], _pins text[], _parents bigint[],
    _headers text[], _owners bigint[], _statuses text[], _times bigint[]
) RETURNS TABLE (run_key bigint, outcome text) LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    _keys bigint[];
BEGIN
    IF cardinality(_ids) > 1 THEN
        IF have_room(_tenants, _headers) AND (SELECT bool_and(hold_pin(pin)) FROM (SELECT DISTINCT unnest(_pins)) AS pins (pin)) THEN
            WITH given AS (
                SELECT * FROM unnest(_tenants, _ids, _are_generated, _workflows, _statuses, _pins, _parents, _times, _owners)
                    WITH ORDINALITY AS given (tenant, id, is_generated, workflow, status, pin, parent, time, owner, number)
            ), added AS (
                INSERT INTO runs (tenant, id, is_generated, workflow, status, pin, parent, created, updated, owner, epoch, due, length, report)
                SELECT tenant, id, is_generated, workflow, status, pin, parent, time, time, owner, 1, 0, 0, '' FROM given
                ON CONFLICT (tenant, id) DO NOTHING
                RETURNING tenant, id, key)
            SELECT array_agg(key ORDER BY number) INTO _keys FROM given LEFT JOIN added USING (tenant, id);

            INSERT INTO journal SELECT key, 0, header FROM unnest(_keys, _headers) AS given (key, header) WHERE key IS NOT NULL;

            PERFORM count_usage(tenant, count(*) FILTER (WHERE NOT is_finished(status)), sum(octet_length(header)))
            FROM unnest(_keys, _tenants, _statuses, _headers) AS given (key, tenant, status, header)
            WHERE key IS NOT NULL GROUP BY tenant;
        END IF;
    END IF;
    FOR i IN 1..cardinality(_ids) LOOP
        run_key := _keys[i];
        outcome := 'new';
        IF run_key IS NULL THEN
            SELECT * INTO run_key, outcome FROM create_run(
                _tenants[i], _ids[i], _are_generated[i], _workflows[i], _pins[i], _parents[i],
                _headers[i], _owners[i], _statuses[i], _times[i]);
        END IF;
        RETURN NEXT;
    END LOOP;
END $$;

-- Whether each of the tenants has room for the whole batch. It holds them as `has_room` does.
CREATE FUNCTION have_room(_tenants text[], _headers text[]) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM tenants WHERE name = ANY (_tenants) AND max_active_runs IS NOT NULL ORDER BY name FOR NO KEY UPDATE;
    RETURN NOT EXISTS (
        SELECT FROM standing WHERE name = ANY (_tenants) AND (
            active_runs + cardinality(_tenants) > max_active_runs
            OR stored_bytes + (SELECT sum(octet_length(header)) FROM unnest(_headers) AS header) > max_stored_bytes));
END $$;
