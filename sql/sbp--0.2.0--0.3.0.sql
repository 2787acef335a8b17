\echo Use "ALTER EXTENSION sbp UPDATE" to load this file. \quit

-- Generated from sql/updates/0.2.0.sql.

-- From 0.2.0.

CREATE FUNCTION sbp_internal.allow_nulls_in_directories() RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_allow_nulls_in_directories';
SELECT sbp_internal.allow_nulls_in_directories();
DROP FUNCTION sbp_internal.allow_nulls_in_directories();

-- They follow more commands.
DROP EVENT TRIGGER sbp_access_before;
DROP EVENT TRIGGER sbp_access_after;


-- Generated from sql/events.sql.

-- The event triggers that keep partitions and key directories in step with their tables.

CREATE EVENT TRIGGER sbp_access_before ON ddl_command_start
WHEN TAG IN ('GRANT', 'REVOKE', 'DROP OWNED', 'ALTER TABLE', 'CREATE POLICY', 'ALTER POLICY', 'DROP POLICY',
             'CREATE TABLE', 'CREATE FOREIGN TABLE', 'CREATE INDEX', 'DROP TABLE', 'DROP FOREIGN TABLE', 'DROP INDEX',
             'DROP SERVER', 'DROP SCHEMA', 'DROP EXTENSION', 'DROP FOREIGN DATA WRAPPER')
EXECUTE FUNCTION sbp_internal.follow_access();
COMMENT ON EVENT TRIGGER sbp_access_before IS 'notes the grants, policies and keys of the tables that sbp has converted or keeps';
ALTER EVENT TRIGGER sbp_access_before ENABLE ALWAYS;

CREATE EVENT TRIGGER sbp_access_after ON ddl_command_end
WHEN TAG IN ('GRANT', 'REVOKE', 'DROP OWNED', 'ALTER TABLE', 'CREATE POLICY', 'ALTER POLICY', 'DROP POLICY',
             'CREATE TABLE', 'CREATE FOREIGN TABLE', 'CREATE INDEX', 'DROP TABLE', 'DROP FOREIGN TABLE', 'DROP INDEX',
             'DROP SERVER', 'DROP SCHEMA', 'DROP EXTENSION', 'DROP FOREIGN DATA WRAPPER',
             'CREATE TRIGGER', 'ALTER TRIGGER')
EXECUTE FUNCTION sbp_internal.follow_access();
COMMENT ON EVENT TRIGGER sbp_access_after IS 'passes on to their partitions and key directories what the command has changed';
ALTER EVENT TRIGGER sbp_access_after ENABLE ALWAYS;
