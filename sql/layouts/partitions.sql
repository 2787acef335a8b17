-- One partition for each bin. The system catalogs are the only record of which is which, so
-- partitions may be renamed, moved or made by hand.

CREATE FUNCTION sbp_internal.tablespace_name(tablespace oid) RETURNS name
LANGUAGE sql STABLE
RETURN (SELECT spcname FROM pg_tablespace t, pg_database d
        WHERE datname = current_database() AND t.oid = coalesce(nullif(tablespace, 0), dattablespace));
COMMENT ON FUNCTION sbp_internal.tablespace_name IS 'the name behind pg_class.reltablespace';

CREATE FUNCTION sbp_internal.partitions(leaf_table regclass)
RETURNS TABLE (partition regclass, bin_ids integer[], is_default boolean, tablespace name, server name)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT c.oid::regclass,
           ARRAY(SELECT number[1]::integer FROM regexp_matches(bound, '-?[0-9]+', 'g') number),
           bound = 'DEFAULT',
           CASE WHEN srvname IS NULL THEN sbp_internal.tablespace_name(c.reltablespace) END,
           srvname
    FROM pg_inherits
    JOIN pg_class c ON c.oid = inhrelid AND c.relispartition
    CROSS JOIN pg_get_expr(c.relpartbound, 0) bound
    LEFT JOIN pg_foreign_table ON ftrelid = c.oid
    LEFT JOIN pg_foreign_server s ON s.oid = ftserver
    WHERE inhparent = leaf_table;
END;
COMMENT ON FUNCTION sbp_internal.partitions IS 'the partitions of a table, their bins, and where they are';

CREATE FUNCTION sbp_internal.partition_of(leaf_table regclass, bin integer) RETURNS regclass
LANGUAGE sql STABLE
RETURN (SELECT partition FROM sbp_internal.partitions(leaf_table) WHERE bin = ANY (bin_ids) OR is_default ORDER BY is_default LIMIT 1);
COMMENT ON FUNCTION sbp_internal.partition_of IS 'the partition that takes the rows of a bin, if any does';

CREATE FUNCTION sbp_internal.put_in_tablespace(partition regclass, tablespace name) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    command text;
BEGIN
    FOR command IN
        SELECT format('ALTER %s %s SET TABLESPACE %I', CASE relkind WHEN 'i' THEN 'INDEX' ELSE 'TABLE' END, oid::regclass, tablespace)
        FROM pg_class
        WHERE oid = ANY (ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = partition) || partition::oid)
          AND tablespace_name(reltablespace) <> tablespace
        ORDER BY relkind DESC
    LOOP
        EXECUTE command;
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.put_in_tablespace IS 'moves a partition and its indexes, where they are not there yet';

CREATE FUNCTION sbp_internal.revoke_all(relation regclass) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    role_name text;
BEGIN
    FOR role_name IN
        SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM (SELECT relacl FROM pg_class WHERE oid = relation
              UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = relation AND NOT attisdropped) lists (list),
             aclexplode(list)
        WHERE grantee <> owner_of(relation)
    LOOP
        EXECUTE format('REVOKE ALL ON %s FROM %s CASCADE', relation, role_name);
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.revoke_all IS 'leaves a relation to its owner, so that a partition is no way around its parent''s grants and policies';

CREATE FUNCTION sbp_internal.new_partition_name(l sbp_internal.layouts, bin integer) RETURNS text
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT format('%s.%I', schema_of(l.leaf_table), free_name(l.leaf_table, CASE bin WHEN -1 THEN '_inbox' ELSE '_bin_' || bin END))
$$;
COMMENT ON FUNCTION sbp_internal.new_partition_name IS 'a name, with its schema, for the partition of a bin';

CREATE FUNCTION sbp_internal.welcome(l sbp_internal.layouts, partition regclass) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    PERFORM revoke_all(partition), mark_triggers(partition);
    IF EXISTS (SELECT FROM pg_class t, pg_class p
               WHERE t.oid = l.leaf_table AND t.relreplident = 'f' AND p.oid = partition AND p.relkind = 'r') THEN
        EXECUTE format('ALTER TABLE %s REPLICA IDENTITY FULL', partition);
    END IF;
    UPDATE layouts SET routed = routed || partition WHERE name = l.name;
END $$;
COMMENT ON FUNCTION sbp_internal.welcome IS 'finishes a new partition whose rows, if it has any, are in routes';

-- CREATE TABLE ... PARTITION OF locks the parent for a moment. ATTACH PARTITION would not, but a
-- transaction that is under way might then never see the new partition, and miss rows that move there.
CREATE FUNCTION sbp_internal.create_partition(l sbp_internal.layouts, bin integer, tablespace name) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    partition text := new_partition_name(l, bin);
BEGIN
    -- A partitioned table has no storage parameters to hand down, so they come from the inbox.
    EXECUTE format('CREATE TABLE %s PARTITION OF %s FOR VALUES IN (%s) %s %s', partition, l.leaf_table, bin, (
                       SELECT 'WITH (' || string_agg(format('%I = %L', option_name, option_value), ', ') || ')'
                       FROM pg_class, pg_options_to_table(reloptions) WHERE oid = (SELECT partition_of(l.leaf_table, -1))),
                   'TABLESPACE ' || quote_ident(tablespace));
    PERFORM copy_keys_of_inbox(l, partition::regclass);
    PERFORM put_in_tablespace(partition::regclass, tablespace_name(reltablespace)) FROM pg_class WHERE oid = partition::regclass;
    PERFORM welcome(l, partition::regclass);
END $$;
COMMENT ON FUNCTION sbp_internal.create_partition IS 'makes the local partition of a bin';

CREATE FUNCTION sbp_internal.choose_homes(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    s record := settings(l.options);
    places name[] := s.tablespaces || s.servers;
    loads numeric[] := array_fill(0, ARRAY[cardinality(places)]);
    counts integer[] := loads;
    bin record;
    place integer;
BEGIN
    -- First the bins that have a place, to weigh the places; then the others, heaviest first.
    FOR bin IN
        SELECT b.bin_id, b.weight + coalesce(incoming.weight, 0) AS weight, home.tablespace, home.server,
               coalesce(home.tablespace, home.server) IS NULL AS is_new
        FROM bins b
        LEFT JOIN (SELECT to_bin, sum(weight) AS weight FROM tasks WHERE layout = l.name GROUP BY to_bin) incoming ON to_bin = b.bin_id
        LEFT JOIN partitions(l.leaf_table) p ON b.bin_id = ANY (p.bin_ids)
        CROSS JOIN LATERAL (SELECT CASE WHEN b.server IS NULL THEN coalesce(b.tablespace, p.tablespace) END,
                                   CASE WHEN b.tablespace IS NULL THEN coalesce(b.server, p.server) END) home (tablespace, server)
        WHERE b.layout = l.name AND b.bin_id >= 0 AND (p.partition IS NOT NULL OR to_bin IS NOT NULL) AND cardinality(places) > 0
        ORDER BY is_new, weight DESC, b.bin_id
    LOOP
        IF bin.is_new THEN
            SELECT n INTO place FROM generate_subscripts(places, 1) n ORDER BY loads[n], counts[n], n LIMIT 1;
            UPDATE bins SET tablespace = CASE WHEN place <= cardinality(s.tablespaces) THEN places[place] END,
                            server = CASE WHEN place > cardinality(s.tablespaces) THEN places[place] END
            WHERE (layout, bin_id) = (l.name, bin.bin_id);
        ELSE
            place := coalesce(array_position(s.tablespaces, bin.tablespace),
                              cardinality(s.tablespaces) + array_position(s.servers, bin.server));
        END IF;
        CONTINUE WHEN place IS NULL;
        loads[place] := loads[place] + bin.weight;
        counts[place] := counts[place] + 1;
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.choose_homes IS 'gives each bin that is about to be opened the least loaded tablespace or server';

CREATE FUNCTION sbp_internal.clear_default_partition(l sbp_internal.layouts, bin integer) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    PERFORM require_no_side_effects(l);
    -- Most of them before the lock, and under it those that came meanwhile.
    IF rebin(l, 'true', bin, -1) > 0 THEN
        UPDATE tasks SET from_bin = -1 WHERE layout = l.name AND from_bin = bin;
    END IF;
    EXECUTE format('LOCK TABLE ONLY %s', l.leaf_table);
    PERFORM rebin(l, 'true', bin, -1);
END $$;
COMMENT ON FUNCTION sbp_internal.clear_default_partition IS 'sends to the inbox the rows that keep a bin from getting a partition';

CREATE FUNCTION sbp_internal.house_bin(l sbp_internal.layouts, bin integer) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    wish bins;
    home record;
BEGIN
    SELECT * INTO wish FROM bins WHERE (layout, bin_id) = (l.name, bin);
    SELECT * INTO home FROM partitions(l.leaf_table) WHERE partition = (SELECT partition_of(l.leaf_table, bin));
    IF wish.server IS DISTINCT FROM home.server AND wish.server IS NOT NULL THEN
        PERFORM reserve_remote_table(l, bin, wish.server);
        RETURN;
    END IF;
    IF home.is_default AND bin >= 0 THEN
        PERFORM clear_default_partition(l, bin);
    END IF;
    IF home.partition IS NULL OR (home.is_default AND bin >= 0) THEN
        PERFORM create_partition(l, bin, wish.tablespace);
    ELSIF home.server IS NULL THEN
        PERFORM put_in_tablespace(home.partition, coalesce(wish.tablespace, home.tablespace));
    ELSIF wish.tablespace IS NOT NULL THEN
        PERFORM replace_partition(l, bin, wish.tablespace, NULL);
    END IF;
    UPDATE bins SET tablespace = NULL, server = NULL WHERE (layout, bin_id) = (l.name, bin);
END $$;
COMMENT ON FUNCTION sbp_internal.house_bin IS 'gives a bin a partition in the place that it should be';

CREATE FUNCTION sbp_internal.let_go(l sbp_internal.layouts, old regclass) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    INSERT INTO spare_tables SELECT l.name, server, schema_name, table_name FROM shards(l.leaf_table) WHERE partition = old;
    EXECUTE format('ALTER TABLE %s DETACH PARTITION %s', l.leaf_table, old);
    UPDATE layouts SET routed = array_remove(routed, old) WHERE name = l.name;
END $$;
COMMENT ON FUNCTION sbp_internal.let_go IS 'detaches a partition that this transaction will drop; a later one drops its remote table';

CREATE FUNCTION sbp_internal.drop_table(old regclass) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    EXECUTE (SELECT format('DROP %s TABLE %s', CASE relkind WHEN 'f' THEN 'FOREIGN' END, old) FROM pg_class WHERE oid = old);
END $$;
COMMENT ON FUNCTION sbp_internal.drop_table IS 'drops a local or a foreign table';

CREATE FUNCTION sbp_internal.retire_bin(l sbp_internal.layouts, bin integer) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    old regclass := (SELECT partition FROM partitions(l.leaf_table) WHERE bin_ids = ARRAY[bin]);
BEGIN
    EXECUTE format('LOCK TABLE %s', l.leaf_table);
    IF NOT EXISTS (SELECT FROM read(format('SELECT true FROM %s LIMIT 1', old), l.search_path) AS (any_row boolean)) THEN
        RAISE NOTICE 'layout "%": dropping %, which is drained', l.name, old;
        PERFORM let_go(l, old);
        PERFORM drop_table(old);
    END IF;
END $$;
COMMENT ON FUNCTION sbp_internal.retire_bin IS 'drops the partition of a drained bin, if it is empty';

CREATE FUNCTION sbp_internal.stray_indexes(partition regclass) RETURNS SETOF regclass
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT i.oid::regclass FROM pg_index JOIN pg_class i ON i.oid = indexrelid JOIN pg_class t ON t.oid = indrelid
    WHERE indrelid = partition AND i.reltablespace <> t.reltablespace;
END;
COMMENT ON FUNCTION sbp_internal.stray_indexes IS 'the indexes that are not in their partition''s tablespace';
