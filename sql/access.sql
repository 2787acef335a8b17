-- Who may use the extension's objects.

-- Whatever default privileges say, other roles may only read the views, and use the schema and its functions.
-- The target schema may hold another role's functions, so none is looked up there.
DO $$
DECLARE
    home CONSTANT pg_catalog.text := $schema$@extschema@$schema$;
    path CONSTANT pg_catalog.text := pg_catalog.current_setting('search_path');
    command pg_catalog.text;
BEGIN
    SET LOCAL search_path = pg_catalog, pg_temp;
    FOR command IN
        SELECT format('REVOKE %s ON %s FROM %s CASCADE', privilege_type, object,
                      CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
        FROM (SELECT oid::regclass::text, relowner, relacl FROM pg_class
              WHERE relnamespace = home::regnamespace AND relname IN ('sbp_layout_status', 'sbp_bin_status', 'sbp_run_history')
              UNION ALL
              SELECT 'SCHEMA sbp_internal', nspowner, nspacl FROM pg_namespace WHERE nspname = 'sbp_internal'
        ) objects (object, owner, list), aclexplode(list)
        WHERE grantee <> owner AND privilege_type NOT IN ('SELECT', 'USAGE')
    LOOP
        EXECUTE command;
    END LOOP;
    PERFORM set_config('search_path', path, true);
END $$;

GRANT SELECT ON sbp_run_history, sbp_layout_status, sbp_bin_status TO PUBLIC;
GRANT USAGE ON SCHEMA sbp_internal TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA sbp_internal TO PUBLIC;
