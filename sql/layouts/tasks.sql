-- What a run does, one committed task at a time, as the owner of the leaf table.
--
-- In order: check; recover what an earlier run left on shards; plan, which queues the rest; house each
-- bin that needs a partition or a new place; move, batch by batch; retire the drained bins; route; tally. A run
-- that is cut off leaves every row in some bin, and the next one plans from there.

CREATE FUNCTION sbp_internal.queue_moves(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    batch_size integer := (settings(l.options)).batch_size;
    query text := format('SELECT * FROM %s', moves(l));
    catch_all regclass := (SELECT partition FROM partitions(l.leaf_table) WHERE is_default);
BEGIN
    -- Rows that have a bin but sit in the default partition keep the bin, and move to its new partition.
    IF catch_all IS NOT NULL THEN
        query := format(
            'WITH planned AS (%s) TABLE planned UNION ALL
             SELECT id, bin, bin, 0 FROM (SELECT sbp_internal.key_text(%I), %I::pg_catalog.int4 FROM %s) stray (id, bin)
             WHERE bin OPERATOR(pg_catalog.>=) 0
               AND NOT EXISTS (SELECT FROM planned WHERE leaf_id OPERATOR(pg_catalog.=) id COLLATE pg_catalog."default")',
            query, l.leaf_id, l.bin_col, catch_all);
    END IF;
    -- A batch is a stretch of the plan, so the order of batches is as safe as that of the moves.
    INSERT INTO tasks (layout, kind, batch, position, from_bin, to_bin, leaf_ids, weight)
    SELECT l.name, 'move', * FROM read(format(
        'SELECT ((n OPERATOR(pg_catalog.-) 1) OPERATOR(pg_catalog./) %s)::pg_catalog.int4, pg_catalog.min(n), from_bin, to_bin,
                pg_catalog.array_agg(leaf_id), pg_catalog.sum(weight)
         FROM (SELECT *, pg_catalog.row_number() OVER () AS n FROM (%s) moves) numbered GROUP BY 1, 3, 4', batch_size, query),
        l.search_path) AS (batch integer, first_move bigint, from_bin integer, to_bin integer, leaf_ids text[], weight numeric);
END $$;
COMMENT ON FUNCTION sbp_internal.queue_moves IS 'plans, and queues the moves in batches';

CREATE FUNCTION sbp_internal.require_movable_rows(l sbp_internal.layouts) RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT refuse(format('layout "%s" cannot run', l.name), ARRAY(
        SELECT ('check_violation', format('row %s cannot be moved, because it violates constraint "%s"', min(key), conname),
                'A move checks the row again, even against a constraint that is NOT VALID. Mend such rows, or drop the constraint.')::problem
        FROM (SELECT conname, pg_get_expr(conbin, conrelid) AS test FROM pg_constraint
              WHERE conrelid = l.leaf_table AND contype = 'c' AND NOT convalidated
                AND NOT EXISTS (SELECT FROM pg_attribute WHERE (attrelid, attname) = (conrelid, l.bin_col::name) AND attnum = ANY (conkey))
              OFFSET 0) unchecked,
             read(format('SELECT sbp_internal.key_text(%I) FROM %s WHERE (%s) IS FALSE', l.leaf_id, l.leaf_table, test), l.search_path) AS (key text)
        WHERE key IN (SELECT unnest(leaf_ids) FROM tasks WHERE layout = l.name) GROUP BY conname))
$$;
COMMENT ON FUNCTION sbp_internal.require_movable_rows IS 'raises an error if a queued move would fail a check constraint';

CREATE FUNCTION sbp_internal.plan(l sbp_internal.layouts) RETURNS bigint
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    last_batch CONSTANT integer := 2147483647;
BEGIN
    PERFORM queue_moves(l);
    PERFORM require_movable_rows(l);
    INSERT INTO bins (layout, bin_id)
    SELECT l.name, to_bin FROM tasks WHERE layout = l.name AND kind = 'move'
    UNION SELECT l.name, bin FROM partitions(l.leaf_table), unnest(bin_ids) bin WHERE bin >= 0
    ON CONFLICT DO NOTHING;
    IF is_partitioned(l.leaf_table) THEN
        PERFORM choose_homes(l);
        INSERT INTO tasks (layout, batch, position, kind, to_bin)
        SELECT l.name, task.batch, b.bin_id, task.kind, b.bin_id
        FROM bins b
        LEFT JOIN partitions(l.leaf_table) p ON b.bin_id = ANY (p.bin_ids)
        CROSS JOIN LATERAL (SELECT b.draining OR is_given_up(l.options, b.bin_id)) is_ (drained)
        CROSS JOIN LATERAL (VALUES
            (-1, 'house', CASE
                WHEN p.partition IS NULL THEN b.bin_id = -1 AND b.tablespace IS NOT NULL
                    OR b.bin_id IN (SELECT to_bin FROM tasks WHERE layout = l.name AND kind = 'move')
                ELSE NOT drained AND (coalesce(b.tablespace, b.server) IS NOT NULL OR EXISTS (SELECT FROM stray_indexes(p.partition))) END),
            (last_batch - 1, 'retire', drained AND cardinality(p.bin_ids) = 1)) task (batch, kind, needed)
        WHERE b.layout = l.name AND needed;
        INSERT INTO tasks (layout, batch, position, kind) VALUES (l.name, last_batch, 0, 'route');
    END IF;
    INSERT INTO tasks (layout, batch, position, kind) VALUES (l.name, last_batch, 1, 'tally');
    RETURN (SELECT coalesce(sum(cardinality(leaf_ids)), 0) FROM tasks WHERE layout = l.name);
END $$;
COMMENT ON FUNCTION sbp_internal.plan IS 'queues the rest of a run, and counts the rows to move';

CREATE FUNCTION sbp_internal.rebin(l sbp_internal.layouts, condition text, from_bin integer, to_bin integer) RETURNS bigint
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    -- Only the bin is written, and only if it is as planned, so no other change can be overwritten.
    chosen text := condition || ' AND ' || in_bins(l.bin_col, ARRAY[from_bin]);
    careful boolean := (settings(l.options)).allow_triggers;
    count_them text;
    before bigint;
    moved bigint;
BEGIN
    -- A BEFORE INSERT trigger that returns NULL would let a row be deleted and never inserted. So the
    -- rows with these very keys are counted on both sides of the move.
    IF careful THEN
        PERFORM write(format('SELECT FROM %s WHERE %s FOR UPDATE', l.leaf_table, chosen), l.search_path);
        condition := is_any(l.leaf_table, l.leaf_id, ARRAY(SELECT * FROM read(
            format('SELECT sbp_internal.key_text(%I) COLLATE pg_catalog."default" FROM %s WHERE %s', l.leaf_id, l.leaf_table, chosen),
            l.search_path) AS (key text)));
        chosen := condition || ' AND ' || in_bins(l.bin_col, ARRAY[from_bin]);
        count_them := format('SELECT FROM %s WHERE %s AND %s', l.leaf_table, condition, in_bins(l.bin_col, ARRAY[from_bin, to_bin]));
        before := write(count_them, l.search_path);
    END IF;
    moved := write(format('UPDATE %s SET %I = %s WHERE %s', l.leaf_table, l.bin_col, to_bin, chosen), l.search_path);
    IF careful AND before > write(count_them, l.search_path) THEN
        PERFORM rows_would_be_lost(l);
    END IF;
    RETURN moved;
END $$;
COMMENT ON FUNCTION sbp_internal.rebin IS 'moves some rows from one bin to another with an UPDATE, and counts them';

CREATE FUNCTION sbp_internal.require_no_side_effects(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    -- A trigger or a foreign key may have come since the run began. With this lock no more can.
    EXECUTE format('LOCK TABLE ONLY %s IN ROW EXCLUSIVE MODE', l.leaf_table);
    PERFORM refuse(format('layout "%s" cannot go on', l.name), ARRAY(SELECT s FROM side_effects(l) s));
END $$;
COMMENT ON FUNCTION sbp_internal.require_no_side_effects IS 'what a transaction must call before rebin';

CREATE FUNCTION sbp_internal.rows_would_be_lost(l sbp_internal.layouts) RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT fail('triggered_action_exception', format('a trigger on %s discards rows as they move', l.leaf_table),
                'The batch was rolled back. Have the trigger let these rows through.')
$$;
COMMENT ON FUNCTION sbp_internal.rows_would_be_lost IS 'the error for a move that a trigger swallowed';

CREATE FUNCTION sbp_internal.count_moves(run sbp_internal.runs, task sbp_internal.tasks, moved bigint) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    moved_weight numeric := CASE moved WHEN cardinality(task.leaf_ids) THEN task.weight
                            ELSE round(task.weight * moved / cardinality(task.leaf_ids), scale(task.weight)) END;
BEGIN
    UPDATE runs SET rows_moved = rows_moved + moved, rows_skipped = rows_skipped + cardinality(task.leaf_ids) - moved,
                    weight_moved = weight_moved + moved_weight
    WHERE (layout, started_at) = (run.layout, run.started_at);
    UPDATE bins SET weight = greatest(0, weight + CASE bin_id WHEN task.to_bin THEN moved_weight ELSE -moved_weight END)
    WHERE layout = run.layout AND bin_id IN (task.from_bin, task.to_bin);
END $$;
COMMENT ON FUNCTION sbp_internal.count_moves IS 'adds a task''s moves to the run''s progress';

CREATE FUNCTION sbp_internal.move_batch(l sbp_internal.layouts, run sbp_internal.runs, batch_number integer) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    task tasks;
BEGIN
    FOR attempt IN REVERSE 5..1 LOOP
        BEGIN
            PERFORM require_no_side_effects(l);
            FOR task IN SELECT * FROM tasks WHERE (layout, batch, kind) = (l.name, batch_number, 'move') ORDER BY position LOOP
                EXIT WHEN involves_shard(l, task);
                PERFORM count_moves(run, task, rebin(l, is_any(l.leaf_table, l.leaf_id, task.leaf_ids), task.from_bin, task.to_bin));
                DELETE FROM tasks WHERE (layout, batch, position) = (l.name, task.batch, task.position);
            END LOOP;
            RETURN;
        EXCEPTION WHEN serialization_failure OR deadlock_detected THEN
            IF attempt = 1 THEN
                RAISE;
            END IF;
        END;
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.move_batch IS 'makes one batch of moves, up to the first that involves a shard';

CREATE FUNCTION sbp_internal.tally(l sbp_internal.layouts, run sbp_internal.runs) RETURNS text
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    report jsonb := report(l, effective_options(l));
    wrong text := concat_ws(' and ', nullif(report ->> 'overfull', '0') || ' bins are over their capacity',
                            nullif(report ->> 'unplaced', '0') || ' rows wait in the inbox');
BEGIN
    UPDATE bins SET weight = 0 WHERE layout = l.name AND weight <> 0;
    INSERT INTO bins (layout, bin_id, weight)
    SELECT l.name, id::integer, load::numeric
    FROM ROWS FROM (jsonb_array_elements_text(report -> 'bin_ids'), jsonb_array_elements_text(report -> 'bin_loads')) loads (id, load)
    ON CONFLICT (layout, bin_id) DO UPDATE SET weight = excluded.weight;
    UPDATE runs SET dispersal = (report ->> 'dispersal')::numeric, lower_bound = (report ->> 'lower_bound')::numeric
    WHERE (layout, started_at) = (run.layout, run.started_at);
    RETURN CASE
        WHEN run.rows_planned > 0 THEN concat_ws('; ', format('moved %s rows', run.rows_moved),
            nullif(run.rows_skipped, 0) || ' changed after planning and were left alone', nullif(wrong, ''))
        WHEN report ->> 'leaves' = '0' THEN 'nothing to move: the table has no leaves'
        WHEN wrong = '' THEN 'nothing to move: every row is placed and no bin is over its capacity'
        ELSE format('nothing moved, though %s: %s', wrong,
                    CASE WHEN l.options ? 'max_moved' THEN 'max_moved allows no move' ELSE 'no safe move was found' END) END;
END $$;
COMMENT ON FUNCTION sbp_internal.tally IS 'records the weights and the dispersal, and says how the run went';

CREATE FUNCTION sbp_internal.do_next_task(layout_name text, started timestamptz) RETURNS boolean
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp SET lock_timeout = 0 SET jit = off AS $$
DECLARE
    l layouts := layout(layout_name);
    s record := settings(l.options);
    run runs;
    task tasks;
    next_kind text;
    marked boolean;
BEGIN
    PERFORM set_config('lock_timeout', ceil(1000 * extract(epoch FROM s.lock_timeout))::text, true);
    -- A failure at COMMIT could be neither recorded nor kept from the other layouts.
    SET CONSTRAINTS ALL IMMEDIATE;
    SELECT * INTO STRICT run FROM runs WHERE (layout, started_at) = (l.name, started);
    SELECT * INTO STRICT task FROM tasks WHERE layout = l.name ORDER BY batch, position LIMIT 1;
    -- One batch is always made, so that a short max_duration cannot stall a layout for good.
    IF task.kind IN ('move', 'retire') AND run.rows_moved + run.rows_skipped > 0 AND clock_timestamp() > started + s.max_duration THEN
        PERFORM end_run(l.name, started, 'stopped', format('stopped at max_duration after %s of %s rows', run.rows_moved, run.rows_planned));
        RETURN false;
    END IF;

    CASE task.kind
    WHEN 'check' THEN
        PERFORM require_runnable(l);
        IF is_partitioned(l.leaf_table) THEN
            PERFORM prepare_table(l);
        END IF;
    WHEN 'recover' THEN
        PERFORM recover(l);
    WHEN 'plan' THEN
        PERFORM require_sound_shards(l);
        run.rows_planned := plan(l);
        UPDATE runs SET rows_planned = run.rows_planned WHERE (layout, started_at) = (l.name, started);
        RAISE NOTICE 'layout "%": % rows to move', l.name, run.rows_planned;
    WHEN 'house' THEN
        PERFORM house_bin(l, task.to_bin);
    WHEN 'build' THEN
        -- The first shard makes the other partitions detach and attach again, which takes their marks.
        EXECUTE format('LOCK TABLE ONLY %s IN ACCESS SHARE MODE', l.leaf_table);
        marked := triggers_are_current(l);
        PERFORM build_shard(l, task);
        PERFORM mark_triggers(partition) FROM partitions(l.leaf_table) WHERE marked;
    WHEN 'move' THEN
        IF involves_shard(l, task) THEN
            PERFORM announce_transfer(l, task);
            next_kind := 'copy';
        ELSE
            PERFORM move_batch(l, run, task.batch);
        END IF;
    WHEN 'copy' THEN
        PERFORM count_moves(run, task, copy_transfer(l));
        next_kind := 'sweep';
    WHEN 'sweep' THEN
        PERFORM sweep_transfer(l);
        PERFORM hold_transfer_locks(l, false);
    WHEN 'retire' THEN
        PERFORM retire_bin(l, task.to_bin);
    WHEN 'route' THEN
        task.leaf_ids := refresh_routes(l);
        next_kind := 'prune';
    WHEN 'prune' THEN
        PERFORM prune_routes(l, task.leaf_ids::tid[]);
    WHEN 'tally' THEN
        PERFORM drop_spare_tables(l);
        PERFORM end_run(l.name, started, 'done', tally(l, run));
        RETURN false;
    END CASE;
    IF next_kind IS NOT NULL THEN
        UPDATE tasks SET kind = next_kind, leaf_ids = task.leaf_ids WHERE (layout, batch, position) = (l.name, task.batch, task.position);
    ELSIF task.kind IN ('move', 'sweep') THEN
        RAISE NOTICE 'layout "%": moved % of % rows', l.name,
            (SELECT rows_moved FROM runs WHERE (layout, started_at) = (l.name, started)), run.rows_planned;
    END IF;
    DELETE FROM tasks WHERE (layout, batch, position, kind) = (l.name, task.batch, task.position, task.kind);
    UPDATE runs SET phase = (SELECT kind FROM tasks WHERE layout = l.name ORDER BY batch, position LIMIT 1)
    WHERE (layout, started_at) = (l.name, started);
    RETURN true;
END $$;
COMMENT ON FUNCTION sbp_internal.do_next_task IS 'does the first task of a run, and returns whether there are more';
