-- sbp_convert_table: a new partitioned table takes over a plain table's name and definition, and the
-- old table becomes its first partition.

CREATE FUNCTION sbp_internal.conversion_obstacles(old regclass, bin_col text) RETURNS SETOF sbp_internal.problem
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    WITH bin AS (SELECT * FROM pg_attribute WHERE attrelid = old AND attname = bin_col::name)
    SELECT 'dependent_objects_still_exist', format('foreign key "%s" of %s points at it', conname, conrelid::regclass),
           'Drop those foreign keys. Afterwards they can reference the key and the bin column together, with ON UPDATE CASCADE.'
    FROM pg_constraint WHERE contype = 'f' AND confrelid = old AND conparentid = 0
    UNION ALL
    SELECT 'dependent_objects_still_exist', format('%s %s would hold only within one bin',
                                                   CASE WHEN indisexclusion THEN 'exclusion constraint' ELSE 'unique index' END, indexrelid::regclass),
           'Drop those constraints and unique indexes, or replace them with plain indexes.'
    FROM pg_index
    WHERE indrelid = old AND (indisexclusion OR indisunique AND NOT indisprimary
                              AND NOT EXISTS (SELECT FROM bin WHERE attnum = ANY (indkey[:indnkeyatts - 1])))
    UNION ALL
    -- What refers to the table or to its row type by OID would follow the old table into the inbox.
    SELECT DISTINCT 'dependent_objects_still_exist',
           format('%s depends on it', CASE WHEN rule.rulename = '_RETURN' THEN pg_describe_object('pg_class'::regclass, rule.ev_class, 0)
                                           ELSE pg_describe_object(d.classid, d.objid, d.objsubid) END),
           'Drop what depends on the table, and create it again afterwards.'
    FROM pg_class c JOIN pg_type t ON t.oid = c.reltype
    JOIN pg_depend d ON (d.refclassid, d.refobjid) IN (('pg_class'::regclass, c.oid), ('pg_type'::regclass, t.oid), ('pg_type'::regclass, t.typarray))
    LEFT JOIN pg_rewrite rule ON (d.classid, d.objid) = ('pg_rewrite'::regclass, rule.oid)
    WHERE c.oid = old AND (d.deptype = 'n' OR rule.oid IS NOT NULL) AND d.classid <> 'pg_constraint'::regclass
      AND NOT EXISTS (SELECT FROM pg_depend own WHERE (own.classid, own.objid, own.refobjid) = (d.classid, d.objid, c.oid)
                                                  AND own.deptype IN ('a', 'i') AND rule.oid IS NULL)
      AND NOT (d.classid = 'pg_class'::regclass AND d.objid = c.oid)
    UNION ALL
    SELECT 'dependent_objects_still_exist', format('publication "%s" includes it', pubname),
           'Take the table out of those publications, and add it again afterwards with publish_via_partition_root.'
    FROM pg_publication_tables, pg_class c, pg_namespace n
    WHERE c.oid = old AND n.oid = c.relnamespace AND (schemaname, tablename) = (nspname, relname)
    UNION ALL
    SELECT 'dependent_objects_still_exist', 'a subscription writes to it', 'Convert the table before subscribing.'
    WHERE EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = old)
    UNION ALL
    SELECT 'dependent_objects_still_exist', 'it belongs to an extension', 'Copy its rows to a table of your own.'
    FROM pg_depend WHERE (classid, objid, deptype) = ('pg_class'::regclass, old, 'e')
    UNION ALL
    SELECT 'feature_not_supported', format('constraint "%s" is %s', conname, CASE contype WHEN 'f' THEN 'NOT VALID' ELSE 'NO INHERIT' END),
           'Validate those foreign keys, and create those checks again without NO INHERIT.'
    FROM pg_constraint WHERE conrelid = old AND (contype = 'f' AND NOT convalidated OR contype IN ('c', 'n') AND connoinherit)
    UNION ALL
    SELECT 'feature_not_supported', format('row trigger "%s" has transition tables', tgname), 'Make those triggers FOR EACH STATEMENT.'
    FROM pg_trigger WHERE tgrelid = old AND tgtype & 1 <> 0 AND coalesce(tgoldtable, tgnewtable) IS NOT NULL
    UNION ALL
    SELECT 'datatype_mismatch', format('column "%s" is not an ordinary integer column', attname), 'Pass another name as bin_col.'
    FROM bin WHERE base_type(old, bin_col) <> ALL ('{int2,int4,int8}'::regtype[]) OR attgenerated <> '' OR attidentity <> '' OR attnum < 0
$$;
COMMENT ON FUNCTION sbp_internal.conversion_obstacles IS 'what a partitioned table could not take over from a plain one';

CREATE FUNCTION sbp_internal.grants(relation regclass) RETURNS SETOF text
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT format('REVOKE ALL ON %s FROM %s', relation, relowner::regrole) FROM pg_class WHERE oid = relation AND relacl IS NOT NULL
    UNION ALL
    SELECT format('GRANT %s %s ON %s TO %s %s', privilege_type, columns, relation,
                  CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END)
    FROM (SELECT relacl, NULL FROM pg_class WHERE oid = relation
          UNION ALL SELECT attacl, format('(%I)', attname) FROM pg_attribute WHERE attrelid = relation AND NOT attisdropped) lists (list, columns),
         aclexplode(list)
$$;
COMMENT ON FUNCTION sbp_internal.grants IS 'commands that give a relation of this name these privileges';

-- They are written while the old table still has its name, so they apply to whichever table has it next.
CREATE FUNCTION sbp_internal.definition(old regclass, bin_col text) RETURNS text[]
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    WITH commands (command, object, comment) AS (
        SELECT format('ALTER TABLE %s ADD CONSTRAINT %I %s', old, conname, CASE
                   WHEN contype = 'p' AND NOT EXISTS (SELECT FROM pg_attribute WHERE (attrelid, attname) = (old, bin_col::name) AND attnum = ANY (conkey))
                   THEN overlay(def PLACING format(', %I', bin_col) FROM length(substring(def, '^(?:"[^"]*"|[^")])*')) + 1 FOR 0)
                   ELSE def END),
               format('CONSTRAINT %I ON %s', conname, old), obj_description(oid, 'pg_constraint')
        FROM pg_constraint, pg_get_constraintdef(oid) def WHERE conrelid = old AND contype IN ('p', 'u', 'c', 'f')
        UNION ALL
        SELECT pg_get_indexdef(indexrelid), format('INDEX %s', indexrelid::regclass), obj_description(indexrelid, 'pg_class')
        FROM pg_index WHERE indrelid = old AND indisvalid AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid AND conrelid = old)
        UNION ALL
        SELECT pg_get_triggerdef(oid) || CASE tgenabled WHEN 'O' THEN '' ELSE format('; ALTER TABLE %s %s TRIGGER %I', old,
                   CASE tgenabled WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' ELSE 'ENABLE ALWAYS' END, tgname) END,
               format('TRIGGER %I ON %s', tgname, old), obj_description(oid, 'pg_trigger')
        FROM pg_trigger WHERE tgrelid = old AND NOT tgisinternal
        UNION ALL
        SELECT format('CREATE POLICY %I ON %s AS %s FOR %s TO %s %s %s', polname, old,
                      CASE WHEN polpermissive THEN 'PERMISSIVE' ELSE 'RESTRICTIVE' END,
                      CASE polcmd WHEN 'r' THEN 'SELECT' WHEN 'a' THEN 'INSERT' WHEN 'w' THEN 'UPDATE' WHEN 'd' THEN 'DELETE' ELSE 'ALL' END,
                      (SELECT string_agg(CASE role WHEN 0 THEN 'PUBLIC' ELSE role::regrole::text END, ', ') FROM unnest(polroles) role),
                      'USING (' || pg_get_expr(polqual, old) || ')', 'WITH CHECK (' || pg_get_expr(polwithcheck, old) || ')'),
               format('POLICY %I ON %s', polname, old), obj_description(oid, 'pg_policy')
        FROM pg_policy WHERE polrelid = old
        UNION ALL
        SELECT format('ALTER TABLE %s ALTER %I SET STATISTICS %s', old, attname, attstattarget), NULL, NULL
        FROM pg_attribute WHERE attrelid = old AND attnum > 0 AND NOT attisdropped AND attstattarget >= 0
        UNION ALL
        SELECT format('ALTER TABLE %s ALTER %I SET (%I = %L)', old, attname, option_name, option_value), NULL, NULL
        FROM pg_attribute, pg_options_to_table(attoptions) WHERE attrelid = old AND NOT attisdropped AND option_name ~ '^n_distinct'
        UNION ALL
        SELECT format('ALTER TABLE %s %s ROW LEVEL SECURITY, %s ROW LEVEL SECURITY, REPLICA IDENTITY %s', old,
                      CASE WHEN relrowsecurity THEN 'ENABLE' ELSE 'DISABLE' END, CASE WHEN relforcerowsecurity THEN 'FORCE' ELSE 'NO FORCE' END,
                      CASE relreplident WHEN 'f' THEN 'FULL' WHEN 'n' THEN 'NOTHING' ELSE 'DEFAULT' END),
               format('TABLE %s', old), obj_description(oid, 'pg_class')
        FROM pg_class WHERE oid = old)
    SELECT ARRAY(SELECT command || CASE WHEN comment IS NULL THEN '' ELSE format('; COMMENT ON %s IS %L', object, comment) END FROM commands)
$$;
COMMENT ON FUNCTION sbp_internal.definition IS 'commands for a table''s constraints, indexes, triggers, policies and comments';

CREATE FUNCTION sbp_internal.hand_over_sequences(old regclass, new regclass) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    s record;
    position record;
    command text;
BEGIN
    FOR s IN
        SELECT seqrelid::regclass::text AS name, attname, attidentity, pg_sequence.*, ARRAY(SELECT grants(seqrelid)) AS grants,
               obj_description(seqrelid, 'pg_class') AS comment
        FROM pg_depend JOIN pg_sequence ON seqrelid = objid JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
        WHERE classid = 'pg_class'::regclass AND refclassid = classid AND refobjid = old AND deptype IN ('a', 'i')
    LOOP
        IF s.attidentity = '' THEN
            EXECUTE format('ALTER SEQUENCE %s OWNED BY %s.%I', s.name, new, s.attname);
            CONTINUE;
        END IF;
        -- An identity's sequence cannot change tables, so it is made again. The first ALTER stops nextval.
        EXECUTE format('ALTER SEQUENCE %s CACHE %s', s.name, s.seqcache);
        EXECUTE format('SELECT last_value, is_called FROM %s', s.name) INTO position;
        EXECUTE format('ALTER TABLE %s ALTER %I DROP IDENTITY', old, s.attname);
        EXECUTE format('ALTER TABLE %s ALTER %I ADD GENERATED %s AS IDENTITY '
                       '(SEQUENCE NAME %s START %s INCREMENT %s MINVALUE %s MAXVALUE %s CACHE %s %s)',
                       new, s.attname, CASE s.attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END, s.name, s.seqstart,
                       s.seqincrement, s.seqmin, s.seqmax, s.seqcache, CASE WHEN s.seqcycle THEN 'CYCLE' END);
        PERFORM setval(s.name::regclass, position.last_value, position.is_called), revoke_all(s.name::regclass);
        FOREACH command IN ARRAY s.grants || format('COMMENT ON SEQUENCE %s IS %L', s.name, s.comment) LOOP
            EXECUTE command;
        END LOOP;
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.hand_over_sequences IS 'moves the sequences of serial and identity columns to another table';

CREATE FUNCTION sbp_internal.make_way(old regclass) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    index regclass;
    command text;
BEGIN
    FOR command IN
        SELECT format('DROP TRIGGER %I ON %s', tgname, old) FROM pg_trigger WHERE tgrelid = old AND NOT tgisinternal
        UNION ALL SELECT format('DROP POLICY %I ON %s', polname, old) FROM pg_policy WHERE polrelid = old
        UNION ALL SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', old, conname) FROM pg_constraint WHERE conrelid = old AND contype = 'p'
        UNION ALL SELECT format('ALTER TABLE %s REPLICA IDENTITY DEFAULT', old) FROM pg_class WHERE oid = old AND relreplident = 'i'
        UNION ALL SELECT format('ALTER TABLE %s DISABLE ROW LEVEL SECURITY, NO FORCE ROW LEVEL SECURITY', old)
    LOOP
        EXECUTE command;
    END LOOP;
    FOR index IN SELECT indexrelid FROM pg_index WHERE indrelid = old LOOP
        EXECUTE format('ALTER INDEX %s RENAME TO %I', index, free_name(index, '_inbox'));
    END LOOP;
    PERFORM revoke_all(old);
    EXECUTE format('ALTER TABLE %s RENAME TO %I', old, free_name(old, '_inbox'));
END $$;
COMMENT ON FUNCTION sbp_internal.make_way IS 'frees a table''s names, and takes from it what its new parent will provide';

CREATE FUNCTION sbp_internal.redirect_others_layouts(inbox regclass) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = sbp_internal, pg_temp AS $$
    UPDATE layouts SET tree = inhparent FROM pg_inherits
    WHERE tree = inbox AND two_tables AND inhrelid = inbox AND pg_has_role(session_user, owner_of(inbox), 'MEMBER')
$$;
COMMENT ON FUNCTION sbp_internal.redirect_others_layouts IS 'keeps the layouts of other roles on a tree that its owner has just converted';

CREATE FUNCTION sbp_internal.convert(old regclass, bin_col text) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp SET default_tablespace = '' AS $$
DECLARE
    full_name text := old;
    was record;
    bound text := 'FOR VALUES IN (-1)';
    commands text[];
    command text;
    layout_name text;
BEGIN
    SELECT relrowsecurity, relforcerowsecurity, (SELECT spcname FROM pg_tablespace WHERE oid = reltablespace) AS tablespace,
           EXISTS (SELECT FROM pg_index WHERE indrelid = old AND indisprimary) AS keyed
    INTO was FROM pg_class WHERE oid = old;
    IF base_type(old, bin_col) IS NULL THEN
        EXECUTE format('ALTER TABLE %s ADD %I integer NOT NULL DEFAULT -1', old, bin_col);
    END IF;
    EXECUTE format('ALTER TABLE %s ALTER %I SET DEFAULT -1', old, bin_col);
    commands := definition(old, bin_col) || ARRAY(SELECT grants(old));
    PERFORM make_way(old);
    -- The primary key allows no NULL, and -1 means the same. No trigger is there to see this.
    EXECUTE format('UPDATE %1$s SET %2$I = -1 WHERE %2$I IS NULL', old, bin_col);
    EXECUTE format('ALTER TABLE %s ALTER %I SET NOT NULL', old, bin_col);
    -- Rows that have bins keep them, and wait in a default partition for the first run.
    EXECUTE format('SELECT coalesce((SELECT ''DEFAULT'' FROM %s WHERE %I <> -1 LIMIT 1), $1)', old, bin_col) INTO bound USING bound;

    EXECUTE format('CREATE TABLE %s (LIKE %s INCLUDING ALL EXCLUDING CONSTRAINTS EXCLUDING INDEXES EXCLUDING IDENTITY) '
                   'PARTITION BY LIST (%I) %s', full_name, old, bin_col, 'TABLESPACE ' || quote_ident(was.tablespace));
    PERFORM revoke_all(full_name::regclass), hand_over_sequences(old, full_name::regclass);
    FOREACH command IN ARRAY commands LOOP
        EXECUTE command;
    END LOOP;
    EXECUTE format('ALTER TABLE %s ATTACH PARTITION %s %s', full_name, old, bound);
    PERFORM put_in_tablespace(old, was.tablespace);

    UPDATE layouts SET tree = full_name::regclass WHERE tree = old;
    PERFORM redirect_others_layouts(old);
    UPDATE layouts SET leaf_table = full_name::regclass WHERE leaf_table = old RETURNING name INTO layout_name;
    IF layout_name IS NOT NULL THEN
        PERFORM validate(layout_name);
    END IF;
    IF was.keyed THEN
        RAISE NOTICE 'the primary key of % now includes column "%"', full_name, bin_col USING
            DETAIL = 'PostgreSQL keeps the old key unique within each bin only, and ON CONFLICT must name the bin column too.',
            HINT = 'Take keys from a sequence or a uuid. sbp_check finds duplicates, and sbp_maintain refuses to run on them.';
    END IF;
END $$;
COMMENT ON FUNCTION sbp_internal.convert IS 'sbp_convert_table, once nothing stands in its way';

CREATE FUNCTION sbp_convert_table(leaf_table regclass, bin_col text DEFAULT 'bin_id') RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    old ALIAS FOR leaf_table;
    subject text := format('cannot convert table %s', old);
    owner regrole := owner_of(old);
    lend boolean;
BEGIN
    PERFORM require_owner(old);
    IF coalesce(bin_col, '') = '' THEN
        PERFORM fail('invalid_parameter_value', 'bin_col must be a column name', 'Leave it out to use "bin_id".');
    END IF;
    PERFORM fail('wrong_object_type', subject || CASE relkind WHEN 'p' THEN ': it is partitioned already' ELSE ': it is not a plain table' END,
                 'Pass a permanent, untyped table that has no parent and no children.')
    FROM pg_class WHERE oid = old AND (relkind <> 'r' OR relpersistence = 't' OR reloftype <> 0
                                       OR EXISTS (SELECT FROM pg_inherits WHERE old IN (inhrelid, inhparent)));
    EXECUTE format('LOCK TABLE %s', old);
    PERFORM idle_layout(name) FROM layouts l WHERE l.leaf_table = old;
    PERFORM refuse(subject, ARRAY(SELECT o FROM conversion_obstacles(old, bin_col) o));

    -- The work is done as the owner, because it evaluates the owner's expressions. A caller who may
    -- create in the schema lends that right for the duration.
    lend := NOT has_schema_privilege(owner, schema_of(old), 'CREATE') AND has_schema_privilege(schema_of(old), 'CREATE WITH GRANT OPTION');
    IF lend THEN
        EXECUTE format('GRANT CREATE ON SCHEMA %s TO %s', schema_of(old), owner);
    END IF;
    PERFORM as_owner(old, format('SELECT sbp_internal.convert(%L::regclass, %L::text)::text', old::oid, bin_col));
    IF lend THEN
        EXECUTE format('REVOKE CREATE ON SCHEMA %s FROM %s', schema_of(old), owner);
    END IF;
END $$;
COMMENT ON FUNCTION sbp_convert_table IS 'makes a plain table partitioned by bin, with the old table as its inbox; copies no rows';
