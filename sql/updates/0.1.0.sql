-- From 0.1.0, whose layouts were PL/pgSQL over tables of the extension's own.

-- It gains an argument, and so is made again.
ALTER FUNCTION sbp_convert_table SET SCHEMA sbp_internal;

\ir ../functions.sql
\ir ../layouts.sql

-- Each layout moves to tables of its owner's, and then all that the new files have not replaced goes.
CREATE FUNCTION sbp_internal.adopt_layouts() RETURNS void
LANGUAGE c SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'sbp_adopt_layouts';
SELECT sbp_internal.adopt_layouts();

-- Only this takes a table off the list of those that a dump includes.
ALTER EXTENSION sbp DROP TABLE sbp_internal.layouts;
ALTER EXTENSION sbp DROP TABLE sbp_internal.bins;
ALTER EXTENSION sbp DROP TABLE sbp_internal.routes;
ALTER EXTENSION sbp DROP TABLE sbp_internal.runs;
ALTER EXTENSION sbp DROP TABLE sbp_internal.transfers;
DROP TABLE sbp_internal.layouts, sbp_internal.bins, sbp_internal.routes, sbp_internal.runs, sbp_internal.tasks,
           sbp_internal.transfers, sbp_internal.spare_tables CASCADE;
DROP TYPE sbp_internal.problem, sbp_internal.move CASCADE;

DO $$
DECLARE
    home CONSTANT pg_catalog.text := $schema$@extschema@$schema$;
    path CONSTANT pg_catalog.text := pg_catalog.current_setting('search_path');
    command pg_catalog.text;
BEGIN
    SET LOCAL search_path = pg_catalog, pg_temp;
    FOR command IN
        SELECT format('%s EXECUTE ON FUNCTION %s.sbp_convert_table %s', verb, home, whom)
        FROM pg_proc p, LATERAL (
            SELECT 'REVOKE', 'FROM PUBLIC' WHERE NOT has_function_privilege('public', p.oid, 'EXECUTE')
            UNION ALL
            SELECT 'GRANT', 'TO ' || grantee::regrole || CASE WHEN is_grantable THEN ' WITH GRANT OPTION' ELSE '' END
            FROM aclexplode(proacl) WHERE grantee NOT IN (0, proowner)) changes (verb, whom)
        WHERE pronamespace = 'sbp_internal'::regnamespace AND proname = 'sbp_convert_table'
        UNION ALL
        SELECT 'DROP ROUTINE ' || string_agg(p.oid::regprocedure::text, ', ') || ' CASCADE'
        FROM pg_proc p JOIN pg_language l ON l.oid = prolang JOIN pg_depend ON (classid, objid, deptype) = (p.tableoid, p.oid, 'e')
        WHERE pronamespace = 'sbp_internal'::regnamespace
          AND (lanname <> 'c' OR proname IN ('adopt_layouts', 'resolve', 'as_owner', 'read_as_owner', 'hold_run_lock', 'hold_table_lock'))
        UNION ALL
        -- Default privileges may have let a role hang these.
        SELECT format('DROP TRIGGER %I ON %s', tgname, c.oid::regclass) FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
        WHERE relnamespace = home::regnamespace AND relname IN ('sbp_layout_status', 'sbp_bin_status', 'sbp_run_history')
    LOOP
        EXECUTE command;
    END LOOP;
    PERFORM set_config('search_path', path, true);
END $$;

\ir ../access.sql
