-- Who may use the extension's objects, and the event triggers that keep partitions in step with their tables.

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

CREATE EVENT TRIGGER sbp_access_before ON ddl_command_start
WHEN TAG IN ('GRANT', 'REVOKE', 'DROP OWNED', 'ALTER TABLE', 'CREATE POLICY', 'ALTER POLICY', 'DROP POLICY',
             'CREATE TABLE', 'CREATE INDEX', 'DROP TABLE', 'DROP FOREIGN TABLE', 'DROP INDEX', 'DROP SERVER',
             'DROP SCHEMA', 'DROP EXTENSION', 'DROP FOREIGN DATA WRAPPER')
EXECUTE FUNCTION sbp_internal.follow_access();
COMMENT ON EVENT TRIGGER sbp_access_before IS 'notes the grants, policies and keys of the tables that sbp has converted or keeps';
ALTER EVENT TRIGGER sbp_access_before ENABLE ALWAYS;

CREATE EVENT TRIGGER sbp_access_after ON ddl_command_end
WHEN TAG IN ('GRANT', 'REVOKE', 'DROP OWNED', 'ALTER TABLE', 'CREATE POLICY', 'ALTER POLICY', 'DROP POLICY',
             'CREATE TABLE', 'CREATE INDEX', 'DROP TABLE', 'DROP FOREIGN TABLE', 'DROP INDEX', 'DROP SERVER',
             'DROP SCHEMA', 'DROP EXTENSION', 'DROP FOREIGN DATA WRAPPER',
             'CREATE TRIGGER', 'ALTER TRIGGER')
EXECUTE FUNCTION sbp_internal.follow_access();
COMMENT ON EVENT TRIGGER sbp_access_after IS 'passes on to their partitions and key directories what the command has changed';
ALTER EVENT TRIGGER sbp_access_after ENABLE ALWAYS;
