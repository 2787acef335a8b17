-- What must be true before a row is moved. These read only the system catalogs.

CREATE TYPE sbp_internal.problem AS (code text, problem text, hint text);
COMMENT ON TYPE sbp_internal.problem IS 'something that is wrong, its SQLSTATE by name, and the way out';

CREATE FUNCTION sbp_internal.missing_objects(l sbp_internal.layouts) RETURNS SETOF sbp_internal.problem
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT 'undefined_table', format('its %s was dropped', part), 'Drop the layout with sbp_drop_layout.'
    FROM (VALUES ('leaf table', l.leaf_table), ('tree', CASE WHEN l.two_tables THEN l.tree END)) tables (part, relation)
    WHERE relation IS NOT NULL AND owner_of(relation) IS NULL
    UNION ALL
    SELECT DISTINCT 'undefined_column', format('column "%s" of %s does not exist', column_name, relation),
           'Put the column back, give its new name to sbp_alter_layout, or drop the layout and create it again.'
    FROM (VALUES (l.tree, l.tree_id), (l.tree, l.tree_parent), (l.tree, l.options ->> 'cost_col'),
                 (l.leaf_table, l.leaf_id), (l.leaf_table, l.leaf_parent), (l.leaf_table, l.bin_col),
                 (l.leaf_table, nullif(l.weight_col, '*'))) columns (relation, column_name)
    WHERE column_name IS NOT NULL AND owner_of(relation) IS NOT NULL AND base_type(relation, column_name) IS NULL
$$;
COMMENT ON FUNCTION sbp_internal.missing_objects IS 'the tables and columns of a layout that are gone';

CREATE FUNCTION sbp_internal.shape_problems(l sbp_internal.layouts) RETURNS SETOF sbp_internal.problem
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT 'wrong_object_type', format('%s is not a table in its own right', l.leaf_table),
           'A layout needs a plain table, or one partitioned by list on its bin column.'
    FROM pg_class WHERE oid = l.leaf_table AND (relkind NOT IN ('r', 'p') OR relispartition)
    UNION ALL
    SELECT 'wrong_object_type', format('%s is temporary', oid::regclass), 'Use a permanent table.'
    FROM pg_class WHERE oid IN (l.leaf_table, l.tree) AND relpersistence = 't'
    UNION ALL
    SELECT 'wrong_object_type', format('%s is not partitioned by list on column "%s" alone', l.leaf_table, l.bin_col),
           'Use a plain table, convert one with sbp_convert_table, or set option bin_col.'
    FROM pg_partitioned_table, pg_attribute
    WHERE partrelid = l.leaf_table AND (attrelid, attname) = (partrelid, l.bin_col::name) AND (partstrat <> 'l' OR partattrs[0] <> attnum)
    UNION ALL
    SELECT 'wrong_object_type', format('partition %s is partitioned itself', partition), 'Give each bin one plain partition.'
    FROM partitions(l.leaf_table) WHERE is_partitioned(partition)
    UNION ALL
    SELECT 'invalid_parameter_value', format('column "%s" of %s cannot hold bins', attname, l.leaf_table),
           'Set option bin_col to an ordinary integer column that has no other use.'
    FROM pg_attribute
    WHERE (attrelid, attname) = (l.leaf_table, l.bin_col::name)
      AND (attgenerated <> '' OR attidentity <> '' OR l.bin_col IN (l.leaf_id, l.leaf_parent, l.weight_col))
    UNION ALL
    -- Routes match parents by hash, and moves pass keys in arrays.
    SELECT 'datatype_mismatch', format('layouts cannot match column "%s" of %s, of type %s, with the keys', attname, relation, t.oid::regtype),
           'Give keys and parents the same type, not an array, range or composite, with a deterministic collation.'
    FROM (VALUES (l.tree, l.tree_id, true), (l.tree, l.tree_parent, true), (l.leaf_table, l.leaf_parent, true),
                 (l.leaf_table, l.leaf_id, false)) columns (relation, column_name, names_nodes)
    JOIN pg_attribute ON (attrelid, attname) = (relation, column_name::name)
    JOIN pg_type t ON t.oid = base_type(relation, column_name)
    CROSS JOIN LATERAL (SELECT ARRAY[t.oid::regtype, base_type(l.tree, l.tree_id)]) types (pair)
    WHERE NOT is_scalar(t.oid)
       OR EXISTS (SELECT FROM pg_collation WHERE oid = attcollation AND NOT collisdeterministic)
       OR names_nodes AND NOT (pair[1] = pair[2] OR pair <@ '{int2,int4,int8}' OR pair <@ '{text,varchar}')
$$;
COMMENT ON FUNCTION sbp_internal.shape_problems IS 'why these tables and columns cannot make a layout';

CREATE FUNCTION sbp_internal.privilege_problems(l sbp_internal.layouts) RETURNS SETOF sbp_internal.problem
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    WITH owner AS (SELECT oid AS id, oid::regrole AS role, rolsuper OR rolbypassrls AS sees_all FROM pg_roles WHERE oid = owner_of(l.leaf_table)),
    tablespaces AS (
        SELECT unnest((settings(l.options)).tablespaces) UNION SELECT tablespace FROM bins WHERE layout = l.name AND tablespace IS NOT NULL)
    SELECT 'insufficient_privilege', format('role %s, which owns %s, lacks %s on %s', role, l.leaf_table, privilege, object),
           format('Runs act as that role: GRANT %s ON %s TO %s.', privilege, object, role)
    FROM owner, LATERAL (
        SELECT 'SELECT', l.tree::text
        WHERE NOT (SELECT bool_and(has_column_privilege(id, l.tree, c, 'SELECT'))
                   FROM unnest(ARRAY[l.tree_id, l.tree_parent, l.options ->> 'cost_col']) c)
        UNION SELECT p, l.leaf_table::text FROM unnest('{SELECT,UPDATE}'::text[]) p WHERE NOT has_table_privilege(id, l.leaf_table, p)
        UNION SELECT 'USAGE', 'SCHEMA ' || s FROM unnest(ARRAY[schema_of(l.tree), schema_of(l.leaf_table), $schema$@extschema@$schema$::regnamespace]) s
              WHERE NOT has_schema_privilege(id, s, 'USAGE')
        UNION SELECT 'CREATE', 'SCHEMA ' || schema_of(l.leaf_table)
              WHERE is_partitioned(l.leaf_table) AND NOT has_schema_privilege(id, schema_of(l.leaf_table), 'CREATE')
        UNION SELECT 'CREATE', 'TABLESPACE ' || quote_ident(spcname) FROM pg_tablespace t
              WHERE spcname IN (TABLE tablespaces) AND spcname <> tablespace_name(0) AND NOT has_tablespace_privilege(id, t.oid, 'CREATE')
    ) lacking (privilege, object)
    UNION ALL
    SELECT 'insufficient_privilege', format('row security hides rows of %s from role %s', c.oid::regclass, role),
           'A plan must see every row. Use NO FORCE ROW LEVEL SECURITY, or give the role BYPASSRLS.'
    FROM owner, pg_class c
    WHERE c.oid IN (l.leaf_table, l.tree) AND relrowsecurity AND NOT sees_all AND (relforcerowsecurity OR NOT pg_has_role(id, relowner, 'USAGE'))
    UNION ALL
    SELECT 'insufficient_privilege', format('partition %s is not owned by role %s', partition, role),
           format('ALTER TABLE %s OWNER TO %s.', partition, role)
    FROM owner, partitions(l.leaf_table) WHERE NOT pg_has_role(id, owner_of(partition), 'USAGE')
    UNION ALL
    SELECT 'undefined_object', format('tablespace "%s" does not exist', wanted), 'Create it, or name another with sbp_alter_layout or sbp_set_bin.'
    FROM tablespaces t (wanted) WHERE NOT EXISTS (SELECT FROM pg_tablespace WHERE spcname = wanted AND spcname <> 'pg_global')
    UNION ALL
    SELECT 'wrong_object_type', format('%s is not partitioned, so its bins cannot live apart', l.leaf_table), 'Convert it with sbp_convert_table.'
    WHERE NOT is_partitioned(l.leaf_table)
      AND (EXISTS (TABLE tablespaces) OR EXISTS (SELECT FROM servers(l)))
$$;
COMMENT ON FUNCTION sbp_internal.privilege_problems IS 'what the owner of the leaf table may not do or see, and places that bins cannot go';

CREATE FUNCTION sbp_internal.side_effects(l sbp_internal.layouts) RETURNS SETOF sbp_internal.problem
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    WITH parts AS (SELECT partition FROM partitions(l.leaf_table))
    -- To a partition's own foreign keys a move is a DELETE. To the table's it is an UPDATE of the bin,
    -- which is safe only if it cascades, and into another table.
    SELECT 'dependent_objects_still_exist',
           format('a move would break or cascade through foreign key "%s" of %s', conname, conrelid::regclass),
           format('Drop it, or have it reference %s itself with ON UPDATE CASCADE.', l.leaf_table)
    FROM pg_constraint, pg_attribute
    WHERE contype = 'f' AND conparentid = 0 AND (attrelid, attname) = (l.leaf_table, l.bin_col::name)
      AND (confrelid IN (TABLE parts)
           OR confrelid = l.leaf_table AND attnum = ANY (confkey) AND (confupdtype <> 'c' OR conrelid = l.leaf_table))
    UNION ALL
    SELECT 'object_not_in_prerequisite_state', format('a move would fire trigger "%s" of %s', tgname, tgrelid::regclass),
           'Moving a row between partitions deletes and inserts it. If the trigger is fit for that, set option "allow_triggers" to true.'
    FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid
    WHERE is_partitioned(l.leaf_table) AND tgrelid IN (TABLE parts UNION ALL SELECT l.leaf_table) AND NOT (settings(l.options)).allow_triggers
      AND NOT tgisinternal AND tgenabled IN ('O', 'A') AND pronamespace <> 'sbp_internal'::regnamespace
      AND NOT EXISTS (SELECT FROM pg_trigger parent WHERE parent.oid = t.tgparentid AND parent.tgenabled IN ('O', 'A'))
      AND tgtype & 1 <> 0 AND tgtype & (4 | 8) <> 0  -- FOR EACH ROW, and INSERT or DELETE
    UNION ALL
    SELECT 'object_not_in_prerequisite_state', format('rule "%s" would rewrite the moves of %s', rulename, l.leaf_table), 'Drop or disable the rule.'
    FROM pg_rewrite WHERE ev_class = l.leaf_table AND ev_type = '2' AND ev_enabled IN ('O', 'A')
$$;
COMMENT ON FUNCTION sbp_internal.side_effects IS 'what a move would do besides moving a row';

CREATE FUNCTION sbp_internal.obstacles(l sbp_internal.layouts) RETURNS SETOF sbp_internal.problem
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    -- Each group takes for granted that the one before found nothing.
    RETURN QUERY SELECT * FROM missing_objects(l);
    IF NOT FOUND THEN
        RETURN QUERY SELECT * FROM shape_problems(l);
        IF NOT FOUND THEN
            RETURN QUERY SELECT * FROM privilege_problems(l) UNION ALL SELECT * FROM side_effects(l) UNION ALL SELECT * FROM shard_obstacles(l);
        END IF;
    END IF;
EXCEPTION WHEN data_exception THEN
    -- One layout that was edited by hand must not take the status of the others with it.
    RETURN NEXT (SQLSTATE, SQLERRM, 'Mend the options with sbp_alter_layout.'::text);
END $$;
COMMENT ON FUNCTION sbp_internal.obstacles IS 'everything that keeps a layout from running';

CREATE FUNCTION sbp_internal.refuse(subject text, problems sbp_internal.problem[]) RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT fail((problems[1]).code,
                format('%s: %s%s', subject, (problems[1]).problem, ', and ' || nullif(cardinality(problems) - 1, 0) || ' more'),
                (SELECT string_agg(hint, E'\n' ORDER BY first)
                 FROM (SELECT hint, min(ordinality) AS first FROM unnest(problems) WITH ORDINALITY GROUP BY hint) hints),
                (SELECT string_agg(upper(left(problem, 1)) || substr(problem, 2) || '.', E'\n') FROM unnest(problems) WHERE cardinality(problems) > 1))
    WHERE cardinality(problems) > 0
$$;
COMMENT ON FUNCTION sbp_internal.refuse IS 'raises one error that lists all these problems, if there are any';

CREATE FUNCTION sbp_internal.require_runnable(l sbp_internal.layouts) RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT refuse(format('layout "%s" cannot run', l.name), ARRAY(SELECT o FROM obstacles(l) o))
$$;
COMMENT ON FUNCTION sbp_internal.require_runnable IS 'raises an error if a layout has obstacles';
