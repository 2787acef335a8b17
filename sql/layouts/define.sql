-- Creating, changing and dropping layouts.

CREATE FUNCTION sbp_internal.is_running(leaf_table regclass) RETURNS boolean
LANGUAGE sql
RETURN EXISTS (
    -- The lock of hold_run_lock.
    SELECT FROM pg_locks JOIN pg_database d ON d.oid = database AND datname = current_database()
    WHERE locktype = 'object' AND classid = 'pg_class'::regclass AND objid = leaf_table AND objsubid = 7362 AND granted);
COMMENT ON FUNCTION sbp_internal.is_running IS 'whether a run of the layout on this table is in progress';

CREATE FUNCTION sbp_internal.idle_layout(layout_name text) RETURNS sbp_internal.layouts
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    -- A run that starts now waits for this lock.
    PERFORM FROM layouts WHERE name = layout_name FOR NO KEY UPDATE;
    IF is_running((layout(layout_name)).leaf_table) THEN
        PERFORM fail('object_in_use', format('layout "%s" is being maintained', layout_name), 'Wait for the run to end, or cancel it.');
    END IF;
    RETURN layout(layout_name);
END $$;
COMMENT ON FUNCTION sbp_internal.idle_layout IS 'a layout, locked for a change';

CREATE FUNCTION sbp_internal.for_owner(l sbp_internal.layouts, query text) RETURNS SETOF text
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT require_runnable(l) WHERE owner_of(l.leaf_table) IS NULL;
    SELECT * FROM as_owner(l.leaf_table, query);
$$;
COMMENT ON FUNCTION sbp_internal.for_owner IS 'runs a query as the owner of a layout''s leaf table';

CREATE FUNCTION sbp_internal.prepare_table(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM partitions(l.leaf_table) WHERE is_default OR -1 = ANY (bin_ids)) THEN
        PERFORM create_partition(l, -1, NULL);
    END IF;
    IF EXISTS (SELECT FROM pg_attribute WHERE (attrelid, attname) = (l.leaf_table, l.bin_col::name) AND NOT atthasdef) THEN
        EXECUTE format('ALTER TABLE %s ALTER %I SET DEFAULT -1', l.leaf_table, l.bin_col);
    END IF;
    IF NOT triggers_are_current(l) THEN
        PERFORM install_routing(l);
    END IF;
END $$;
COMMENT ON FUNCTION sbp_internal.prepare_table IS 'gives a partitioned leaf table an inbox that new rows go to, and the routing triggers';

CREATE FUNCTION sbp_internal.validate(layout_name text) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    l layouts := layout(layout_name);
    columns jsonb;
BEGIN
    PERFORM settings(l.options);
    columns := resolve(l.tree, l.weight_col, l.capacity, l.algo, CASE WHEN l.two_tables THEN l.leaf_table END, packing_options(l.options));
    UPDATE layouts SET weight_col = coalesce(columns ->> 'weight_col', weight_col), options = options || (columns - 'weight_col')
    WHERE name = l.name RETURNING * INTO l;
    PERFORM require_runnable(l);
    IF EXISTS (SELECT FROM bins WHERE layout = l.name AND capacity IS NOT NULL) AND l.capacity IS NULL AND NOT l.options ? 'capacities' THEN
        PERFORM fail('invalid_parameter_value', 'a bin cannot have a capacity when its layout has none', 'Give the layout one with sbp_alter_layout.');
    END IF;
    IF EXISTS (SELECT FROM bins WHERE layout = l.name AND (draining OR capacity IS NOT NULL)) AND lower(l.algo) <> 'auto' THEN
        PERFORM fail('feature_not_supported', format('algorithm "%s" cannot drain bins or give them their own capacities', l.algo),
                     'Set the layout''s algo to ''auto'' with sbp_alter_layout.');
    END IF;
    IF is_partitioned(l.leaf_table) THEN
        PERFORM prepare_table(l), announce_shards(l);
        l := layout(l.name);
        -- An older snapshot could miss rows, so then routing waits for the first run.
        IF NOT routes_hold(l.leaf_table, l.routed) AND current_setting('transaction_isolation') = 'read committed' THEN
            PERFORM refresh_routes(l);
        END IF;
    END IF;
END $$;
COMMENT ON FUNCTION sbp_internal.validate IS 'checks a layout that was just stored or changed, and readies its table';

CREATE FUNCTION sbp_internal.validate_as_owner(layout_name text) RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT provide_dblink(layout(layout_name));
    SELECT FROM for_owner(layout(layout_name), format('SELECT validate(%L)::text', layout_name))
$$;
COMMENT ON FUNCTION sbp_internal.validate_as_owner IS 'validate, which may run the owner''s code';

CREATE FUNCTION sbp_internal.require_owner(relation regclass) RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT fail('invalid_parameter_value', 'the table must not be null, and must exist', 'Name a table.') WHERE owner_of(relation) IS NULL;
    SELECT fail('insufficient_privilege', format('must be owner of table %s', relation), 'Connect as its owner.')
    WHERE NOT pg_has_role(owner_of(relation), 'USAGE');
$$;
COMMENT ON FUNCTION sbp_internal.require_owner IS 'raises an error unless the caller owns a table';

CREATE FUNCTION sbp_internal.merged(options jsonb, changes jsonb) RETURNS jsonb
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT fail('invalid_parameter_value', 'options must be a JSON object', 'For example: ''{"fill": 0.9}''.') WHERE jsonb_typeof(changes) <> 'object';
    SELECT coalesce(jsonb_object_agg(key, value), '{}') FROM jsonb_each(options || coalesce(changes, '{}')) WHERE value <> 'null';
$$;
COMMENT ON FUNCTION sbp_internal.merged IS 'options with some replaced, and those that are given as null removed';

CREATE FUNCTION sbp_internal.create_layout(
    layout_name text, tree regclass, weight_col text, capacity numeric, algo text, leaves regclass, options jsonb, path text)
RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    relation regclass := coalesce(leaves, tree);
    key text;
BEGIN
    IF coalesce(layout_name, '') = '' OR tree IS NULL THEN
        PERFORM fail('invalid_parameter_value', 'a layout needs a name and a parent_table', 'Pass them as the first two arguments.');
    END IF;
    PERFORM require_owner(relation);
    PERFORM fail('duplicate_object', format('table %s already has layout "%s"', relation, name), 'Change it with sbp_alter_layout, or drop it first.')
    FROM layouts WHERE leaf_table = relation;
    INSERT INTO layouts (name, leaf_table, tree, two_tables, weight_col, capacity, algo, options, search_path, last_owner)
    VALUES (layout_name, relation, tree, leaves IS NOT NULL, weight_col, capacity, coalesce(algo, 'auto'), merged('{}', options), path,
            pg_get_userbyid(owner_of(relation)))
    ON CONFLICT DO NOTHING;
    IF NOT FOUND THEN
        PERFORM fail('duplicate_object', format('layout "%s" already exists', layout_name), 'Choose another name.');
    END IF;
    -- Whoever had this name before may have left rows under it.
    PERFORM forget(layout_name);
    PERFORM validate_as_owner(layout_name);
    SELECT leaf_id INTO key FROM layouts WHERE name = layout_name;
    IF NOT EXISTS (SELECT FROM pg_index JOIN pg_attribute ON (attrelid, attnum) = (indrelid, indkey[0])
                   WHERE indrelid IN (SELECT relation UNION ALL SELECT partition FROM partitions(relation))
                     AND attname = key) THEN
        RAISE NOTICE 'no index of % starts with column "%"', relation, key
            USING HINT = 'Without one, every batch of moves scans a whole bin.';
    END IF;
END $$;
COMMENT ON FUNCTION sbp_internal.create_layout IS 'sbp_create_layout, given the caller''s search path';

CREATE FUNCTION sbp_create_layout(
    layout text, parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS void
LANGUAGE sql
BEGIN ATOMIC
    SELECT sbp_internal.create_layout(layout, parent_table, weight_col, capacity, algo, leaf_table, options, current_setting('search_path'));
END;
COMMENT ON FUNCTION sbp_create_layout IS 'stores a packing problem under a name, for sbp_maintain to keep; moves nothing';

CREATE FUNCTION sbp_alter_layout(layout text, capacity numeric DEFAULT NULL, algo text DEFAULT NULL, options jsonb DEFAULT NULL)
RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT require_runnable(l) FROM idle_layout($1) l WHERE owner_of(l.leaf_table) IS NULL OR owner_of(l.tree) IS NULL;
    UPDATE layouts l
    SET capacity = coalesce($2, CASE WHEN jsonb_typeof($4 -> 'capacities') IS DISTINCT FROM 'array' THEN l.capacity END),
        algo = coalesce($3, l.algo), options = merged(l.options, $4)
    WHERE name = $1;
    SELECT validate_as_owner($1);
$$;
COMMENT ON FUNCTION sbp_alter_layout IS 'changes a layout; options are merged in, and one that is null is removed';

CREATE FUNCTION sbp_set_bin(
    layout text, bin_id integer, tablespace text DEFAULT NULL, server text DEFAULT NULL, capacity numeric DEFAULT NULL,
    draining boolean DEFAULT NULL)
RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT fail('invalid_parameter_value', message, hint)
    FROM idle_layout($1) l, LATERAL (VALUES
        ($2 IS NULL OR $2 < -1, format('there is no bin %s', coalesce($2::text, 'NULL')), 'Bins count from 1, and the inbox is -1.'),
        ($2 = -1 AND ($4, $5, nullif($6, false)) IS DISTINCT FROM (NULL, NULL, NULL), 'the inbox can only be given a tablespace', 'Bins count from 1.'),
        ($2 > bin_count(l.options) AND $6 IS NULL, format('layout "%s" has no bin %s', $1, $2), 'Add bins with sbp_alter_layout first.'),
        ($3 IS NOT NULL AND $4 IS NOT NULL, 'a bin cannot be both in a tablespace and on a server', 'Give one of the two.'),
        (NOT ($5 > 0 AND $5 < 'Infinity'), 'capacity must be a positive, finite number', 'Give the most weight that the bin may hold.'),
        ($5 IS NOT NULL AND $2 NOT BETWEEN 1 AND 1000000, format('bin %s cannot have a capacity of its own', $2), 'Use bins from 1 to 1000000.')
    ) checks (fails, message, hint)
    WHERE fails;
    INSERT INTO bins AS b (layout, bin_id, tablespace, server, capacity, draining) VALUES ($1, $2, $3, $4, $5, coalesce($6, false))
    ON CONFLICT ON CONSTRAINT bins_pkey DO UPDATE
    SET tablespace = CASE WHEN $4 IS NULL THEN coalesce($3::name, b.tablespace) END,
        server = CASE WHEN $3 IS NULL THEN coalesce($4::name, b.server) END,
        capacity = coalesce($5, b.capacity), draining = coalesce($6, b.draining);
    SELECT validate_as_owner($1);
$$;
COMMENT ON FUNCTION sbp_set_bin IS 'says where one bin lives, how large it is, or that it is to be emptied; the next run acts on it';

CREATE FUNCTION sbp_drop_layout(layout text) RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT remove_routing(idle_layout($1));
    -- Without its record, the copies that an unfinished move left would pass for rows.
    SELECT FROM layouts l, as_owner(l.leaf_table, format('SELECT recover(layout(%L))::text', $1))
    WHERE name = $1 AND owner_of(l.leaf_table) IS NOT NULL;
    DELETE FROM layouts WHERE name = $1;
$$;
COMMENT ON FUNCTION sbp_drop_layout IS 'forgets a layout, and leaves every row and partition';
