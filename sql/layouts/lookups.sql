-- sbp_bins_of, sbp_bin_for and sbp_subtree. They serve any role that may use the leaf table, with
-- that role's own privileges and row security, so they see layouts through the views below.

CREATE VIEW sbp_internal.usable_layouts WITH (security_barrier) AS
SELECT name, leaf_table, tree, two_tables, tree_id, tree_parent, leaf_id, leaf_parent, bin_col, search_path, routed
FROM sbp_internal.layouts
WHERE has_any_column_privilege(leaf_table, 'SELECT, INSERT');
COMMENT ON VIEW sbp_internal.usable_layouts IS 'what routing needs of the layouts on tables that the caller may use';

CREATE VIEW sbp_internal.usable_routes WITH (security_barrier) AS
SELECT * FROM sbp_internal.routes WHERE layout = ANY (ARRAY(SELECT name FROM sbp_internal.usable_layouts));
COMMENT ON VIEW sbp_internal.usable_routes IS 'the routes of usable_layouts';

CREATE VIEW sbp_internal.usable_bins WITH (security_barrier) AS
SELECT b.layout, b.bin_id, b.draining OR sbp_internal.is_given_up(l.options, b.bin_id) AS closed,
       b.weight / coalesce(sbp_internal.capacity_of(l, b), 1) AS fullness
FROM sbp_internal.bins b JOIN sbp_internal.layouts l ON l.name = b.layout
WHERE has_any_column_privilege(l.leaf_table, 'SELECT, INSERT');
COMMENT ON VIEW sbp_internal.usable_bins IS 'what sbp_bin_for needs of the bins of usable_layouts';

GRANT SELECT ON sbp_internal.usable_layouts, sbp_internal.usable_routes, sbp_internal.usable_bins TO PUBLIC;

CREATE FUNCTION sbp_internal.usable_layout(layout_name text) RETURNS sbp_internal.usable_layouts
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    l usable_layouts;
BEGIN
    SELECT * INTO l FROM usable_layouts WHERE name = layout_name;
    IF NOT FOUND THEN
        PERFORM no_such_layout(layout_name);
    ELSIF owner_of(l.tree) IS NULL THEN
        PERFORM fail('undefined_table', format('the tree of layout "%s" was dropped', l.name), 'Drop the layout with sbp_drop_layout.');
    ELSIF NOT EXISTS (SELECT FROM pg_class WHERE oid = l.leaf_table AND relkind IN ('r', 'p')) THEN
        PERFORM fail('wrong_object_type', format('%s is not a table', l.leaf_table), 'Drop the layout with sbp_drop_layout.');
    ELSIF required_type(l.leaf_table, l.bin_col) <> ALL ('{int2,int4,int8}'::regtype[]) THEN
        PERFORM fail('datatype_mismatch', format('column "%s" of %s cannot hold bins', l.bin_col, l.leaf_table), 'Make it an integer column.');
    END IF;
    -- From here on, NULL means that routes are of no use.
    IF NOT (routes_hold(l.leaf_table, l.routed) AND triggers_watch(l.leaf_table, l.leaf_parent, l.bin_col)) THEN
        l.routed := NULL;
    END IF;
    RETURN l;
END $$;
COMMENT ON FUNCTION sbp_internal.usable_layout IS 'a layout to route by, or an error';

CREATE FUNCTION sbp_internal.routed_bins(l sbp_internal.usable_layouts, nodes text[]) RETURNS integer[]
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    hashes bigint[];
BEGIN
    EXECUTE format('SELECT array_agg(key_hash(key)) FROM unnest(%s) key', array_literal(nodes, required_type(l.leaf_table, l.leaf_parent)))
    INTO hashes;
    RETURN ARRAY(SELECT bin_id FROM usable_routes WHERE node = ANY (hashes) AND layout = l.name UNION SELECT -1 ORDER BY 1);
END $$;
COMMENT ON FUNCTION sbp_internal.routed_bins IS 'the bins that routes name for rows directly under these nodes, and the inbox';

CREATE FUNCTION sbp_internal.directly_under(l sbp_internal.usable_layouts, nodes text[]) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    RETURN is_any(l.leaf_table, l.leaf_parent, nodes)
        || CASE WHEN l.routed IS NULL THEN '' ELSE ' AND ' || in_bins(l.bin_col, routed_bins(l, nodes)) END
        || coalesce((SELECT format(' AND (%s AND %s) IS NOT TRUE', in_bins(l.bin_col, ARRAY[stale_bin]), is_any(l.leaf_table, l.leaf_id, leaf_ids))
                     FROM usable_transfers WHERE layout = l.name), '');
END $$;
COMMENT ON FUNCTION sbp_internal.directly_under IS 'a condition for the leaf table''s rows whose parent is one of these nodes';

CREATE FUNCTION sbp_internal.look_up(l sbp_internal.usable_layouts, query text) RETURNS text[]
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    -- Views and index expressions are the owner's code, which a superuser who asks for bins does not mean to run.
    IF pg_has_role(owner_of(l.leaf_table), 'USAGE') AND pg_get_userbyid(owner_of(l.leaf_table)) <> current_user THEN
        RETURN ARRAY(SELECT read_as_owner(l.leaf_table, format('SELECT * FROM read(%L, %L, false) AS (line text)', query, l.search_path)));
    END IF;
    RETURN ARRAY(SELECT * FROM read(query, l.search_path, false) AS (line text));
END $$;
COMMENT ON FUNCTION sbp_internal.look_up IS 'the result of a query for one text column of a layout''s tables';

CREATE FUNCTION sbp_internal.bins_under(l sbp_internal.usable_layouts, nodes text[]) RETURNS integer[]
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    IF l.routed IS NOT NULL THEN
        RETURN routed_bins(l, nodes);
    END IF;
    RETURN ARRAY(SELECT unnest(look_up(l, format('SELECT DISTINCT %I::pg_catalog.text FROM %s WHERE %s',
                                                 l.bin_col, l.leaf_table, directly_under(l, nodes))))::integer
                 UNION SELECT -1 ORDER BY 1);
END $$;
COMMENT ON FUNCTION sbp_internal.bins_under IS 'the bins that may hold rows directly under these nodes: by routes, or else by looking';

CREATE FUNCTION sbp_internal.tree_keys(l sbp_internal.usable_layouts, column_name text, condition text) RETURNS text[]
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    RETURN look_up(l, format('SELECT sbp_internal.key_text(%1$I) COLLATE pg_catalog."default" FROM %2$s WHERE %3$s AND %1$I IS NOT NULL',
                             column_name, l.tree, condition));
END $$;
COMMENT ON FUNCTION sbp_internal.tree_keys IS 'one column of some rows of the tree, as text';

-- Level by level, because a tree that is its own leaf table must be routed at each level.
CREATE FUNCTION sbp_internal.descend(l sbp_internal.usable_layouts, top text) RETURNS text[]
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    level text[] := ARRAY[top];
    nodes text[] := '{}';
    node text;
    depth integer := 0;
    -- Each row has one parent, so a descent can meet a cycle only by coming back to its start.
    not_top text := 'NOT ' || is_any(l.tree, l.tree_id, level);
BEGIN
    WHILE top IS NOT NULL AND level <> '{}' LOOP
        FOREACH node IN ARRAY level LOOP
            nodes := nodes || node;
        END LOOP;
        level := tree_keys(l, l.tree_id, not_top || ' AND ' ||
                           CASE WHEN l.two_tables THEN is_any(l.tree, l.tree_parent, level) ELSE directly_under(l, level) END);
        -- Unless keys repeat, which a partitioned tree cannot prevent. That is looked for now and then.
        depth := depth + 1;
        IF depth % 64 = 0 THEN
            level := ARRAY(SELECT unnest(level) EXCEPT SELECT unnest(nodes));
        END IF;
    END LOOP;
    RETURN nodes;
END $$;
COMMENT ON FUNCTION sbp_internal.descend IS 'a node and all the nodes under it';

CREATE FUNCTION sbp_bins_of(layout text, node_id anycompatible) RETURNS integer[]
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    l usable_layouts := usable_layout(layout);
BEGIN
    RETURN bins_under(l, descend(l, key_text(node_id)));
END $$;
COMMENT ON FUNCTION sbp_bins_of IS 'every bin that may hold a row under a node, the inbox included';

CREATE FUNCTION sbp_internal.best_bin(layout_name text, bin_ids integer[]) RETURNS integer
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    RETURN (SELECT candidate FROM unnest(bin_ids) candidate
            LEFT JOIN (SELECT * FROM usable_bins WHERE layout = layout_name AND bin_id = ANY (bin_ids)) b ON bin_id = candidate
            WHERE candidate >= 0 AND closed IS NOT TRUE ORDER BY fullness, candidate LIMIT 1);
END $$;
COMMENT ON FUNCTION sbp_internal.best_bin IS 'the emptiest of these bins that is not being drained';

CREATE FUNCTION sbp_bin_for(layout text, node_id anycompatible) RETURNS integer
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    l usable_layouts := usable_layout(layout);
    node text := key_text(node_id);
    seen text[] := '{}';
    bin integer;
BEGIN
    -- Routes may still name a bin whose partition was dropped by hand.
    IF NOT l.routed::oid[] <@ ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = l.leaf_table) THEN
        l.routed := NULL;
    END IF;
    WHILE bin IS NULL AND node <> ALL (seen) AND node IS NOT NULL LOOP
        bin := coalesce(best_bin(l.name, bins_under(l, ARRAY[node])), best_bin(l.name, bins_under(l, descend(l, node))));
        seen := seen || node;
        IF bin IS NULL THEN
            node := (tree_keys(l, l.tree_parent, is_any(l.tree, l.tree_id, ARRAY[node])))[1];
        END IF;
    END LOOP;
    RETURN coalesce(bin, -1);
END $$;
COMMENT ON FUNCTION sbp_bin_for IS 'the bin that a new row under a node should go to: that of its nearest relatives, or the inbox';

CREATE FUNCTION sbp_internal.subtree_query(l sbp_internal.usable_layouts, top text) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    RETURN format('SELECT * FROM %s WHERE %s', l.leaf_table, directly_under(l, descend(l, top)))
        || CASE WHEN l.two_tables THEN '' ELSE ' AND NOT ' || is_any(l.tree, l.tree_id, ARRAY[top]) END;
END $$;
COMMENT ON FUNCTION sbp_internal.subtree_query IS 'the query for the rows under a node, good for this snapshot only';

CREATE FUNCTION sbp_internal.subtree(leaf_type anyelement, layout_name text, top text) RETURNS SETOF anyelement
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    l usable_layouts := usable_layout(layout_name);
    query text := subtree_query(l, top);
BEGIN
    PERFORM set_config('search_path', l.search_path, true);
    RETURN QUERY EXECUTE query;
END $$;
COMMENT ON FUNCTION sbp_internal.subtree IS 'the rows under a node, all read under the snapshot of its caller';

CREATE FUNCTION sbp_internal.subtree_now(leaf_type anyelement, layout_name text, top text) RETURNS SETOF anyelement
LANGUAGE plpgsql VOLATILE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    RETURN QUERY SELECT * FROM subtree(leaf_type, layout_name, top);
END $$;
COMMENT ON FUNCTION sbp_internal.subtree_now IS 'subtree under a new snapshot, where the isolation level gives one';

CREATE FUNCTION sbp_internal.outruns_snapshot(relation regclass, partitions_seen oid[]) RETURNS boolean
LANGUAGE plpgsql VOLATILE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_inherits JOIN pg_foreign_table ON ftrelid = inhrelid WHERE inhparent = relation)
        OR NOT partitions_seen <@ ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = relation);
END $$;
COMMENT ON FUNCTION sbp_internal.outruns_snapshot IS 'whether a table has shards, which take their own snapshots, or has just lost a partition';

-- Partitions are pruned without constraint_exclusion, which would evaluate the owner's checks as the caller.
CREATE FUNCTION sbp_subtree(leaf_type anyelement, node_id anycompatible) RETURNS SETOF anyelement
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp SET constraint_exclusion = off AS $$
DECLARE
    l usable_layouts;
    query text;
    relation regclass := (SELECT nullif(typrelid, 0) FROM pg_type WHERE oid = pg_typeof(leaf_type));
    layout_name text := (SELECT name FROM usable_layouts WHERE leaf_table = relation);
BEGIN
    IF relation IS NOT NULL THEN
        EXECUTE format('SELECT FROM ONLY %s LIMIT 0', relation);
    END IF;
    IF layout_name IS NULL THEN
        PERFORM fail('undefined_object', format('there is no layout on %s', pg_typeof(leaf_type)),
                     'Pass NULL::leaf_table, for a table that sbp_create_layout was called on.');
    END IF;
    -- The lock that was just taken keeps rows from crossing to or from a shard. They may have done so
    -- since the statement's snapshot, and then that would show them twice or not at all.
    IF outruns_snapshot(relation, ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = relation)) THEN
        RETURN QUERY SELECT * FROM subtree_now(leaf_type, layout_name, key_text(node_id));
    ELSE
        -- As in subtree, which would store every row once more on the way here.
        l := usable_layout(layout_name);
        query := subtree_query(l, key_text(node_id));
        PERFORM set_config('search_path', l.search_path, true);
        RETURN QUERY EXECUTE query;
    END IF;
END $$;
COMMENT ON FUNCTION sbp_subtree IS 'the rows under a node, reading only the bins that may hold them';
