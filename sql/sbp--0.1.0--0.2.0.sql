\echo Use "ALTER EXTENSION sbp UPDATE" to load this file. \quit

-- Generated from sql/updates/0.1.0.sql.

-- From 0.1.0.


-- Generated from sql/functions.sql.

-- The read-only functions. They are PARALLEL UNSAFE because the relations they read may be
-- temporary, or views over functions that are. Update scripts run this file too, hence OR REPLACE.

CREATE OR REPLACE FUNCTION _sbp_leaf_rows(internal) RETURNS internal
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'sbp_leaf_rows';
COMMENT ON FUNCTION _sbp_leaf_rows IS 'planner support for functions that return a row for each leaf';

CREATE OR REPLACE FUNCTION _sbp_node_rows(internal) RETURNS internal
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'sbp_node_rows';
COMMENT ON FUNCTION _sbp_node_rows IS 'planner support for functions that return a row for each internal node';

CREATE OR REPLACE FUNCTION _sbp_move_rows(internal) RETURNS internal
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'sbp_move_rows';
COMMENT ON FUNCTION _sbp_move_rows IS 'planner support for functions that return a row for each move';

CREATE OR REPLACE FUNCTION sbp_partition(
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (leaf_id bigint, bin_id integer)
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 ROWS 100000 SUPPORT _sbp_leaf_rows AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_partition IS 'pack the leaves of a tree into bins, keeping subtrees together';

CREATE OR REPLACE FUNCTION sbp_partition_as(
    id_type anyelement,
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (leaf_id anyelement, bin_id integer)
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 ROWS 100000 SUPPORT _sbp_leaf_rows AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_partition_as IS 'sbp_partition for keys of the type of the first argument';

CREATE OR REPLACE FUNCTION sbp_rebalance(
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (leaf_id bigint, from_bin integer, to_bin integer, weight numeric)
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 ROWS 10000 SUPPORT _sbp_move_rows AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_rebalance IS 'the moves that mend the placement in bin_col, in a safe order';

CREATE OR REPLACE FUNCTION sbp_rebalance_as(
    id_type anyelement,
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (leaf_id anyelement, from_bin integer, to_bin integer, weight numeric)
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 ROWS 10000 SUPPORT _sbp_move_rows AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_rebalance_as IS 'sbp_rebalance for keys of the type of the first argument';

CREATE OR REPLACE FUNCTION sbp_bin_map(
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (node_id text, bin_id integer, from_key text, to_key text, leaves bigint, weight numeric)
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 ROWS 10000 SUPPORT _sbp_node_rows AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_bin_map IS 'which bin takes the leaves directly under each node, packed from sums';

CREATE OR REPLACE FUNCTION sbp_report(
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS jsonb
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_report IS 'how good a packing is, and how far from the optimum it can at most be';

CREATE OR REPLACE FUNCTION sbp_node_dispersal(
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (
    node_id text, depth integer, weight numeric, leaves bigint, dispersal integer, lower_bound integer,
    bins integer[])
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 ROWS 10000 SUPPORT _sbp_node_rows AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_node_dispersal IS 'the bins under each internal node of a packing';

CREATE OR REPLACE FUNCTION sbp_treemap(
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS text
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_treemap IS 'an SVG of the tree, with area by weight and colour by bin';

CREATE OR REPLACE FUNCTION _sbp_dispersal_step(internal, anycompatible, anycompatible, anyelement) RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_dispersal_step';
COMMENT ON FUNCTION _sbp_dispersal_step IS 'transition function of sbp_dispersal';

CREATE OR REPLACE FUNCTION _sbp_dispersal_combine(internal, internal) RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_dispersal_combine';
COMMENT ON FUNCTION _sbp_dispersal_combine IS 'combine function of sbp_dispersal';

CREATE OR REPLACE FUNCTION _sbp_dispersal_serialize(internal) RETURNS bytea
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_dispersal_serialize';
COMMENT ON FUNCTION _sbp_dispersal_serialize IS 'serialization function of sbp_dispersal';

CREATE OR REPLACE FUNCTION _sbp_dispersal_deserialize(bytea, internal) RETURNS internal
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_dispersal_deserialize';
COMMENT ON FUNCTION _sbp_dispersal_deserialize IS 'deserialization function of sbp_dispersal';

CREATE OR REPLACE FUNCTION _sbp_dispersal_final(internal) RETURNS bigint
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_dispersal_final';
COMMENT ON FUNCTION _sbp_dispersal_final IS 'final function of sbp_dispersal';

CREATE OR REPLACE AGGREGATE sbp_dispersal(id anycompatible, parent_id anycompatible, bin anyelement) (
    SFUNC = _sbp_dispersal_step,
    STYPE = internal,
    -- The state grows with the group, and lives where a hash aggregate cannot spill it.
    SSPACE = 65536,
    COMBINEFUNC = _sbp_dispersal_combine,
    SERIALFUNC = _sbp_dispersal_serialize,
    DESERIALFUNC = _sbp_dispersal_deserialize,
    FINALFUNC = _sbp_dispersal_final,
    PARALLEL = SAFE
);
COMMENT ON AGGREGATE sbp_dispersal(anycompatible, anycompatible, anyelement) IS
    'the number of bins under each internal node, summed, for any placement';
