-- What must be true of a layout that has shards.

CREATE FUNCTION sbp_internal.shard_obstacles(l sbp_internal.layouts) RETURNS SETOF sbp_internal.problem
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    WITH owner AS (SELECT owner_of(l.leaf_table) AS id, owner_of(l.leaf_table)::regrole AS role),
    wanted AS (SELECT server, s.oid, fdwhandler FROM servers(l) server
               LEFT JOIN pg_foreign_server s ON srvname = server LEFT JOIN pg_foreign_data_wrapper w ON w.oid = srvfdw)
    SELECT 'undefined_object', format('there is no postgres_fdw server "%s"', server), 'Create it with CREATE SERVER, or name another.'
    FROM wanted WHERE NOT EXISTS (SELECT FROM pg_proc p WHERE p.oid = fdwhandler AND proname = 'postgres_fdw_handler')
    UNION ALL
    SELECT 'insufficient_privilege', format('role %s lacks USAGE on server "%s"', role, server), format('GRANT USAGE ON FOREIGN SERVER %I TO %s.', server, role)
    FROM wanted, owner WHERE NOT has_server_privilege(id, wanted.oid, 'USAGE')
    UNION ALL
    SELECT 'undefined_object', format('role %s has no user mapping for server "%s"', role, server), format('CREATE USER MAPPING FOR %s SERVER %I.', role, server)
    FROM wanted, owner WHERE wanted.oid IS NOT NULL AND NOT EXISTS (SELECT FROM pg_user_mappings WHERE srvid = wanted.oid AND umuser IN (0, id))
    UNION ALL
    SELECT 'object_not_in_prerequisite_state', format('foreign partition %s was not made by sbp', partition), 'Detach it, and insert its rows into the table.'
    FROM shards(l.leaf_table) WHERE table_name !~ '_sbp_[0-9a-f]{12}$'
    UNION ALL
    SELECT 'feature_not_supported', format('bin %s shares a partition with others, so it cannot go to a server', bin_id), 'Drain it instead.'
    FROM bins b JOIN partitions(l.leaf_table) ON bin_id = ANY (bin_ids) WHERE layout = l.name AND b.server IS NOT NULL AND cardinality(bin_ids) > 1
    UNION ALL
    SELECT * FROM (
        SELECT 'undefined_object', 'remote tables are made with extension "dblink", which is not installed', 'Have a superuser run CREATE EXTENSION dblink.'
        WHERE dblink_schema() IS NULL
        UNION ALL
        SELECT 'insufficient_privilege', format('role %s may not call %s', role, oid::regprocedure), format('GRANT EXECUTE ON FUNCTION %s TO %s.', oid::regprocedure, role)
        FROM pg_proc, owner
        WHERE pronamespace = dblink_schema() AND proname IN ('dblink', 'dblink_exec') AND oidvectortypes(proargtypes) = 'text, text'
          AND NOT has_function_privilege(id, oid, 'EXECUTE')
        UNION ALL
        SELECT 'feature_not_supported', 'weighing rows by ''*'' would fetch every row whole from the shards',
               'Keep the size in a column, such as one GENERATED ALWAYS AS (octet_length(body)) STORED, and create the layout on that.'
        WHERE l.weight_col = '*'
        UNION ALL
        SELECT 'feature_not_supported', format('%s cannot have foreign partitions and %s', l.leaf_table, what), 'Drop that first, or keep the bins local.'
        FROM (SELECT format('be referenced by foreign key "%s" of %s', conname, conrelid::regclass)
              FROM pg_constraint WHERE confrelid = l.leaf_table AND conparentid = 0
              UNION ALL SELECT format('constraint "%s"', conname) FROM pg_constraint WHERE conrelid = l.leaf_table AND contype IN ('x', 't')
              UNION ALL SELECT format('the transition tables of trigger "%s"', tgname)
                        FROM pg_trigger WHERE tgrelid = l.leaf_table AND coalesce(tgoldtable, tgnewtable) IS NOT NULL
              UNION ALL SELECT DISTINCT format('be in publication "%s"', pubname) FROM pg_publication_tables
                        WHERE format('%I.%I', schemaname, tablename) IN (l.leaf_table::text, inbox(l)::text)) features (what)
    ) general WHERE EXISTS (TABLE wanted)
$$;
COMMENT ON FUNCTION sbp_internal.shard_obstacles IS 'why a layout cannot have the shards that it names';

CREATE FUNCTION sbp_internal.drift(l sbp_internal.layouts, on_server name) RETURNS SETOF sbp_internal.problem
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    -- The same query describes a table on either side.
    describe CONSTANT text := $describe$
        SELECT relation, ARRAY(
            SELECT pg_catalog.format('column %%I %%s', attname, pg_catalog.regexp_replace(pg_catalog.format_type(atttypid, atttypmod), '^("[^"]*"|[^."]*)[.]', ''))
            FROM pg_catalog.pg_attribute WHERE attrelid = pg_catalog.to_regclass(relation) AND attnum > 0 AND NOT attisdropped
            UNION ALL SELECT 'the check on its bin' FROM pg_catalog.pg_constraint WHERE conrelid = pg_catalog.to_regclass(relation) AND conname = 'sbp_bin')
        FROM pg_catalog.unnest(%L::pg_catalog.text[]) relation $describe$;
    expected text[];
    remote record;
BEGIN
    EXECUTE format(describe, ARRAY[l.leaf_table::text]) INTO remote;
    expected := remote.array || 'the check on its bin'::text;
    FOR remote IN EXECUTE format('SELECT * FROM %s.dblink($1, $2) AS (relation text, parts text[])', dblink_schema())
        USING on_server::text, format(describe, ARRAY(SELECT format('%I.%I', schema_name, table_name) FROM shards(l.leaf_table) WHERE server = on_server))
    LOOP
        CONTINUE WHEN remote.parts @> expected AND remote.parts <@ expected;
        RETURN NEXT ('object_not_in_prerequisite_state'::text,
            format('remote table %s on server "%s" %s', remote.relation, on_server, CASE remote.parts WHEN '{}' THEN 'does not exist' ELSE
                'has drifted: ' || concat_ws('; ', (SELECT 'it lacks ' || string_agg(part, ', ') FROM unnest(expected) part WHERE part <> ALL (remote.parts)),
                                                   (SELECT 'it has ' || string_agg(part, ', ') FROM unnest(remote.parts) part WHERE part <> ALL (expected))) END),
            'ALTER TABLE does not reach the shards. Make the same change there.'::text);
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.drift IS 'the remote tables on a server whose columns are not the leaf table''s';

CREATE FUNCTION sbp_internal.lax_commits(on_server name) RETURNS SETOF sbp_internal.problem
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    setting text;
BEGIN
    EXECUTE format('SELECT * FROM %s.dblink($1, $2) AS (setting text)', dblink_schema()) INTO setting USING on_server::text, 'SHOW synchronous_commit';
    RETURN QUERY SELECT 'object_not_in_prerequisite_state',
        format('server "%s" has synchronous_commit off, so a crash there could lose rows that have left their old bin', on_server),
        format('Turn it on there, or ALTER SERVER %I OPTIONS (options ''-c synchronous_commit=on'').', on_server)
    WHERE setting = 'off';
END $$;
COMMENT ON FUNCTION sbp_internal.lax_commits IS 'whether a server may forget a commit that it has acknowledged';

CREATE FUNCTION sbp_internal.require_sound_shards(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    server name;
    detail text;
BEGIN
    FOR server IN SELECT * FROM servers(l) ORDER BY 1 LOOP
        PERFORM refuse(format('layout "%s" cannot run', l.name),
                       ARRAY(SELECT d FROM drift(l, server) d UNION ALL SELECT c FROM lax_commits(server) c));
    END LOOP;
EXCEPTION WHEN connection_exception OR sql_routine_exception THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
    PERFORM out_of_reach(server, SQLSTATE, coalesce(nullif(detail, ''), SQLERRM));
END $$;
COMMENT ON FUNCTION sbp_internal.require_sound_shards IS 'raises an error if a shard is out of reach, or a move could lose a row or a column';

CREATE FUNCTION sbp_internal.shard_problems(l sbp_internal.layouts) RETURNS SETOF sbp_internal.problem
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp SET constraint_exclusion = off AS $$
DECLARE
    on_server name;
    detail text;
BEGIN
    RETURN QUERY SELECT 'unfinished move', format('an unfinished move of %s rows from bin %s to bin %s may have left copies in bin %s',
                                                  cardinality(leaf_ids), from_bin, to_bin, stale_bin), 'Run sbp_maintain.'
    FROM transfers WHERE layout = l.name;
    FOR on_server IN SELECT DISTINCT server FROM shards(l.leaf_table) LOOP
        BEGIN
            RETURN QUERY SELECT 'drift', d.problem, d.hint FROM drift(l, on_server) d;
            RETURN QUERY SELECT 'shard', c.problem, c.hint FROM lax_commits(on_server) c;
            RETURN QUERY SELECT 'wrong bin', format('row %s is in the partition of bin %s, on server "%s", but its bin is %s', key, bin_id, server, coalesce(bin::text, 'null')),
                                'Set its bin on the shard, and put back the constraint sbp_bin.'
            FROM shards(l.leaf_table), read(format(
                'SELECT sbp_internal.key_text(%1$I), %2$I::pg_catalog.int4 FROM %3$s WHERE %2$I OPERATOR(pg_catalog.<>) %4$s OR %2$I IS NULL LIMIT 100',
                l.leaf_id, l.bin_col, partition, bin_id), l.search_path) AS (key text, bin integer)
            WHERE server = on_server;
        EXCEPTION WHEN OTHERS THEN
            GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
            RETURN NEXT ('shard'::text, concat_ws(': ', format('server "%s" cannot be read', on_server), SQLERRM, nullif(detail, '')),
                         'Bring the shard back, or mend its tables.'::text);
        END;
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.shard_problems IS 'what is wrong on a layout''s shards';
