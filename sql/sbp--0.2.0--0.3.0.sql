\echo Use "ALTER EXTENSION sbp UPDATE" to load this file. \quit

-- Generated from sql/updates/0.2.0.sql.

-- From 0.2.0.

-- They follow every command. Those of 0.2.0 are dropped first, so that they see nothing of this script.
DROP EVENT TRIGGER sbp_access_before;
DROP EVENT TRIGGER sbp_access_after;


-- Generated from sql/references.sql.

-- What the foreign keys that point at a key directory need.

CREATE FUNCTION sbp_internal.lock_row(internal, directory oid, entry tid) RETURNS boolean
LANGUAGE c COST 100 AS 'MODULE_PATHNAME', 'sbp_lock_row';
COMMENT ON FUNCTION sbp_internal.lock_row IS 'added to the scans of foreign keys by the planner: locks the row of an entry FOR KEY SHARE';
GRANT EXECUTE ON FUNCTION sbp_internal.lock_row TO PUBLIC;

COMMENT ON FUNCTION sbp_internal.key_hash IS 'the number that routes know a node by; equal keys share it';

CREATE FUNCTION sbp_internal.update_derived_tables() RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_update_derived_tables';
SELECT sbp_internal.update_derived_tables();
DROP FUNCTION sbp_internal.update_derived_tables();


-- Generated from sql/events.sql.

-- The event triggers that keep partitions and key directories in step with their tables.

CREATE EVENT TRIGGER sbp_access_before ON ddl_command_start
EXECUTE FUNCTION sbp_internal.follow_access();
COMMENT ON EVENT TRIGGER sbp_access_before IS 'notes the grants, policies and keys of the tables that sbp has converted or keeps';
ALTER EVENT TRIGGER sbp_access_before ENABLE ALWAYS;

CREATE EVENT TRIGGER sbp_access_after ON ddl_command_end
EXECUTE FUNCTION sbp_internal.follow_access();
COMMENT ON EVENT TRIGGER sbp_access_after IS 'passes on to their partitions and key directories what the command has changed';
ALTER EVENT TRIGGER sbp_access_after ENABLE ALWAYS;
