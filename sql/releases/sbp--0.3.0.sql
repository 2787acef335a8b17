\echo Use "CREATE EXTENSION sbp" to load this file. \quit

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

-- Generated from sql/schema.sql.

CREATE SCHEMA sbp_internal;
COMMENT ON SCHEMA sbp_internal IS 'the inner workings of sbp; not for use by applications';

-- Generated from sql/layouts.sql.

-- Layouts. Their state is in tables of their owners', so the extension has none. Update scripts run this
-- file too, hence OR REPLACE.

CREATE OR REPLACE FUNCTION sbp_convert_table(leaf_table regclass, bin_col text DEFAULT 'bin_id', options jsonb DEFAULT '{}')
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_convert_table IS 'makes a plain table partitioned by bin, with its keys, foreign keys and views; copies no rows';

CREATE OR REPLACE FUNCTION sbp_check_table(leaf_table regclass) RETURNS TABLE (kind text, problem text, hint text)
LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_check_table IS 'all that would stop a conversion or a layout, and all that the application will notice';

CREATE OR REPLACE FUNCTION sbp_revert_table(leaf_table regclass) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_revert_table IS 'makes a converted table a plain one again, and drops its layout; the bin column stays';

CREATE OR REPLACE FUNCTION sbp_create_layout(
    layout text, parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_create_layout IS 'stores a packing problem under a name, for sbp_maintain to keep; moves nothing';

CREATE OR REPLACE FUNCTION sbp_alter_layout(
    layout text, capacity numeric DEFAULT NULL, algo text DEFAULT NULL, options jsonb DEFAULT NULL)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_alter_layout IS 'changes a layout; options are merged in, and one that is null is removed';

CREATE OR REPLACE FUNCTION sbp_set_bin(
    layout text, bin_id integer, tablespace text DEFAULT NULL, server text DEFAULT NULL, capacity numeric DEFAULT NULL,
    draining boolean DEFAULT NULL)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_set_bin IS 'says where one bin lives, how large it is, or that it is to be emptied; the next run acts on it';

CREATE OR REPLACE FUNCTION sbp_drop_layout(layout text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_drop_layout IS 'forgets a layout, and leaves every row and partition';

CREATE OR REPLACE FUNCTION sbp_plan(layout text) RETURNS TABLE (leaf_id text, from_bin integer, to_bin integer, weight numeric)
LANGUAGE c COST 100000 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_plan IS 'the moves that sbp_maintain would make now';

CREATE OR REPLACE PROCEDURE sbp_maintain(layout text DEFAULT NULL)
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON PROCEDURE sbp_maintain IS 'plans, makes partitions and moves rows in committed batches, for one layout or all of the caller''s';

CREATE OR REPLACE FUNCTION sbp_check(layout text) RETURNS TABLE (kind text, problem text, hint text)
LANGUAGE c COST 100000 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_check IS 'one row for each thing that is wrong with a layout; none when it is healthy';

CREATE OR REPLACE FUNCTION sbp_internal.fold_lookup(internal) RETURNS internal
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'sbp_fold_lookup';
COMMENT ON FUNCTION sbp_internal.fold_lookup IS 'planner support: evaluates a lookup whose arguments are constant';

CREATE OR REPLACE FUNCTION sbp_internal.nodes_under(parent_type anyelement, leaf_table oid, node_id anycompatible) RETURNS anyarray
LANGUAGE c STABLE PARALLEL RESTRICTED COST 100 SUPPORT sbp_internal.fold_lookup AS 'MODULE_PATHNAME', 'sbp_nodes_under';
COMMENT ON FUNCTION sbp_internal.nodes_under IS 'a node and those under it, for the query that takes the place of sbp_subtree';

CREATE OR REPLACE FUNCTION sbp_bins_of(layout text, node_id anycompatible) RETURNS integer[]
LANGUAGE c STABLE PARALLEL RESTRICTED COST 100 SUPPORT sbp_internal.fold_lookup AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_bins_of IS 'every bin that may hold a row under a node, the inbox included';

CREATE OR REPLACE FUNCTION sbp_bin_for(layout text, node_id anycompatible) RETURNS integer
LANGUAGE c STABLE PARALLEL RESTRICTED COST 100 SUPPORT sbp_internal.fold_lookup AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_bin_for IS 'the bin that a new row under a node should go to: that of its nearest relatives, or the inbox';

CREATE OR REPLACE FUNCTION sbp_subtree(leaf_type anyelement, node_id anycompatible) RETURNS SETOF anyelement
LANGUAGE c STABLE COST 100 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_subtree IS 'the rows under a node, reading only the bins that may hold them';

CREATE OR REPLACE FUNCTION sbp_internal.layout_status()
RETURNS TABLE (
    layout text, state text, owner name, parent_table regclass, leaf_table regclass, weight_col text, capacity numeric, algo text,
    options jsonb, bins bigint, started_at timestamptz, finished_at timestamptz, phase text, rows_planned bigint, rows_moved bigint,
    dispersal numeric, lower_bound numeric, message text, last_error text)
LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'sbp_layout_status';
COMMENT ON FUNCTION sbp_internal.layout_status IS 'the rows of sbp_layout_status';

CREATE OR REPLACE VIEW sbp_layout_status WITH (security_invoker) AS SELECT * FROM sbp_internal.layout_status();
COMMENT ON VIEW sbp_layout_status IS 'the caller''s layouts: their settings, the progress of the latest run, and what is wrong';

CREATE OR REPLACE FUNCTION sbp_internal.bin_status()
RETURNS TABLE (
    layout text, bin_id integer, partition regclass, tablespace name, server name, weight numeric, capacity numeric,
    draining boolean, next_tablespace name, next_server name)
LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'sbp_bin_status';
COMMENT ON FUNCTION sbp_internal.bin_status IS 'the rows of sbp_bin_status';

CREATE OR REPLACE VIEW sbp_bin_status WITH (security_invoker) AS SELECT * FROM sbp_internal.bin_status();
COMMENT ON VIEW sbp_bin_status IS 'where each bin of the caller''s layouts lives, and its weight as of the latest run';

CREATE OR REPLACE FUNCTION sbp_internal.run_history()
RETURNS TABLE (
    layout text, started_at timestamptz, finished_at timestamptz, outcome text, phase text, rows_planned bigint, rows_moved bigint,
    rows_skipped bigint, weight_moved numeric, dispersal numeric, lower_bound numeric, message text)
LANGUAGE c ROWS 100 AS 'MODULE_PATHNAME', 'sbp_run_history';
COMMENT ON FUNCTION sbp_internal.run_history IS 'the rows of sbp_run_history';

CREATE OR REPLACE VIEW sbp_run_history WITH (security_invoker) AS SELECT * FROM sbp_internal.run_history();
COMMENT ON VIEW sbp_run_history IS 'the last 100 runs of each of the caller''s layouts';

CREATE OR REPLACE FUNCTION sbp_internal.key_hash(key anyelement) RETURNS bigint
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_key_hash';
COMMENT ON FUNCTION sbp_internal.key_hash IS 'the number that routes know a node by; equal keys share it';

CREATE OR REPLACE FUNCTION sbp_internal.mark() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_mark';
COMMENT ON FUNCTION sbp_internal.mark IS 'does nothing, for triggers that only record something in the catalogs';

CREATE OR REPLACE FUNCTION sbp_internal.guard_state() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_guard_state';
COMMENT ON FUNCTION sbp_internal.guard_state IS 'refuses a write by any role that does not own the table';

CREATE OR REPLACE FUNCTION sbp_internal.keep_keys() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_keep_keys';
COMMENT ON FUNCTION sbp_internal.keep_keys IS 'takes from a key directory the rows that were truncated, or discarded while changing bins';

CREATE OR REPLACE FUNCTION sbp_internal.keep_keys_at(partition oid, old tid, new tid) RETURNS boolean
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_keep_keys_at';
COMMENT ON FUNCTION sbp_internal.keep_keys_at IS 'for the condition of a trigger: changes the entry of a local row in its key directory';

CREATE OR REPLACE FUNCTION sbp_internal.keep_keys_of(partition oid, old record, new record) RETURNS boolean
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_keep_keys_of';
COMMENT ON FUNCTION sbp_internal.keep_keys_of IS 'for the condition of a trigger: the same for a row on a shard';

CREATE OR REPLACE FUNCTION sbp_internal.watch_statement(inserts boolean) RETURNS boolean
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_watch_statement';
COMMENT ON FUNCTION sbp_internal.watch_statement IS 'has this statement report a duplicate under the name of its key; returns false';

CREATE OR REPLACE FUNCTION sbp_internal.route_row() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_note_route';
COMMENT ON FUNCTION sbp_internal.route_row IS 'marks the routing triggers, whose conditions do their work; takes the names of the parent and the bin';

CREATE OR REPLACE FUNCTION sbp_internal.keep_route(partition oid, parent anyelement, bin bigint) RETURNS boolean
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_keep_route';
COMMENT ON FUNCTION sbp_internal.keep_route IS 'for the condition of a trigger: adds the route of a row; returns false';

CREATE OR REPLACE FUNCTION sbp_internal.skip_stale_row() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_proceed';
COMMENT ON FUNCTION sbp_internal.skip_stale_row IS 'does nothing, for the triggers in a dump of 0.1.0';

CREATE OR REPLACE FUNCTION sbp_internal.refuse_stale_key() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_refuse_stale_key';
COMMENT ON FUNCTION sbp_internal.refuse_stale_key IS 'refuses a new row that the sweep would take for a stale copy';

CREATE OR REPLACE FUNCTION sbp_internal.note_change() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_note_change';
COMMENT ON FUNCTION sbp_internal.note_change IS 'notes the key of a row that changes while its bin is copied to another server';

CREATE OR REPLACE FUNCTION sbp_internal.is_true_row(internal, partition oid, key anyelement, is_written boolean) RETURNS boolean
LANGUAGE c STABLE PARALLEL RESTRICTED COST 20 AS 'MODULE_PATHNAME', 'sbp_is_true_row';
COMMENT ON FUNCTION sbp_internal.is_true_row IS 'added to scans by the planner: false for the copy of a row that is crossing between servers';

CREATE OR REPLACE FUNCTION sbp_internal.load() RETURNS boolean
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_load';
COMMENT ON FUNCTION sbp_internal.load IS 'for statistics whose only use is that planning a scan of their table loads the library';

CREATE OR REPLACE FUNCTION sbp_internal.follow_access() RETURNS event_trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_follow_access';
COMMENT ON FUNCTION sbp_internal.follow_access IS 'passes on to partitions and key directories what a command changes in their table';

-- Generated from sql/references.sql.

-- What the foreign keys that point at a key directory need.

CREATE FUNCTION sbp_internal.lock_row(internal, directory oid, entry tid) RETURNS boolean
LANGUAGE c COST 100 AS 'MODULE_PATHNAME', 'sbp_lock_row';
COMMENT ON FUNCTION sbp_internal.lock_row IS 'added to the scans of foreign keys by the planner: locks the row of an entry FOR KEY SHARE';

-- Generated from sql/access.sql.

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
