-- Keeps sbp_internal.routes a superset of the (parent, bin) pairs of a partitioned leaf table.
--
-- Triggers add a row's route in the transaction that writes the row, so any snapshot that sees the
-- row sees the route. The inbox is always read, so its rows need none. Routes name a row's own
-- parent only, and lookups descend the tree as it is, so moving a category changes nothing here.
--
-- The triggers are ENABLE ALWAYS on each partition but not on the table. A partition loses that mark
-- when it is detached or its triggers are disabled, even if that is undone, and lookups then read
-- every bin until a run has found the rows that were written meanwhile.

-- A session that first calls this while routes is empty would keep a plan that scans all of it.
CREATE FUNCTION sbp_internal.note_route(partition regclass, parent bigint, bin_code bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = sbp_internal, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    layout_name text := (SELECT name FROM layouts WHERE leaf_table = (SELECT pg_partition_ancestors(partition) OFFSET 1 LIMIT 1));
    -- Values beyond integer stand for NULL (above) and for columns that are gone (below).
    bin integer := CASE WHEN bin_code BETWEEN -2147483648 AND 2147483647 THEN bin_code END;
BEGIN
    IF layout_name IS NULL AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = partition AND tgfoid = 'route_row'::regproc) THEN
        PERFORM fail('serialization_failure', 'could not serialize access due to a layout that is newer than this transaction',
                     'Retry the transaction.');
    END IF;
    -- The trigger's columns were renamed. The write goes ahead, and routing is off until it is mended.
    IF bin_code < -2147483648 THEN
        UPDATE layouts SET routed = '{}' WHERE name = layout_name AND routed <> '{}';
        RETURN;
    END IF;
    -- The lock keeps prune_routes from deleting a route that this uncommitted row relies on.
    PERFORM FROM routes WHERE node = parent AND layout = layout_name AND bin_id IS NOT DISTINCT FROM bin LIMIT 1 FOR KEY SHARE;
    IF NOT FOUND AND layout_name IS NOT NULL THEN
        INSERT INTO routes VALUES (layout_name, parent, bin);
    END IF;
END $$;
COMMENT ON FUNCTION sbp_internal.note_route IS 'adds a route for any role that may write the table; only route_row calls it';
REVOKE ALL ON FUNCTION sbp_internal.note_route FROM PUBLIC;

CREATE FUNCTION sbp_internal.routes_hold(leaf_table regclass, routed regclass[]) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    RETURN is_partitioned(leaf_table) AND NOT EXISTS (
        SELECT FROM pg_inherits
        WHERE inhparent = leaf_table
          AND (inhrelid <> ALL (routed::oid[])
               OR (SELECT count(*) FROM pg_trigger
                   WHERE tgrelid = inhrelid AND tgfoid = 'route_row'::regproc AND tgenabled = 'A') < 2));
END $$;
COMMENT ON FUNCTION sbp_internal.routes_hold IS 'false if a partition was attached by hand, or its triggers were off: then every bin is read';

CREATE FUNCTION sbp_internal.triggers_watch(leaf_table regclass, parent_col text, bin_col text) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    RETURN (SELECT count(DISTINCT attnum) = 2 FROM pg_trigger t
            JOIN pg_depend ON (classid, objid, refclassid) = (t.tableoid, t.oid, 'pg_class'::regclass)
            JOIN pg_attribute ON (attrelid, attnum) = (leaf_table, refobjsubid) AND attname IN (parent_col::name, bin_col::name)
            WHERE tgrelid = leaf_table AND tgfoid = 'route_row'::regproc);
END $$;
COMMENT ON FUNCTION sbp_internal.triggers_watch IS 'false if another column has taken the name of one that the routing triggers watch';

CREATE FUNCTION sbp_internal.mark_triggers(partition regclass) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    trigger_name name;
BEGIN
    FOR trigger_name IN SELECT tgname FROM pg_trigger WHERE tgrelid = partition AND tgfoid = 'route_row'::regproc AND tgenabled <> 'A' LOOP
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', partition, trigger_name);
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.mark_triggers IS 'sets the mark that a partition keeps for as long as its routing triggers see every write';

CREATE FUNCTION sbp_internal.remove_routing(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    trigger_name name;
BEGIN
    FOR trigger_name IN SELECT tgname FROM pg_trigger WHERE tgrelid = l.leaf_table AND tgfoid = 'route_row'::regproc LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', trigger_name, l.leaf_table);
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.remove_routing IS 'drops a layout''s triggers';

CREATE FUNCTION sbp_internal.install_routing(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    trigger_name text;
    event text;
    condition text;
BEGIN
    -- Not UPDATE OF, which would miss a change that another trigger makes.
    FOR trigger_name, event, condition IN VALUES
        ('sbp_route_insert', 'INSERT', 'true'),
        ('sbp_route_update', 'UPDATE', format('(OLD.%1$I, OLD.%2$I) IS DISTINCT FROM (NEW.%1$I, NEW.%2$I)', l.leaf_parent, l.bin_col))
    LOOP
        EXECUTE format('CREATE OR REPLACE TRIGGER %I AFTER %s ON %s FOR EACH ROW WHEN (NEW.%I IS DISTINCT FROM -1 AND %s) '
                       'EXECUTE FUNCTION route_row(%L, %4$L)', trigger_name, event, l.leaf_table, l.bin_col, condition, l.leaf_parent);
        EXECUTE format('ALTER TABLE %s ENABLE TRIGGER %I', l.leaf_table, trigger_name);
        EXECUTE format('ALTER TRIGGER %I ON %s DEPENDS ON EXTENSION sbp', trigger_name, l.leaf_table);
        EXECUTE format('COMMENT ON TRIGGER %I ON %s IS %L', trigger_name, l.leaf_table, 'tells sbp which bins hold rows under each node');
    END LOOP;
    PERFORM mark_triggers(partition) FROM partitions(l.leaf_table);
    UPDATE layouts SET routed = '{}' WHERE name = l.name;
END $$;
COMMENT ON FUNCTION sbp_internal.install_routing IS 'makes a layout''s triggers; routing is off until refresh_routes';

CREATE FUNCTION sbp_internal.routes_of_rows(l sbp_internal.layouts, condition text DEFAULT 'true')
RETURNS TABLE (node bigint, bin_id integer)
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT * FROM read(format(
        'SELECT DISTINCT sbp_internal.key_hash(parent), bin::pg_catalog.int4
         FROM (SELECT DISTINCT %1$I, %2$I FROM %3$s
               WHERE (%2$I OPERATOR(pg_catalog.<>) -1 OR %2$I IS NULL) AND %1$I IS NOT NULL AND %4$s) pairs (parent, bin)',
        l.leaf_parent, l.bin_col, l.leaf_table, condition), l.search_path) AS (node bigint, bin_id integer)
$$;
COMMENT ON FUNCTION sbp_internal.routes_of_rows IS 'the routes that the table''s rows need';

-- These two need READ COMMITTED: each statement must see every writer that has finished before it.
CREATE FUNCTION sbp_internal.refresh_routes(l sbp_internal.layouts) RETURNS tid[]
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    covered regclass[] := ARRAY(SELECT partition FROM partitions(l.leaf_table));
    unused tid[];
BEGIN
    WITH needed AS MATERIALIZED (SELECT * FROM routes_of_rows(l)),
    known AS MATERIALIZED (SELECT ctid AS place, node, bin_id FROM routes WHERE layout = l.name),
    added AS (INSERT INTO routes SELECT l.name, * FROM (TABLE needed EXCEPT SELECT node, bin_id FROM known) missing)
    SELECT array_agg(place) INTO unused FROM known FULL JOIN needed USING (node, bin_id) WHERE needed.node IS NULL AND bin_id IS NOT NULL;
    UPDATE layouts SET routed = covered WHERE name = l.name AND routed <> covered;
    RETURN unused;
END $$;
COMMENT ON FUNCTION sbp_internal.refresh_routes IS 'adds the routes that are missing, and returns those that seem unused';

-- In a transaction of its own, because a shard's snapshot lasts for the whole of one.
CREATE FUNCTION sbp_internal.prune_routes(l sbp_internal.layouts, unused tid[]) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    bin_ids integer[];
BEGIN
    SELECT array_agg(ctid), array_agg(DISTINCT bin_id) INTO unused, bin_ids
    FROM (SELECT ctid, bin_id FROM routes WHERE ctid = ANY (unused) AND layout = l.name AND bin_id IS NOT NULL FOR UPDATE SKIP LOCKED) locked;
    -- Every writer that relied on one of these has committed by now, and later ones will wait.
    IF unused IS NOT NULL THEN
        DELETE FROM routes WHERE ctid = ANY (ARRAY(
            SELECT place FROM (SELECT ctid AS place, node, bin_id FROM routes WHERE ctid = ANY (unused)) locked
            FULL JOIN routes_of_rows(l, in_bins(l.bin_col, bin_ids)) needed USING (node, bin_id) WHERE needed.node IS NULL));
    END IF;
END $$;
COMMENT ON FUNCTION sbp_internal.prune_routes IS 'deletes those of some routes that no row needs';

CREATE FUNCTION sbp_internal.triggers_are_current(l sbp_internal.layouts) RETURNS boolean
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT triggers_watch(l.leaf_table, l.leaf_parent, l.bin_col) AND bool_and((
        SELECT count(*) = 2 FROM pg_trigger
        WHERE tgrelid = relation AND tgfoid = 'route_row'::regproc AND tgenabled = CASE relation WHEN l.leaf_table THEN 'O' ELSE 'A' END::"char"
          AND tgargs = convert_to(l.leaf_parent, getdatabaseencoding()) || decode('00', 'hex')
                    || convert_to(l.bin_col, getdatabaseencoding()) || decode('00', 'hex')))
    FROM (SELECT l.leaf_table UNION ALL SELECT partition FROM partitions(l.leaf_table)) relations (relation)
$$;
COMMENT ON FUNCTION sbp_internal.triggers_are_current IS 'whether the routing triggers are there, on, and name the layout''s columns';
