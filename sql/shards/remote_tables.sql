-- Making and dropping the tables on shards. postgres_fdw cannot run DDL, so dblink does, through the
-- same foreign server and user mapping: sbp never sees a password.

CREATE FUNCTION sbp_internal.dblink_schema() RETURNS regnamespace
LANGUAGE sql STABLE
RETURN (SELECT extnamespace FROM pg_extension WHERE extname = 'dblink');
COMMENT ON FUNCTION sbp_internal.dblink_schema IS 'where dblink is installed, if it is';

CREATE FUNCTION sbp_internal.provide_dblink(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    home regnamespace := (SELECT extnamespace FROM pg_extension WHERE extname = 'postgres_fdw');
    function regprocedure;
BEGIN
    IF dblink_schema() IS NULL AND home IS NOT NULL AND EXISTS (SELECT FROM servers(l))
       AND (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) AND EXISTS (SELECT FROM pg_available_extensions WHERE name = 'dblink') THEN
        RAISE NOTICE 'installing extension "dblink", which sbp makes remote tables with'
            USING DETAIL = format('Only superusers and role %s may call it.', owner_of(l.leaf_table)::regrole);
        EXECUTE format('CREATE EXTENSION dblink SCHEMA %s', home);
        FOR function IN SELECT objid FROM pg_depend JOIN pg_extension e ON e.oid = refobjid AND extname = 'dblink'
                        WHERE classid = 'pg_proc'::regclass AND deptype = 'e' LOOP
            EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', function);
        END LOOP;
        EXECUTE format('GRANT EXECUTE ON FUNCTION %1$s.dblink(text, text), %1$s.dblink_exec(text, text) TO %s', home, owner_of(l.leaf_table)::regrole);
    END IF;
END $$;
COMMENT ON FUNCTION sbp_internal.provide_dblink IS 'installs dblink for a layout that needs it, if the caller is a superuser';

CREATE FUNCTION sbp_internal.out_of_reach(server name, code text, detail text) RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT fail(code, format('could not connect to server "%s"', server), 'Bring the shard back, or mend its server or user mapping.', detail)
$$;
COMMENT ON FUNCTION sbp_internal.out_of_reach IS 'the error for a connection that failed; dblink''s own does not name the server';

CREATE FUNCTION sbp_internal.run_on(server name, commands text) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    -- Never for good: the lock may be this transaction's own, through postgres_fdw, and no server sees that deadlock.
    patience text := coalesce(nullif(current_setting('lock_timeout'), '0'), '5s');
    detail text;
BEGIN
    EXECUTE format('SELECT %s.dblink_exec($1, $2)', dblink_schema()) USING server::text, format(
        'BEGIN; SET LOCAL search_path = pg_catalog; SET LOCAL client_min_messages = warning; SET LOCAL lock_timeout = %L; '
        'SET LOCAL synchronous_commit = on; %s; COMMIT', patience, commands);
EXCEPTION WHEN connection_exception OR sql_routine_exception THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
    PERFORM out_of_reach(server, SQLSTATE, coalesce(nullif(detail, ''), SQLERRM));
END $$;
COMMENT ON FUNCTION sbp_internal.run_on IS 'runs commands on a shard, in a transaction of their own';

CREATE FUNCTION sbp_internal.inbox(l sbp_internal.layouts) RETURNS regclass
LANGUAGE sql STABLE
RETURN sbp_internal.partition_of(l.leaf_table, -1);
COMMENT ON FUNCTION sbp_internal.inbox IS 'the partition that new rows go to, whose own keys the others copy';

CREATE FUNCTION sbp_internal.index_commands(indexes oid[], target text) RETURNS SETOF text
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT format('%s ON %s', head, target) || substr(pg_get_indexdef(indexrelid), length(format('%s %I ON %s', head, relname, indrelid::regclass)) + 1)
    FROM pg_index JOIN pg_class c ON c.oid = indexrelid,
         LATERAL (SELECT CASE WHEN indisunique THEN 'CREATE UNIQUE INDEX' ELSE 'CREATE INDEX' END) words (head)
    WHERE indexrelid = ANY (indexes) AND indisvalid
$$;
COMMENT ON FUNCTION sbp_internal.index_commands IS 'commands that make indexes like these on another table';

-- Constants are printed as postgres_fdw prints them, so that a shard with other settings reads the same values.
CREATE FUNCTION sbp_internal.remote_definition(l sbp_internal.layouts, bin integer, target text) RETURNS text
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp SET datestyle = iso SET intervalstyle = postgres SET extra_float_digits = 3 AS $$
    SELECT concat_ws('; ', format('CREATE TABLE %s (%s)', target, array_to_string(
        ARRAY(SELECT concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod),
                               CASE WHEN attcollation <> typcollation THEN 'COLLATE ' || attcollation::regcollation END,
                               CASE WHEN attnotnull THEN 'NOT NULL' END,
                               CASE WHEN attgenerated <> '' THEN format('GENERATED ALWAYS AS (%s) STORED', pg_get_expr(adbin, adrelid)) END)
              FROM pg_attribute JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
              WHERE attrelid = l.leaf_table AND attnum > 0 AND NOT attisdropped ORDER BY attnum)
        -- An UPDATE of the bin would otherwise leave the row on this shard, where no query looks for it.
        || format('PRIMARY KEY (%I), CONSTRAINT sbp_bin CHECK (%2$I IS NOT NULL AND %2$I = %s)', l.leaf_id, l.bin_col, bin)
        -- The coordinator does not enforce the checks of a foreign table.
        || ARRAY(SELECT format('CONSTRAINT %I %s', conname, pg_get_constraintdef(oid)) FROM pg_constraint WHERE conrelid = l.leaf_table AND contype = 'c'),
        ', ')), (
        SELECT string_agg(command, '; ') FROM index_commands(ARRAY(
            SELECT indexrelid FROM pg_index WHERE indrelid = inbox(l) AND NOT (indisprimary AND NOT EXISTS (
                SELECT FROM pg_attribute WHERE attrelid = indrelid AND attnum = ANY (indkey) AND attname NOT IN (l.leaf_id, l.bin_col)))),
            target) command))
$$;
COMMENT ON FUNCTION sbp_internal.remote_definition IS 'commands that make the table of a bin on a shard';

CREATE FUNCTION sbp_internal.signature(table_name name) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN format('a bin that sbp made as %s and will drop when it is drained', table_name);
COMMENT ON FUNCTION sbp_internal.signature IS 'the comment that marks a remote table as sbp''s';

CREATE FUNCTION sbp_internal.reserve_remote_table(l sbp_internal.layouts, bin integer, on_server name) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    -- The random part keeps it from being the name of anyone else's table.
    ending text := format('_bin_%s_sbp_%s', bin, right(gen_random_uuid()::text, 12));
    stem text := (SELECT relname FROM pg_class WHERE oid = l.leaf_table);
BEGIN
    WHILE octet_length(convert_to(stem || ending, 'UTF8')) > 63 LOOP
        stem := left(stem, -1);
    END LOOP;
    INSERT INTO spare_tables SELECT l.name, on_server, nspname, stem || ending FROM pg_namespace WHERE oid = schema_of(l.leaf_table);
    UPDATE tasks SET kind = 'build', leaf_ids = ARRAY[stem || ending] WHERE (layout, kind, to_bin) = (l.name, 'house', bin);
END $$;
COMMENT ON FUNCTION sbp_internal.reserve_remote_table IS 'records a remote table before it is made, so that a crash cannot orphan it';

CREATE FUNCTION sbp_internal.create_remote_table(l sbp_internal.layouts, bin integer, spare sbp_internal.spare_tables) RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT run_on(spare.server, format('DO %L; %s; COMMENT ON TABLE %s IS %L',
        -- IF NOT EXISTS would need the right to create schemas even where there is one.
        format('BEGIN IF to_regnamespace(%L) IS NULL THEN CREATE SCHEMA %I; END IF; END', quote_ident(spare.schema_name), spare.schema_name),
        remote_definition(l, bin, target), target, signature(spare.table_name)))
    FROM format('%I.%I', spare.schema_name, spare.table_name) target
$$;
COMMENT ON FUNCTION sbp_internal.create_remote_table IS 'makes the table of a bin on a shard';

CREATE FUNCTION sbp_internal.drop_spare_tables(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    spare spare_tables;
    target text;
BEGIN
    FOR spare IN DELETE FROM spare_tables WHERE layout = l.name RETURNING * LOOP
        CONTINUE WHEN NOT EXISTS (SELECT FROM pg_foreign_server WHERE srvname = spare.server)
            OR EXISTS (SELECT FROM pg_foreign_table WHERE 'table_name=' || spare.table_name = ANY (ftoptions));
        target := format('%I.%I', spare.schema_name, spare.table_name);
        PERFORM run_on(spare.server, format('DO %L', format(
            'BEGIN IF obj_description(to_regclass(%L), ''pg_class'') = %L THEN DROP TABLE %s; END IF; END', target, signature(spare.table_name), target)));
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.drop_spare_tables IS 'drops the remote tables that sbp made and no foreign table points at';
