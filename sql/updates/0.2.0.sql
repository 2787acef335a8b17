-- From 0.2.0.

CREATE FUNCTION sbp_internal.allow_nulls_in_directories() RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_allow_nulls_in_directories';
SELECT sbp_internal.allow_nulls_in_directories();
DROP FUNCTION sbp_internal.allow_nulls_in_directories();

-- They follow more commands.
DROP EVENT TRIGGER sbp_access_before;
DROP EVENT TRIGGER sbp_access_after;

\ir ../events.sql
