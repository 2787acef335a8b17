-- The parts of layouts that are written in Rust.

CREATE FUNCTION sbp_internal.resolve(
    parent_table regclass, weight_col text, capacity numeric, algo text, leaf_table regclass, options jsonb)
RETURNS jsonb
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'sbp_resolve';
COMMENT ON FUNCTION sbp_internal.resolve IS 'checks the arguments of a rebalance, and returns the columns it would use';

CREATE FUNCTION sbp_internal.as_owner(relation regclass, query text) RETURNS SETOF text
LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'sbp_as_owner';
COMMENT ON FUNCTION sbp_internal.as_owner IS
    'runs a query as the owner of a table, as VACUUM runs index expressions, for a caller who could SET ROLE to it';

CREATE FUNCTION sbp_internal.read_as_owner(relation regclass, query text) RETURNS SETOF text
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'sbp_read_as_owner';
COMMENT ON FUNCTION sbp_internal.read_as_owner IS 'as_owner, under the calling statement''s snapshot';

CREATE FUNCTION sbp_internal.hold_run_lock(relation regclass, hold boolean) RETURNS boolean
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'sbp_hold_run_lock';
COMMENT ON FUNCTION sbp_internal.hold_run_lock IS
    'takes, without waiting, or releases the lock that a run holds; it outlasts commits but not an abort';

CREATE FUNCTION sbp_internal.key_hash(key anyelement) RETURNS bigint
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_key_hash';
COMMENT ON FUNCTION sbp_internal.key_hash IS 'a number that equal keys share, and that survives a dump';

CREATE FUNCTION sbp_internal.route_row() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_route_row';
COMMENT ON FUNCTION sbp_internal.route_row IS 'passes a new row to note_route; takes the names of its parent and bin columns';
