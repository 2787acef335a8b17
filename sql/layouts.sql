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
