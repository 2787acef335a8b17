-- Building and running SQL over the user's tables. What is built names every type, function and
-- operator in full, because it runs on the layout's search path.

CREATE FUNCTION sbp_internal.fail(code text, message text, hint text, detail text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    IF detail <> '' THEN
        RAISE USING ERRCODE = code, MESSAGE = message, DETAIL = detail, HINT = hint;
    END IF;
    RAISE USING ERRCODE = code, MESSAGE = message, HINT = hint;
END $$;
COMMENT ON FUNCTION sbp_internal.fail IS 'raises an error';

CREATE FUNCTION sbp_internal.read(query text, path text, every_row boolean DEFAULT true) RETURNS SETOF record
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp SET row_security = on AS $$
BEGIN
    PERFORM set_config('row_security', (NOT every_row)::text, true), set_config('search_path', path, true);
    RETURN QUERY EXECUTE query;
END $$;
COMMENT ON FUNCTION sbp_internal.read IS 'runs a query; with every_row, it fails where row security would hide any';

CREATE FUNCTION sbp_internal.write(command text, path text) RETURNS bigint
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    affected bigint;
BEGIN
    PERFORM set_config('search_path', path, true);
    EXECUTE command;
    GET DIAGNOSTICS affected = ROW_COUNT;
    RETURN affected;
END $$;
COMMENT ON FUNCTION sbp_internal.write IS 'runs a command that may fire the user''s triggers, and counts its rows';

CREATE FUNCTION sbp_internal.base_type(relation regclass, column_name text) RETURNS regtype
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    type_id oid := (SELECT atttypid FROM pg_attribute WHERE attrelid = relation AND attname = column_name::name);
    base_id oid;
BEGIN
    LOOP
        SELECT typbasetype INTO base_id FROM pg_type WHERE oid = type_id;
        EXIT WHEN coalesce(base_id, 0) = 0;
        type_id := base_id;
    END LOOP;
    RETURN type_id;
END $$;
COMMENT ON FUNCTION sbp_internal.base_type IS 'a column''s type without its domains, or NULL if there is no such column';

-- Reading a value of any other type could run the checks of a domain inside it.
CREATE FUNCTION sbp_internal.is_scalar(of_type regtype) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM pg_type WHERE oid = of_type AND typtype IN ('b', 'e') AND typarray <> 0);
END $$;
COMMENT ON FUNCTION sbp_internal.is_scalar IS 'whether a type can be the key of a layout: it is no array, range or composite';

CREATE FUNCTION sbp_internal.required_type(relation regclass, column_name text) RETURNS regtype
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    of_type regtype := base_type(relation, column_name);
BEGIN
    IF of_type IS NULL THEN
        PERFORM fail('undefined_column', format('column "%s" of relation %s does not exist', column_name, relation),
                     'Give the layout its new name with sbp_alter_layout, or drop the layout.');
    ELSIF NOT is_scalar(of_type) THEN
        PERFORM fail('datatype_mismatch', format('layouts cannot use column "%s" of %s, of type %s', column_name, relation, of_type),
                     'Use a type that is no array, range or composite.');
    END IF;
    RETURN of_type;
END $$;
COMMENT ON FUNCTION sbp_internal.required_type IS 'base_type of a key, parent or bin column, or an error';

CREATE FUNCTION sbp_internal.array_literal(keys text[], of_type regtype) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    largest bigint := CASE of_type WHEN 'int2'::regtype THEN 32767 WHEN 'int4'::regtype THEN 2147483647 END;
BEGIN
    -- Keys may come from a wider column, and then some cannot be in this one.
    IF largest IS NOT NULL THEN
        keys := ARRAY(SELECT key FROM unnest(keys::numeric[]) key WHERE key BETWEEN -largest - 1 AND largest);
    END IF;
    RETURN (SELECT format('%L::%s.%I[]', keys, typnamespace::regnamespace, typname) FROM pg_type WHERE oid = of_type);
END $$;
COMMENT ON FUNCTION sbp_internal.array_literal IS 'keys as a constant array of a type';

CREATE FUNCTION sbp_internal.is_any(relation regclass, column_name text, keys text[]) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    of_type regtype := required_type(relation, column_name);
    equals text := 'pg_catalog.=';
BEGIN
    -- A type from an extension, such as citext, brings its own equality.
    IF of_type::oid >= 16384 THEN
        SELECT coalesce(min(format('%s.%s', o.oprnamespace::regnamespace, o.oprname)), equals) INTO equals
        FROM pg_opclass c
        JOIN pg_am ON pg_am.oid = c.opcmethod AND amname = 'btree'
        JOIN pg_amop ON (amopfamily, amoplefttype, amoprighttype, amopstrategy) = (c.opcfamily, c.opcintype, c.opcintype, 3)
        JOIN pg_operator o ON o.oid = amopopr
        WHERE c.opcintype = of_type AND c.opcdefault;
    END IF;
    RETURN format('%I OPERATOR(%s) ANY (%s)', column_name, equals, array_literal(keys, of_type));
END $$;
COMMENT ON FUNCTION sbp_internal.is_any IS 'a condition that a column is one of some keys; a constant, so that it prunes and reaches shards';

CREATE FUNCTION sbp_internal.in_bins(bin_col text, bin_ids integer[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN format('(%I OPERATOR(pg_catalog.=) ANY (%L::pg_catalog.int4[])%s)', bin_col, array_remove(bin_ids, NULL),
              CASE WHEN array_position(bin_ids, NULL) > 0 THEN format(' OR %I IS NULL', bin_col) END);
COMMENT ON FUNCTION sbp_internal.in_bins IS 'a condition that a row is in one of some bins, of which NULL may be one';

CREATE FUNCTION sbp_internal.free_name(beside regclass, suffix text) RETURNS name
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    stem text;
    namespace oid;
    ending text := suffix;
    attempt integer := 1;
BEGIN
    SELECT relname, relnamespace INTO stem, namespace FROM pg_class WHERE oid = beside;
    LOOP
        WHILE octet_length(stem || ending) > current_setting('max_identifier_length')::integer LOOP
            stem := left(stem, -1);
        END LOOP;
        EXIT WHEN NOT EXISTS (SELECT FROM pg_class WHERE relnamespace = namespace AND relname = (stem || ending)::name)
              AND NOT EXISTS (SELECT FROM pg_type WHERE typnamespace = namespace AND typname = (stem || ending)::name);
        attempt := attempt + 1;
        ending := suffix || '_' || attempt;
    END LOOP;
    RETURN stem || ending;
END $$;
COMMENT ON FUNCTION sbp_internal.free_name IS 'a relation''s name with a suffix, made unique in its schema';

CREATE FUNCTION sbp_internal.schema_of(relation regclass) RETURNS regnamespace
LANGUAGE sql STABLE
RETURN (SELECT relnamespace FROM pg_class WHERE oid = relation);
COMMENT ON FUNCTION sbp_internal.schema_of IS 'the schema that a relation is in';

CREATE FUNCTION sbp_internal.is_partitioned(relation regclass) RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_partitioned_table WHERE partrelid = relation);
COMMENT ON FUNCTION sbp_internal.is_partitioned IS 'whether a relation is a partitioned table';

CREATE FUNCTION sbp_internal.key_text(key anyelement) RETURNS text
LANGUAGE sql STABLE AS 'SELECT CASE WHEN $1 IS NOT NULL THEN pg_catalog.concat($1) END';
COMMENT ON FUNCTION sbp_internal.key_text IS 'a key as its type prints it, without running a cast that someone may have defined';
