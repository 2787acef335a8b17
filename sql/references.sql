-- What the foreign keys that point at a key directory need.

CREATE FUNCTION sbp_internal.lock_row(internal, directory oid, entry tid) RETURNS boolean
LANGUAGE c COST 100 AS 'MODULE_PATHNAME', 'sbp_lock_row';
COMMENT ON FUNCTION sbp_internal.lock_row IS 'added to the scans of foreign keys by the planner: locks the row of an entry FOR KEY SHARE';
