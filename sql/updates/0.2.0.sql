-- From 0.2.0.

-- They follow every command. Those of 0.2.0 are dropped first, so that they see nothing of this script.
DROP EVENT TRIGGER sbp_access_before;
DROP EVENT TRIGGER sbp_access_after;

\ir ../references.sql
GRANT EXECUTE ON FUNCTION sbp_internal.lock_row TO PUBLIC;

COMMENT ON FUNCTION sbp_internal.key_hash IS 'the number that routes know a node by; equal keys share it';

CREATE FUNCTION sbp_internal.update_derived_tables() RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_update_derived_tables';
SELECT sbp_internal.update_derived_tables();
DROP FUNCTION sbp_internal.update_derived_tables();

\ir ../events.sql
