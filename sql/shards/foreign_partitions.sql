-- Foreign partitions, and moving a whole bin to, from or between servers.

CREATE FUNCTION sbp_internal.local_only_constraints(relation regclass) RETURNS TABLE (description text, drop_it text)
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT format('%s "%s"', CASE contype WHEN 'p' THEN 'primary key' WHEN 'u' THEN 'unique constraint' ELSE 'foreign key' END, conname),
           format('ALTER TABLE %s DROP CONSTRAINT %I', relation, conname)
    FROM pg_constraint WHERE conrelid = relation AND contype IN ('p', 'u', 'f') AND conparentid = 0
    UNION ALL
    SELECT format('unique index %s', indexrelid::regclass), format('DROP INDEX %s', indexrelid::regclass)
    FROM pg_index WHERE indrelid = relation AND indisunique AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid)
$$;
COMMENT ON FUNCTION sbp_internal.local_only_constraints IS 'what a partitioned table cannot have once a partition is foreign';

CREATE FUNCTION sbp_internal.announce_shards(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    lost text := (SELECT string_agg(description, ', ') FROM local_only_constraints(l.leaf_table));
BEGIN
    IF lost IS NOT NULL AND EXISTS (SELECT FROM servers(l)) THEN
        RAISE NOTICE 'with bins on other servers, % cannot keep its %', l.leaf_table, lost USING
            DETAIL = 'The run that makes the first foreign partition leaves them to each local partition. Remote tables get the keys '
                     'and the checks, but no foreign keys. ON CONFLICT with a target stops working on the table.',
            HINT = 'Delete the rows under a node before the node itself: shards neither restrict nor cascade.';
    END IF;
END $$;
COMMENT ON FUNCTION sbp_internal.announce_shards IS 'says up front what going to shards will take from the table';

CREATE FUNCTION sbp_internal.leave_keys_to_partitions(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    drops text[] := ARRAY(SELECT drop_it FROM local_only_constraints(l.leaf_table));
    detach text[];
    attach text[];
    command text;
BEGIN
    -- A detached partition keeps its copies, so no index is built again.
    SELECT array_agg(format('ALTER TABLE %s DETACH PARTITION %s', l.leaf_table, partition)),
           array_agg(format('ALTER TABLE %s ATTACH PARTITION %s %s', l.leaf_table, partition, pg_get_expr(relpartbound, 0)) ORDER BY is_default)
    INTO detach, attach FROM partitions(l.leaf_table) JOIN pg_class ON oid = partition;
    FOREACH command IN ARRAY CASE drops WHEN '{}' THEN drops ELSE detach || drops || attach END LOOP
        EXECUTE command;
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.leave_keys_to_partitions IS 'takes the keys off a partitioned table, so that it can have foreign partitions';

CREATE FUNCTION sbp_internal.copy_keys_of_inbox(l sbp_internal.layouts, partition regclass) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    model regclass := nullif(inbox(l), partition);
    command text;
BEGIN
    FOR command IN
        SELECT format('ALTER TABLE %s ADD %s', partition, pg_get_constraintdef(oid))
        FROM pg_constraint WHERE conrelid = model AND contype IN ('p', 'u', 'f') AND conparentid = 0
        UNION ALL
        SELECT index_commands(ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = model AND indisunique
                                    EXCEPT SELECT conindid FROM pg_constraint), partition::text)
    LOOP
        EXIT WHEN EXISTS (SELECT FROM local_only_constraints(l.leaf_table));
        EXECUTE command;
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.copy_keys_of_inbox IS 'gives a new local partition the keys that its parent has left to its partitions';

CREATE FUNCTION sbp_internal.write_partition(l sbp_internal.layouts, target regclass, command text, quietly boolean) RETURNS bigint
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    pause text;
    resume text;
    written bigint;
BEGIN
    -- The callers add the routes, a batch at a time.
    SELECT string_agg(format('ALTER TABLE %s DISABLE TRIGGER %I', target, tgname), '; '),
           string_agg(format('ALTER TABLE %s ENABLE %s TRIGGER %I', target, CASE tgenabled WHEN 'A' THEN 'ALWAYS' END, tgname), '; ')
    INTO pause, resume
    FROM pg_trigger WHERE tgrelid = target AND tgenabled IN ('O', 'A') AND NOT tgisinternal AND (quietly OR tgfoid = 'route_row'::regproc);
    EXECUTE coalesce(pause, '');
    written := write(command, l.search_path);
    EXECUTE coalesce(resume, '');
    RETURN written;
END $$;
COMMENT ON FUNCTION sbp_internal.write_partition IS 'writes to a partition without the routing triggers; quietly, without the user''s too';

-- postgres_fdw sends rows one by one to a table that has a row trigger on INSERT, even a disabled one.
CREATE FUNCTION sbp_internal.create_twin(partition regclass) RETURNS regclass
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    twin text := format('%s.%I', schema_of(partition), free_name(partition, '_twin'));
BEGIN
    EXECUTE (
        SELECT format('CREATE FOREIGN TABLE %s (%s) SERVER %I OPTIONS (%s)', twin,
            (SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ')
             FROM pg_attribute WHERE attrelid = partition AND attnum > 0 AND NOT attisdropped AND attgenerated = ''),
            srvname, (SELECT string_agg(format('%I %L', option_name, option_value), ', ') FROM pg_options_to_table(ftoptions)))
        FROM pg_foreign_table JOIN pg_foreign_server s ON s.oid = ftserver WHERE ftrelid = partition);
    RETURN twin;
END $$;
COMMENT ON FUNCTION sbp_internal.create_twin IS 'a second foreign table, without triggers, for the remote table of a partition';

CREATE FUNCTION sbp_internal.copy_rows(l sbp_internal.layouts, source regclass, condition text, bin integer, quietly boolean) RETURNS bigint
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    target regclass := partition_of(l.leaf_table, bin);
    twin regclass;
    copied bigint;
BEGIN
    IF EXISTS (SELECT FROM pg_foreign_table WHERE ftrelid = target) AND (quietly OR NOT EXISTS (
        SELECT FROM pg_trigger WHERE tgrelid = target AND tgfoid <> 'route_row'::regproc AND tgtype & 4 <> 0))  -- on INSERT
    THEN
        twin := create_twin(target);
        target := twin;
    END IF;
    SELECT write_partition(l, target, format(
        'INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE SELECT %s FROM %s WHERE %s', target,
        string_agg(quote_ident(attname), ', ' ORDER BY attnum),
        string_agg(CASE attname WHEN l.bin_col THEN bin::text ELSE quote_ident(attname) END, ', ' ORDER BY attnum),
        source, condition), quietly)
    INTO copied FROM pg_attribute WHERE attrelid = l.leaf_table AND attnum > 0 AND NOT attisdropped AND attgenerated = '';
    PERFORM drop_table(twin) WHERE twin IS NOT NULL;
    IF copied <> count_rows(l, source, condition) THEN
        PERFORM rows_would_be_lost(l);
    END IF;
    RETURN copied;
END $$;
COMMENT ON FUNCTION sbp_internal.copy_rows IS 'copies rows into a bin, all of them or none; quietly, it fires none of the user''s triggers';

CREATE FUNCTION sbp_internal.count_rows(l sbp_internal.layouts, relation regclass, condition text) RETURNS bigint
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT * FROM read(format('SELECT pg_catalog.count(*) FROM %s WHERE %s', relation, condition), l.search_path) AS (count bigint)
$$;
COMMENT ON FUNCTION sbp_internal.count_rows IS 'counts some rows of a partition';

-- One local transaction. postgres_fdw commits the copy on the new shard before the local commit makes
-- it the partition, and the old remote table is dropped only after that. So a crash leaves one table
-- that holds the bin, and at most a spare one.
CREATE FUNCTION sbp_internal.replace_partition(l sbp_internal.layouts, bin integer, tablespace name, spare sbp_internal.spare_tables)
RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    previous regclass := (SELECT partition FROM partitions(l.leaf_table) WHERE bin = ANY (bin_ids));
    partition text;
BEGIN
    EXECUTE format('LOCK TABLE %s', l.leaf_table);
    PERFORM require_runnable(l);
    IF spare.server IS NOT NULL THEN
        PERFORM leave_keys_to_partitions(l);
    END IF;
    IF previous IS NOT NULL THEN
        PERFORM let_go(l, previous);
        EXECUTE format('ALTER TABLE %s RENAME TO %I', previous, free_name(previous, '_old'));
    END IF;
    IF spare.server IS NULL THEN
        PERFORM create_partition(l, bin, tablespace);
    ELSE
        partition := new_partition_name(l, bin);
        EXECUTE format('CREATE FOREIGN TABLE %s PARTITION OF %s FOR VALUES IN (%s) SERVER %I '
                       'OPTIONS (schema_name %L, table_name %L, batch_size ''500'', fetch_size ''2000'')',
                       partition, l.leaf_table, bin, spare.server, spare.schema_name, spare.table_name);
        PERFORM welcome(l, partition::regclass);
        DELETE FROM spare_tables WHERE (layout, table_name) = (l.name, spare.table_name);
    END IF;
    IF previous IS NOT NULL THEN
        PERFORM copy_rows(l, previous, 'true', bin, quietly => true);
        PERFORM drop_table(previous);
    END IF;
END $$;
COMMENT ON FUNCTION sbp_internal.replace_partition IS 'gives a bin a new partition, on a shard or local, with the rows of its old one';

CREATE FUNCTION sbp_internal.build_shard(l sbp_internal.layouts, task sbp_internal.tasks) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    spare spare_tables;
BEGIN
    SELECT * INTO STRICT spare FROM spare_tables WHERE (layout, table_name) = (l.name, task.leaf_ids[1]);
    PERFORM create_remote_table(l, task.to_bin, spare);
    IF (SELECT is_default FROM partitions(l.leaf_table) WHERE partition = partition_of(l.leaf_table, task.to_bin)) THEN
        PERFORM clear_default_partition(l, task.to_bin);
    END IF;
    PERFORM replace_partition(l, task.to_bin, NULL, spare);
    UPDATE bins SET server = NULL WHERE (layout, bin_id) = (l.name, task.to_bin);
END $$;
COMMENT ON FUNCTION sbp_internal.build_shard IS 'puts a bin in the remote table that was reserved for it';
