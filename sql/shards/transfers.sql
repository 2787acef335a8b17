-- Moves a batch of rows when either end is a shard, in three transactions. docs/shards.md has the
-- argument; it rests on postgres_fdw committing on the shard before the coordinator commits.
--
--   announce  record the keys; any rows with them in the destination are stale
--   copy      insert into the destination; the local commit makes the source's rows the stale ones
--   sweep     delete the stale rows, and the record
--
-- Recovery from any point is the sweep. Until then triggers hide the stale rows from writes.

CREATE FUNCTION sbp_internal.skip_stale_row() RETURNS trigger
LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
COMMENT ON FUNCTION sbp_internal.skip_stale_row IS 'makes an UPDATE or DELETE pass over a stale copy, as if it were gone';

CREATE FUNCTION sbp_internal.refuse_stale_key() RETURNS trigger
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    PERFORM fail('object_not_in_prerequisite_state', format('a row with this key is part of an unfinished move in %s', TG_RELID::regclass),
                 'Run sbp_maintain to finish the move, and try again.');
END $$;
COMMENT ON FUNCTION sbp_internal.refuse_stale_key IS 'refuses a new row that the sweep would take for a stale copy';

CREATE FUNCTION sbp_internal.mark_stale(l sbp_internal.layouts, bin integer) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    keys text;
BEGIN
    UPDATE transfers SET stale_bin = bin WHERE layout = l.name RETURNING is_any(l.leaf_table, l.leaf_id, leaf_ids) INTO STRICT keys;
    -- Triggers fire in name order, and these must come first and last.
    EXECUTE format('CREATE TRIGGER "!sbp_skip_stale" BEFORE UPDATE OR DELETE ON %s FOR EACH ROW WHEN (OLD.%s) EXECUTE FUNCTION skip_stale_row()',
                   partition_of(l.leaf_table, bin), keys);
    EXECUTE format('CREATE TRIGGER "~sbp_refuse_stale" BEFORE INSERT OR UPDATE ON %s FOR EACH ROW WHEN (NEW.%s) EXECUTE FUNCTION refuse_stale_key()',
                   partition_of(l.leaf_table, bin), keys);
    EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER "!sbp_skip_stale", ENABLE ALWAYS TRIGGER "~sbp_refuse_stale"', partition_of(l.leaf_table, bin));
END $$;
COMMENT ON FUNCTION sbp_internal.mark_stale IS 'makes one end of the transfer the stale one';

CREATE FUNCTION sbp_internal.unmark_stale(l sbp_internal.layouts) RETURNS sbp_internal.transfers
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    transfer transfers;
    command text;
BEGIN
    EXECUTE format('LOCK TABLE %s', l.leaf_table);
    SELECT * INTO STRICT transfer FROM transfers WHERE layout = l.name;
    FOR command IN
        SELECT format('DROP TRIGGER %I ON %s', tgname, partition) FROM partitions(l.leaf_table) JOIN pg_trigger ON tgrelid = partition
        WHERE tgfoid IN ('skip_stale_row'::regproc, 'refuse_stale_key'::regproc)
    LOOP
        EXECUTE command;
    END LOOP;
    RETURN transfer;
END $$;
COMMENT ON FUNCTION sbp_internal.unmark_stale IS 'locks the table, lets this transaction write the stale end, and returns the transfer';

CREATE FUNCTION sbp_internal.rows_in(l sbp_internal.layouts, bin integer, leaf_ids text[]) RETURNS text
LANGUAGE sql STABLE
RETURN sbp_internal.is_any(l.leaf_table, l.leaf_id, leaf_ids) || ' AND ' || sbp_internal.in_bins(l.bin_col, ARRAY[bin]);
COMMENT ON FUNCTION sbp_internal.rows_in IS 'a condition for the rows with these keys in one bin';

-- The partitions too: a foreign key's check locks one without its parent, and could make the sweep give way.
CREATE FUNCTION sbp_internal.hold_transfer_locks(l sbp_internal.layouts, hold boolean) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    EXECUTE format('LOCK TABLE %s', l.leaf_table);
    PERFORM hold_table_lock(relid, hold) FROM pg_partition_tree(l.leaf_table);
END $$;
COMMENT ON FUNCTION sbp_internal.hold_transfer_locks IS 'locks a table and its partitions across commits, or only until the next';

CREATE FUNCTION sbp_internal.announce_transfer(l sbp_internal.layouts, task sbp_internal.tasks) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    -- Before any shard is read, so that its snapshot has every write. The lock is kept until the sweep
    -- commits, and so, unless something fails, no one sees a row twice.
    PERFORM hold_transfer_locks(l, true);
    PERFORM require_no_side_effects(l);
    -- A key that reached the destination some other way since the plan is a true row there. Then the
    -- batch is left to the next run.
    INSERT INTO transfers VALUES (l.name, task.from_bin, task.to_bin,
        CASE count_rows(l, l.leaf_table, rows_in(l, task.to_bin, task.leaf_ids)) WHEN 0 THEN task.leaf_ids ELSE '{}' END);
    PERFORM mark_stale(l, task.to_bin);
END $$;
COMMENT ON FUNCTION sbp_internal.announce_transfer IS 'the first transaction of a transfer';

CREATE FUNCTION sbp_internal.copy_transfer(l sbp_internal.layouts) RETURNS bigint
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    transfer transfers := unmark_stale(l);
    copied bigint;
BEGIN
    copied := copy_rows(l, partition_of(l.leaf_table, transfer.from_bin), rows_in(l, transfer.from_bin, transfer.leaf_ids),
                        transfer.to_bin, quietly => false);
    INSERT INTO routes
    SELECT l.name, * FROM routes_of_rows(l, rows_in(l, transfer.to_bin, transfer.leaf_ids)) needed
    WHERE NOT EXISTS (SELECT FROM routes r WHERE (r.node, r.layout, r.bin_id) = (needed.node, l.name, needed.bin_id));
    PERFORM mark_stale(l, transfer.from_bin);
    RETURN copied;
END $$;
COMMENT ON FUNCTION sbp_internal.copy_transfer IS 'the second transaction of a transfer; counts its rows';

CREATE FUNCTION sbp_internal.sweep_transfer(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    transfer transfers := unmark_stale(l);
    partition regclass := partition_of(l.leaf_table, transfer.stale_bin);
    stale text := rows_in(l, transfer.stale_bin, transfer.leaf_ids);
    undoing boolean := transfer.stale_bin IS NOT DISTINCT FROM transfer.to_bin;
    true_bin integer := CASE WHEN undoing THEN transfer.from_bin ELSE transfer.to_bin END;
    -- The partition of a shard that is lost for good may have been dropped. The default one does not stand in for it.
    true_end_is_gone boolean := NOT EXISTS (
        SELECT FROM partitions(l.leaf_table) p
        WHERE true_bin = ANY (bin_ids) OR is_default AND undoing AND EXISTS (SELECT FROM shards(l.leaf_table) WHERE bin_id = transfer.to_bin));
BEGIN
    IF partition IS NOT NULL AND true_end_is_gone THEN
        RAISE WARNING 'layout "%": bin % has no partition any more, so the % copies of its rows in bin % are kept',
            l.name, true_bin, count_rows(l, partition, stale), transfer.stale_bin
            USING DETAIL = 'They lack any change that was made after the move was cut off.';
    ELSIF partition IS NOT NULL THEN
        -- What the user's triggers did for a copy that never committed here was rolled back with it.
        PERFORM write_partition(l, partition, format('DELETE FROM %s WHERE %s', partition, stale), quietly => undoing);
        IF count_rows(l, partition, stale) > 0 THEN
            PERFORM fail('triggered_action_exception', format('a trigger on %s keeps the copies of moved rows from being deleted', l.leaf_table),
                         'Have the trigger let these rows through, and run sbp_maintain again.');
        END IF;
    END IF;
    DELETE FROM transfers WHERE layout = l.name;
END $$;
COMMENT ON FUNCTION sbp_internal.sweep_transfer IS 'the third transaction of a transfer, and the whole of its recovery';

CREATE FUNCTION sbp_internal.recover(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM transfers WHERE layout = l.name) THEN
        RAISE NOTICE 'layout "%": finishing a move that was cut off', l.name;
        -- A shard may still be committing the copy for a session that is gone. Wait for it.
        PERFORM run_on(server, format('LOCK TABLE %I.%I IN SHARE MODE', schema_name, table_name))
        FROM shards(l.leaf_table) JOIN transfers ON layout = l.name AND stale_bin = bin_id;
        PERFORM sweep_transfer(l);
    END IF;
    PERFORM drop_spare_tables(l);
END $$;
COMMENT ON FUNCTION sbp_internal.recover IS 'finishes what an earlier run left on the shards';

CREATE FUNCTION sbp_internal.involves_shard(l sbp_internal.layouts, task sbp_internal.tasks) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_foreign_table JOIN pg_inherits ON inhrelid = ftrelid WHERE inhparent = l.leaf_table)
       AND EXISTS (SELECT FROM partitions(l.leaf_table) WHERE server IS NOT NULL AND bin_ids[1] IN (task.from_bin, task.to_bin));
END $$;
COMMENT ON FUNCTION sbp_internal.involves_shard IS 'whether a move needs a transfer: an UPDATE would lose or double its rows';
