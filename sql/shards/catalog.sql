-- The durable records that let work on other servers be finished or undone after any crash.

CREATE TABLE sbp_internal.transfers (
    layout    text PRIMARY KEY,
    from_bin  integer,
    to_bin    integer NOT NULL,
    leaf_ids  text[] NOT NULL,
    -- Rows with these keys in this bin, if there are any, are stale copies. The true rows are in the other.
    stale_bin integer
);
COMMENT ON TABLE sbp_internal.transfers IS 'the batch of each layout that is on its way to or from a shard';
CALL sbp_internal.belongs_to_layouts('sbp_internal.transfers', dumped => true);

CREATE VIEW sbp_internal.usable_transfers WITH (security_barrier) AS
SELECT t.layout, t.stale_bin, t.leaf_ids
FROM sbp_internal.transfers t JOIN sbp_internal.layouts l ON l.name = t.layout
WHERE has_column_privilege(l.leaf_table, l.leaf_id, 'SELECT');
COMMENT ON VIEW sbp_internal.usable_transfers IS 'the stale copies that lookups must skip';
GRANT SELECT ON sbp_internal.usable_transfers TO PUBLIC;

CREATE TABLE sbp_internal.spare_tables (
    layout      text REFERENCES sbp_internal.layouts ON DELETE CASCADE,
    server      name,
    schema_name name,
    table_name  name,
    PRIMARY KEY (layout, server, schema_name, table_name)
);
COMMENT ON TABLE sbp_internal.spare_tables IS 'remote tables of sbp''s that may exist but hold no bin, and are to be dropped';
-- By the time a dump is restored, one of these may be in use.
CALL sbp_internal.belongs_to_layouts('sbp_internal.spare_tables', dumped => false);

CREATE FUNCTION sbp_internal.hold_table_lock(relation regclass, hold boolean) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'sbp_hold_table_lock';
COMMENT ON FUNCTION sbp_internal.hold_table_lock IS 'takes or releases an ACCESS EXCLUSIVE lock that outlasts commits but not an abort';

CREATE FUNCTION sbp_internal.shards(leaf_table regclass)
RETURNS TABLE (partition regclass, bin_id integer, server name, schema_name name, table_name name)
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT partition, bin_ids[1], server,
           coalesce((SELECT option_value FROM pg_options_to_table(ftoptions) WHERE option_name = 'schema_name')::name, nspname),
           coalesce((SELECT option_value FROM pg_options_to_table(ftoptions) WHERE option_name = 'table_name')::name, relname)
    FROM partitions(leaf_table) JOIN pg_foreign_table ON ftrelid = partition
    JOIN pg_class c ON c.oid = partition JOIN pg_namespace n ON n.oid = relnamespace
$$;
COMMENT ON FUNCTION sbp_internal.shards IS 'the foreign partitions of a table, and the remote tables behind them';

CREATE FUNCTION sbp_internal.servers(l sbp_internal.layouts) RETURNS SETOF name
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT unnest((settings(l.options)).servers)
    UNION SELECT server FROM bins WHERE layout = l.name AND server IS NOT NULL
    UNION SELECT server FROM shards(l.leaf_table)
$$;
COMMENT ON FUNCTION sbp_internal.servers IS 'the foreign servers that a layout uses or is to use';
