\echo Use "CREATE EXTENSION sbp" to load this file. \quit

-- Generated from sql/functions.sql.

-- The read-only functions. They are PARALLEL UNSAFE because the relations they read may be
-- temporary, or views over functions that are. Update scripts run this file too, hence OR REPLACE.

CREATE OR REPLACE FUNCTION _sbp_leaf_rows(internal) RETURNS internal
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'sbp_leaf_rows';
COMMENT ON FUNCTION _sbp_leaf_rows IS 'planner support for functions that return a row for each leaf';

CREATE OR REPLACE FUNCTION _sbp_node_rows(internal) RETURNS internal
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'sbp_node_rows';
COMMENT ON FUNCTION _sbp_node_rows IS 'planner support for functions that return a row for each internal node';

CREATE OR REPLACE FUNCTION _sbp_move_rows(internal) RETURNS internal
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'sbp_move_rows';
COMMENT ON FUNCTION _sbp_move_rows IS 'planner support for functions that return a row for each move';

CREATE OR REPLACE FUNCTION sbp_partition(
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (leaf_id bigint, bin_id integer)
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 ROWS 100000 SUPPORT _sbp_leaf_rows AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_partition IS 'pack the leaves of a tree into bins, keeping subtrees together';

CREATE OR REPLACE FUNCTION sbp_partition_as(
    id_type anyelement,
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (leaf_id anyelement, bin_id integer)
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 ROWS 100000 SUPPORT _sbp_leaf_rows AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_partition_as IS 'sbp_partition for keys of the type of the first argument';

CREATE OR REPLACE FUNCTION sbp_rebalance(
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (leaf_id bigint, from_bin integer, to_bin integer, weight numeric)
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 ROWS 10000 SUPPORT _sbp_move_rows AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_rebalance IS 'the moves that mend the placement in bin_col, in a safe order';

CREATE OR REPLACE FUNCTION sbp_rebalance_as(
    id_type anyelement,
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (leaf_id anyelement, from_bin integer, to_bin integer, weight numeric)
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 ROWS 10000 SUPPORT _sbp_move_rows AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_rebalance_as IS 'sbp_rebalance for keys of the type of the first argument';

CREATE OR REPLACE FUNCTION sbp_bin_map(
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (node_id text, bin_id integer, from_key text, to_key text, leaves bigint, weight numeric)
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 ROWS 10000 SUPPORT _sbp_node_rows AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_bin_map IS 'which bin takes the leaves directly under each node, packed from sums';

CREATE OR REPLACE FUNCTION sbp_report(
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS jsonb
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_report IS 'how good a packing is, and how far from the optimum it can at most be';

CREATE OR REPLACE FUNCTION sbp_node_dispersal(
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS TABLE (
    node_id text, depth integer, weight numeric, leaves bigint, dispersal integer, lower_bound integer,
    bins integer[])
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 ROWS 10000 SUPPORT _sbp_node_rows AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_node_dispersal IS 'the bins under each internal node of a packing';

CREATE OR REPLACE FUNCTION sbp_treemap(
    parent_table regclass, weight_col text, capacity numeric DEFAULT NULL, algo text DEFAULT 'auto',
    leaf_table regclass DEFAULT NULL, options jsonb DEFAULT '{}')
RETURNS text
LANGUAGE c STABLE PARALLEL UNSAFE COST 100000 AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION sbp_treemap IS 'an SVG of the tree, with area by weight and colour by bin';

CREATE OR REPLACE FUNCTION _sbp_dispersal_step(internal, anycompatible, anycompatible, anyelement) RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_dispersal_step';
COMMENT ON FUNCTION _sbp_dispersal_step IS 'transition function of sbp_dispersal';

CREATE OR REPLACE FUNCTION _sbp_dispersal_combine(internal, internal) RETURNS internal
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_dispersal_combine';
COMMENT ON FUNCTION _sbp_dispersal_combine IS 'combine function of sbp_dispersal';

CREATE OR REPLACE FUNCTION _sbp_dispersal_serialize(internal) RETURNS bytea
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_dispersal_serialize';
COMMENT ON FUNCTION _sbp_dispersal_serialize IS 'serialization function of sbp_dispersal';

CREATE OR REPLACE FUNCTION _sbp_dispersal_deserialize(bytea, internal) RETURNS internal
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_dispersal_deserialize';
COMMENT ON FUNCTION _sbp_dispersal_deserialize IS 'deserialization function of sbp_dispersal';

CREATE OR REPLACE FUNCTION _sbp_dispersal_final(internal) RETURNS bigint
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_dispersal_final';
COMMENT ON FUNCTION _sbp_dispersal_final IS 'final function of sbp_dispersal';

CREATE OR REPLACE AGGREGATE sbp_dispersal(id anycompatible, parent_id anycompatible, bin anyelement) (
    SFUNC = _sbp_dispersal_step,
    STYPE = internal,
    -- The state grows with the group, and lives where a hash aggregate cannot spill it.
    SSPACE = 65536,
    COMBINEFUNC = _sbp_dispersal_combine,
    SERIALFUNC = _sbp_dispersal_serialize,
    DESERIALFUNC = _sbp_dispersal_deserialize,
    FINALFUNC = _sbp_dispersal_final,
    PARALLEL = SAFE
);
COMMENT ON AGGREGATE sbp_dispersal(anycompatible, anycompatible, anyelement) IS
    'the number of bins under each internal node, summed, for any placement';

-- Generated from sql/layouts/catalog.sql.

-- What sbp stores about layouts, and who may see it.
--
-- A layout belongs to whoever owns its leaf table. Row security lets that role read and write its
-- rows here directly, so nothing stored is trusted: it is acted on only as that role (see as_owner).
-- Only the extension's owner can create objects in sbp_internal, which makes it a safe search path.

CREATE SCHEMA sbp_internal;
COMMENT ON SCHEMA sbp_internal IS 'the inner workings of sbp; not for use by applications';
GRANT USAGE ON SCHEMA sbp_internal TO PUBLIC;

CREATE TABLE sbp_internal.layouts (
    name        text PRIMARY KEY,
    leaf_table  regclass NOT NULL UNIQUE,
    tree        regclass NOT NULL,
    two_tables  boolean NOT NULL,
    weight_col  text,
    capacity    numeric,
    algo        text NOT NULL,
    -- With the detected columns filled in, so that they outlive the keys they were detected from.
    options     jsonb NOT NULL,
    -- The creator's, for the triggers, policies and views that expect it.
    search_path text NOT NULL,
    -- Decides who sees the layout once its table is gone.
    last_owner  name NOT NULL,
    -- The partitions whose rows are all in routes.
    routed      regclass[] NOT NULL DEFAULT '{}',
    tree_id     text GENERATED ALWAYS AS (options ->> 'id_col') STORED,
    tree_parent text GENERATED ALWAYS AS (options ->> 'parent_col') STORED,
    leaf_id     text GENERATED ALWAYS AS (coalesce(options ->> 'leaf_id_col', options ->> 'id_col')) STORED,
    leaf_parent text GENERATED ALWAYS AS (coalesce(options ->> 'leaf_parent_col', options ->> 'parent_col')) STORED,
    bin_col     text GENERATED ALWAYS AS (options ->> 'bin_col') STORED
);
COMMENT ON TABLE sbp_internal.layouts IS 'a stored packing problem for each layout';

CREATE TABLE sbp_internal.bins (
    layout     text,
    bin_id     integer,
    -- Where the next run is to put it. Once it is there, the system catalogs are the only record.
    tablespace name,
    server     name,
    capacity   numeric,
    draining   boolean NOT NULL DEFAULT false,
    -- As of the last run.
    weight     numeric NOT NULL DEFAULT 0,
    PRIMARY KEY (layout, bin_id)
);
COMMENT ON TABLE sbp_internal.bins IS 'settings and last known weight of each bin';

CREATE TABLE sbp_internal.routes (
    layout text NOT NULL,
    node   bigint NOT NULL,
    bin_id integer
);
-- Not unique, so that two writers who add the same route never wait for each other.
CREATE INDEX routes_by_node ON sbp_internal.routes (node, layout, bin_id);
COMMENT ON TABLE sbp_internal.routes IS 'the bins that may hold rows directly under a node, by key_hash of the node';

CREATE TABLE sbp_internal.runs (
    layout       text,
    started_at   timestamptz,
    finished_at  timestamptz,
    -- NULL until it ends, and for good if it is interrupted.
    outcome      text,
    phase        text NOT NULL DEFAULT 'check',
    rows_planned bigint,
    rows_moved   bigint NOT NULL DEFAULT 0,
    rows_skipped bigint NOT NULL DEFAULT 0,
    weight_moved numeric NOT NULL DEFAULT 0,
    dispersal    numeric,
    lower_bound  numeric,
    message      text,
    PRIMARY KEY (layout, started_at)
);
COMMENT ON TABLE sbp_internal.runs IS 'the latest runs of each layout';

CREATE UNLOGGED TABLE sbp_internal.tasks (
    layout   text REFERENCES sbp_internal.layouts ON DELETE CASCADE,
    batch    integer,
    position bigint,
    kind     text NOT NULL,
    from_bin integer,
    to_bin   integer,
    -- The keys to move; for other kinds, what one transaction hands to the next.
    leaf_ids text[],
    weight   numeric,
    PRIMARY KEY (layout, batch, position)
);
ALTER TABLE sbp_internal.tasks ALTER leaf_ids SET STORAGE EXTERNAL;
COMMENT ON TABLE sbp_internal.tasks IS 'what the run in progress has still to do; every run plans anew';

CREATE FUNCTION sbp_internal.owner_of(relation regclass) RETURNS oid
LANGUAGE sql STABLE
RETURN (SELECT relowner FROM pg_catalog.pg_class WHERE oid = relation);
COMMENT ON FUNCTION sbp_internal.owner_of IS 'the owner of a relation, or NULL if it is gone';

ALTER TABLE sbp_internal.layouts ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON sbp_internal.layouts
    USING (pg_has_role(
        coalesce(sbp_internal.owner_of(leaf_table), (SELECT oid FROM pg_roles WHERE rolname = last_owner)), 'USAGE'))
    WITH CHECK (pg_has_role(sbp_internal.owner_of(leaf_table), 'USAGE'));
GRANT SELECT, INSERT, UPDATE, DELETE ON sbp_internal.layouts TO PUBLIC;

-- A dropped table would be dumped as a bare OID, which after a restore could name another table.
SELECT pg_extension_config_dump(
    'sbp_internal.layouts', 'WHERE sbp_internal.owner_of(leaf_table) IS NOT NULL AND sbp_internal.owner_of(tree) IS NOT NULL');

-- A parallel restore fills an extension's tables in any order, so those that are dumped cannot have
-- foreign keys. The lock in their policy and the trigger below do that work.
CREATE PROCEDURE sbp_internal.belongs_to_layouts(catalog regclass, dumped boolean)
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    foreign_key name;
BEGIN
    EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY', catalog);
    EXECUTE format('CREATE POLICY own ON %s USING (layout IN (SELECT name FROM layouts)) '
                   'WITH CHECK (EXISTS (SELECT FROM layouts WHERE name = layout FOR KEY SHARE))', catalog);
    EXECUTE format('GRANT SELECT, INSERT, UPDATE, DELETE ON %s TO PUBLIC', catalog);
    IF dumped THEN
        FOR foreign_key IN SELECT conname FROM pg_constraint WHERE conrelid = catalog AND contype = 'f' LOOP
            EXECUTE format('ALTER TABLE %s DROP CONSTRAINT %I', catalog, foreign_key);
        END LOOP;
        PERFORM pg_extension_config_dump(catalog, format('WHERE layout IN (SELECT name FROM sbp_internal.layouts %s)', (
            SELECT extcondition[array_position(extconfig, 'layouts'::regclass::oid)] FROM pg_extension WHERE extname = 'sbp')));
    END IF;
END $$;
COMMENT ON PROCEDURE sbp_internal.belongs_to_layouts IS 'for install scripts: guards and dumps a table as its layouts are';
REVOKE ALL ON PROCEDURE sbp_internal.belongs_to_layouts FROM PUBLIC;

CALL sbp_internal.belongs_to_layouts('sbp_internal.bins', dumped => true);
CALL sbp_internal.belongs_to_layouts('sbp_internal.routes', dumped => true);
CALL sbp_internal.belongs_to_layouts('sbp_internal.runs', dumped => true);
CALL sbp_internal.belongs_to_layouts('sbp_internal.tasks', dumped => false);

CREATE FUNCTION sbp_internal.forget(layout_name text) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    catalog regclass;
BEGIN
    FOR catalog IN SELECT unnest(extconfig) FROM pg_extension WHERE extname = 'sbp' EXCEPT SELECT 'layouts'::regclass LOOP
        EXECUTE format('DELETE FROM %s WHERE layout = $1', catalog) USING layout_name;
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.forget IS 'deletes what the dumped tables hold under a layout''s name';

CREATE FUNCTION sbp_internal.forget_old_layout() RETURNS trigger
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    PERFORM forget(OLD.name);
    RETURN OLD;
END $$;
COMMENT ON FUNCTION sbp_internal.forget_old_layout IS 'ON DELETE CASCADE, for the tables that cannot have a foreign key';

CREATE TRIGGER cascade BEFORE DELETE ON sbp_internal.layouts FOR EACH ROW EXECUTE FUNCTION sbp_internal.forget_old_layout();
COMMENT ON TRIGGER cascade ON sbp_internal.layouts IS 'a layout takes its bins, routes and runs with it';

CREATE FUNCTION sbp_internal.layout(layout_name text) RETURNS sbp_internal.layouts
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    l layouts;
BEGIN
    SELECT * INTO l FROM layouts WHERE name = layout_name;
    IF NOT FOUND THEN
        PERFORM no_such_layout(layout_name);
    END IF;
    RETURN l;
END $$;
COMMENT ON FUNCTION sbp_internal.layout IS 'one of the caller''s layouts, or an error';

CREATE FUNCTION sbp_internal.no_such_layout(layout_name text) RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT fail('undefined_object', format('layout "%s" does not exist', layout_name),
                'The view sbp_layout_status lists the layouts on your tables.')
$$;
COMMENT ON FUNCTION sbp_internal.no_such_layout IS 'the same error for a layout that is missing and one that is another role''s';

-- Generated from sql/layouts/native.sql.

-- The parts of layouts that are written in Rust.

CREATE FUNCTION sbp_internal.resolve(
    parent_table regclass, weight_col text, capacity numeric, algo text, leaf_table regclass, options jsonb)
RETURNS jsonb
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'sbp_resolve';
COMMENT ON FUNCTION sbp_internal.resolve IS 'checks the arguments of a rebalance, and returns the columns it would use';

CREATE FUNCTION sbp_internal.as_owner(relation regclass, query text) RETURNS SETOF text
LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'sbp_as_owner';
COMMENT ON FUNCTION sbp_internal.as_owner IS
    'runs a query as the owner of a table, as VACUUM runs index expressions, for a caller who could SET ROLE to it';

CREATE FUNCTION sbp_internal.read_as_owner(relation regclass, query text) RETURNS SETOF text
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'sbp_read_as_owner';
COMMENT ON FUNCTION sbp_internal.read_as_owner IS 'as_owner, under the calling statement''s snapshot';

CREATE FUNCTION sbp_internal.hold_run_lock(relation regclass, hold boolean) RETURNS boolean
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'sbp_hold_run_lock';
COMMENT ON FUNCTION sbp_internal.hold_run_lock IS
    'takes, without waiting, or releases the lock that a run holds; it outlasts commits but not an abort';

CREATE FUNCTION sbp_internal.key_hash(key anyelement) RETURNS bigint
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'sbp_key_hash';
COMMENT ON FUNCTION sbp_internal.key_hash IS 'a number that equal keys share, and that survives a dump';

CREATE FUNCTION sbp_internal.route_row() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'sbp_route_row';
COMMENT ON FUNCTION sbp_internal.route_row IS 'passes a new row to note_route; takes the names of its parent and bin columns';

-- Generated from sql/layouts/sql_text.sql.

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

-- Generated from sql/layouts/problem.sql.

-- From a stored layout to calls of the read-only functions.

CREATE FUNCTION sbp_internal.packing_options(options jsonb) RETURNS jsonb
LANGUAGE sql IMMUTABLE
RETURN options - '{tablespaces,servers,batch_size,max_duration,lock_timeout,allow_triggers}'::text[];
COMMENT ON FUNCTION sbp_internal.packing_options IS 'a layout''s options without those that only layouts have';

CREATE FUNCTION sbp_internal.settings(
    options jsonb, OUT tablespaces name[], OUT servers name[], OUT batch_size integer, OUT max_duration interval,
    OUT lock_timeout interval, OUT allow_triggers boolean)
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    option text[];
BEGIN
    option := '{tablespaces, an array of names}';
    tablespaces := ARRAY(SELECT jsonb_array_elements_text(options -> option[1]));
    IF array_position(tablespaces, NULL) > 0 THEN
        RAISE data_exception;
    END IF;
    option := '{servers, an array of names}';
    servers := ARRAY(SELECT jsonb_array_elements_text(options -> option[1]));
    IF array_position(servers, NULL) > 0 THEN
        RAISE data_exception;
    END IF;
    option := '{batch_size, a number of rows from 1 to 1000000}';
    batch_size := coalesce(options ->> option[1], '5000');
    IF batch_size NOT BETWEEN 1 AND 1000000 THEN
        RAISE data_exception;
    END IF;
    option := '{max_duration, a positive interval such as 30min}';
    max_duration := options ->> option[1];
    IF max_duration <= '0' THEN
        RAISE data_exception;
    END IF;
    -- Below the usual deadlock_timeout, so that in a deadlock the run gives way, not the application.
    option := '{lock_timeout, an interval from 1ms to 1d such as 2s}';
    lock_timeout := regexp_replace(coalesce(options ->> option[1], '500'), '^([0-9.]+)$', E'\\1ms');
    IF lock_timeout NOT BETWEEN '1ms' AND '1d' THEN
        RAISE data_exception;
    END IF;
    option := '{allow_triggers, true or false}';
    allow_triggers := coalesce(options ->> option[1], 'false');
EXCEPTION WHEN data_exception THEN
    PERFORM fail('invalid_parameter_value', format('invalid value for option "%s"', option[1]),
                 format('Give %s.', option[2]), format('It is %s.', options -> option[1]));
END $$;
COMMENT ON FUNCTION sbp_internal.settings IS 'the options that only layouts have, checked, with their defaults';

CREATE FUNCTION sbp_internal.with_defaults(l sbp_internal.layouts) RETURNS jsonb
LANGUAGE sql IMMUTABLE
RETURN '{"make_room": true}'::jsonb || CASE WHEN l.capacity IS NOT NULL OR l.options ? 'capacities' THEN '{"fill": 0.85}' ELSE '{}' END::jsonb || l.options;
COMMENT ON FUNCTION sbp_internal.with_defaults IS 'a layout''s options; unless told otherwise it leaves room to grow, and makes room for the inbox''s rows';

CREATE FUNCTION sbp_internal.number_in(value jsonb) RETURNS numeric
LANGUAGE sql IMMUTABLE
RETURN CASE jsonb_typeof(value) WHEN 'number' THEN value::numeric
       WHEN 'string' THEN substring(value #>> '{}', '^[0-9]{1,40}(?:[.][0-9]{1,40})?$')::numeric END;
COMMENT ON FUNCTION sbp_internal.number_in IS 'a stored number or NULL, never an error, since the status views read every layout';

CREATE FUNCTION sbp_internal.capacity_of(l sbp_internal.layouts, b sbp_internal.bins) RETURNS numeric
LANGUAGE sql IMMUTABLE
RETURN coalesce(b.capacity, sbp_internal.number_in(l.options -> 'capacities' -> nullif(greatest(b.bin_id, 0), 0) - 1), l.capacity);
COMMENT ON FUNCTION sbp_internal.capacity_of IS 'a bin''s own capacity, or else its layout''s';

CREATE FUNCTION sbp_internal.bin_count(options jsonb) RETURNS integer
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN sbp_internal.number_in(options -> 'bins') BETWEEN 1 AND 2147483647 THEN sbp_internal.number_in(options -> 'bins')
            WHEN jsonb_typeof(options -> 'capacities') = 'array' THEN jsonb_array_length(options -> 'capacities') END;
COMMENT ON FUNCTION sbp_internal.bin_count IS 'how many bins there are to be, or NULL for as many as needed';

CREATE FUNCTION sbp_internal.is_given_up(options jsonb, bin_id integer) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN bin_id >= 0 AND coalesce(
    options -> 'drain' @> to_jsonb(bin_id)
    OR sbp_internal.bin_count(options) IS NOT NULL AND bin_id NOT BETWEEN 1 AND sbp_internal.bin_count(options), false);
COMMENT ON FUNCTION sbp_internal.is_given_up IS 'whether the options leave no place for a bin';

CREATE FUNCTION sbp_internal.arguments(l sbp_internal.layouts, algo text, options jsonb) RETURNS text
LANGUAGE sql STABLE
RETURN format('%L::pg_catalog.regclass, %L::pg_catalog.text, %L::pg_catalog.numeric, %L::pg_catalog.text, '
              '%L::pg_catalog.regclass, %L::pg_catalog.jsonb',
              l.tree::oid, l.weight_col, CASE WHEN NOT options ? 'capacities' THEN l.capacity END, algo,
              CASE WHEN l.two_tables THEN l.leaf_table::oid END, options);
COMMENT ON FUNCTION sbp_internal.arguments IS 'the six arguments of a read-only function, as SQL';

CREATE FUNCTION sbp_internal.report(l sbp_internal.layouts, options jsonb) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp SET client_min_messages = warning AS $$
    SELECT * FROM read(format('SELECT %s.sbp_report(%s)', $schema$@extschema@$schema$, arguments(
        l, 'current', options - '{fill,effort,keep_together,isolate,pin,drain,max_moved,tidy,make_room}'::text[])), l.search_path) AS (report jsonb)
$$;
COMMENT ON FUNCTION sbp_internal.report IS 'sbp_report on the placement that a layout has now';

CREATE FUNCTION sbp_internal.effective_options(l sbp_internal.layouts) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    options jsonb := packing_options(with_defaults(l));
    drain jsonb := (SELECT jsonb_agg(bin_id) FROM bins WHERE layout = l.name AND draining);
    last_bin integer := bin_count(options);
    current jsonb;
BEGIN
    IF drain IS NOT NULL THEN
        options := options || jsonb_build_object('drain', drain || coalesce(options -> 'drain', '[]'));
    END IF;
    IF NOT EXISTS (SELECT FROM bins WHERE layout = l.name AND capacity IS NOT NULL) THEN
        RETURN options;
    END IF;
    -- Bins of different sizes must be listed, so list more than any packing could use.
    IF last_bin IS NULL THEN
        current := report(l, options);
        SELECT greatest(max(bin_id), (current -> 'bin_ids' ->> -1)::integer) INTO last_bin FROM bins WHERE layout = l.name;
        last_bin := last_bin + 2 + jsonb_array_length('[]' || coalesce(options -> 'isolate', '[]'))
            + 2 * ceil((current ->> 'total_weight')::numeric / l.capacity / (options ->> 'fill')::numeric);
    END IF;
    RETURN options - 'bins' || jsonb_build_object('capacities', (
        SELECT jsonb_agg(coalesce(b.capacity, (options -> 'capacities' ->> n - 1)::numeric, l.capacity) ORDER BY n)
        FROM generate_series(1, last_bin) n LEFT JOIN bins b ON (b.layout, b.bin_id) = (l.name, n)));
END $$;
COMMENT ON FUNCTION sbp_internal.effective_options IS 'a layout''s packing options, with its defaults and what sbp_set_bin said';

CREATE FUNCTION sbp_internal.moves(l sbp_internal.layouts) RETURNS text
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT format('%s.sbp_rebalance_as(NULL::pg_catalog.text, %s)', $schema$@extschema@$schema$,
                  arguments(l, l.algo, effective_options(l)))
$$;
COMMENT ON FUNCTION sbp_internal.moves IS 'the call that plans a layout''s moves, as SQL';

-- Generated from sql/layouts/partitions.sql.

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

-- Generated from sql/layouts/routes.sql.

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

-- Generated from sql/layouts/lookups.sql.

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

-- Generated from sql/layouts/checks.sql.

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

-- Generated from sql/layouts/define.sql.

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

-- Generated from sql/layouts/tasks.sql.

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

-- Generated from sql/layouts/maintain.sql.

-- sbp_maintain: starts runs, commits their tasks, and records how they end. This part runs as the
-- caller, so it touches only sbp's own tables.

CREATE FUNCTION sbp_internal.layouts_to_run(layout_name text) RETURNS text[]
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    names text[] := CASE WHEN layout_name IS NULL THEN ARRAY(SELECT name FROM layouts ORDER BY name) ELSE ARRAY[(layout(layout_name)).name] END;
BEGIN
    IF names = '{}' THEN
        RAISE NOTICE 'nothing to maintain: role % has no layouts', current_user;
    END IF;
    RETURN names;
END $$;
COMMENT ON FUNCTION sbp_internal.layouts_to_run IS 'one layout, or all of the caller''s';

CREATE FUNCTION sbp_internal.begin_run(layout_name text) RETURNS timestamptz
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp SET lock_timeout = '5s' AS $$
DECLARE
    runs_kept CONSTANT integer := 100;
    l layouts := layout(layout_name);
    started timestamptz;
BEGIN
    IF owner_of(l.leaf_table) IS NOT NULL THEN
        IF NOT hold_run_lock(l.leaf_table, true) THEN
            RAISE NOTICE 'layout "%": nothing moved, because another run is already in progress', l.name;
            RETURN NULL;
        END IF;
        -- This also waits for a change to the layout that is not committed yet.
        UPDATE layouts SET last_owner = pg_get_userbyid(owner_of(leaf_table)) WHERE name = l.name;
    END IF;
    started := greatest(clock_timestamp(), (SELECT max(started_at) + '1us' FROM runs WHERE layout = l.name));
    INSERT INTO runs (layout, started_at) VALUES (l.name, started);
    DELETE FROM runs WHERE layout = l.name AND started_at <= (
        SELECT started_at FROM runs WHERE layout = l.name ORDER BY started_at DESC OFFSET runs_kept LIMIT 1);
    DELETE FROM tasks WHERE layout = l.name;
    INSERT INTO tasks (layout, batch, position, kind) VALUES (l.name, -4, 0, 'check'), (l.name, -3, 0, 'recover'), (l.name, -2, 0, 'plan');
    RETURN started;
END $$;
COMMENT ON FUNCTION sbp_internal.begin_run IS 'starts a run and returns its time, or NULL if one is in progress';

-- Autovacuum yields only to a session that has waited for deadlock_timeout, which is usually longer than
-- a run's lock_timeout. Looking sooner also makes the run, not the application, the victim of a deadlock.
CREATE FUNCTION sbp_internal.look_for_deadlocks_early() RETURNS text
LANGUAGE sql SECURITY DEFINER
RETURN set_config('deadlock_timeout', '100ms', true);
COMMENT ON FUNCTION sbp_internal.look_for_deadlocks_early IS 'lowers deadlock_timeout for this transaction';

CREATE FUNCTION sbp_internal.advance(layout_name text, started timestamptz) RETURNS boolean
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT look_for_deadlocks_early();
    -- What is done on a shard relies on the commit before it having reached the disk.
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';
    SELECT more::boolean FROM for_owner(layout(layout_name), format(
        'SELECT do_next_task(%L, %L)::text', layout_name, to_json(started) #>> '{}')) more
$$;
COMMENT ON FUNCTION sbp_internal.advance IS 'do_next_task, as the owner of the leaf table';

CREATE FUNCTION sbp_internal.end_run(layout_name text, started timestamptz, how text, why text) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    UPDATE runs SET finished_at = clock_timestamp(), outcome = how, message = why WHERE (layout, started_at) = (layout_name, started);
    IF how IN ('done', 'stopped') THEN
        DELETE FROM tasks WHERE layout = layout_name;
        RAISE NOTICE 'layout "%": %', layout_name, why;
    END IF;
END $$;
COMMENT ON FUNCTION sbp_internal.end_run IS 'records how a run ended';

CREATE FUNCTION sbp_internal.record_failure(layout_name text, started timestamptz, code text, message text, detail text, hint text)
RETURNS sbp_internal.problem[]
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    cause text := concat_ws(': ', message, nullif(rtrim(detail, E'.\n'), ''));
BEGIN
    IF code IN ('55P03', '40P01') THEN  -- lock_not_available, deadlock_detected
        PERFORM end_run(layout_name, started, 'gave way', 'gave way at lock_timeout to another session''s lock');
        RAISE NOTICE 'layout "%": gave way at lock_timeout to another session''s lock; the next run goes on from here', layout_name;
        RETURN '{}';
    END IF;
    PERFORM end_run(layout_name, started, 'failed', cause);
    RETURN ARRAY[(code, CASE WHEN starts_with(message, 'layout "') THEN cause ELSE format('layout "%s": %s', layout_name, cause) END,
                  coalesce(nullif(hint, ''), 'Mend the cause and call sbp_maintain again. The batches that were committed stay.'))::problem];
END $$;
COMMENT ON FUNCTION sbp_internal.record_failure IS 'ends a run that raised an error, and returns what to tell the caller';

-- A procedure that commits cannot set its search path, so this one names everything in full.
CREATE PROCEDURE sbp_maintain(layout text DEFAULT NULL)
LANGUAGE plpgsql AS $$
DECLARE
    name pg_catalog.text;
    started pg_catalog.timestamptz;
    more pg_catalog.bool;
    code pg_catalog.text;
    message pg_catalog.text;
    detail pg_catalog.text;
    hint pg_catalog.text;
    failures sbp_internal.problem[] := '{}';
BEGIN
    COMMIT;
    SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
    FOREACH name IN ARRAY sbp_internal.layouts_to_run(layout) LOOP
        started := NULL;
        code := NULL;
        LOOP
            BEGIN
                IF started IS NULL THEN
                    started := sbp_internal.begin_run(name);
                    more := started IS NOT NULL;
                ELSE
                    more := sbp_internal.advance(name, started);
                END IF;
            EXCEPTION WHEN OTHERS OR assert_failure THEN
                GET STACKED DIAGNOSTICS code = RETURNED_SQLSTATE, message = MESSAGE_TEXT, detail = PG_EXCEPTION_DETAIL, hint = PG_EXCEPTION_HINT;
            END;
            EXIT WHEN code IS NOT NULL;
            COMMIT AND CHAIN;
            EXIT WHEN NOT more;
        END LOOP;
        IF code IS NOT NULL THEN
            -- This releases the run's locks, and any connection that broke.
            ROLLBACK AND CHAIN;
            failures := pg_catalog.array_cat(failures, sbp_internal.record_failure(name, started, code, message, detail, hint));
        ELSIF started IS NOT NULL THEN
            PERFORM sbp_internal.hold_run_lock((sbp_internal.layout(name)).leaf_table, false);
        END IF;
        COMMIT AND CHAIN;
    END LOOP;
    PERFORM sbp_internal.refuse('sbp_maintain failed', failures);
END $$;
COMMENT ON PROCEDURE sbp_maintain IS 'plans, makes partitions and moves rows in committed batches, for one layout or all of the caller''s';

-- Generated from sql/layouts/status.sql.

-- Looking at layouts: the status views, sbp_plan and sbp_check.

CREATE VIEW sbp_run_history WITH (security_invoker) AS
SELECT r.layout, r.started_at, r.finished_at,
       coalesce(r.outcome, CASE WHEN latest AND sbp_internal.is_running(l.leaf_table) THEN 'running' ELSE 'interrupted' END) AS outcome,
       CASE WHEN r.outcome IS DISTINCT FROM 'done' THEN r.phase END AS phase,
       r.rows_planned, r.rows_moved, r.rows_skipped, r.weight_moved, r.dispersal, r.lower_bound, r.message
FROM (SELECT *, started_at = max(started_at) OVER (PARTITION BY layout) AS latest FROM sbp_internal.runs) r
JOIN sbp_internal.layouts l ON l.name = r.layout;
COMMENT ON VIEW sbp_run_history IS 'the last 100 runs of each of the caller''s layouts';

CREATE VIEW sbp_layout_status WITH (security_invoker) AS
SELECT l.name AS layout,
       CASE WHEN problem IS NOT NULL THEN 'broken' ELSE coalesce(r.outcome, 'new') END AS state,
       coalesce(pg_get_userbyid(sbp_internal.owner_of(l.leaf_table)), l.last_owner) AS owner,
       CASE WHEN sbp_internal.owner_of(l.tree) IS NOT NULL THEN l.tree END AS parent_table,
       CASE WHEN sbp_internal.owner_of(l.leaf_table) IS NOT NULL THEN l.leaf_table END AS leaf_table,
       l.weight_col, l.capacity, l.algo,
       sbp_internal.with_defaults(l) AS options,
       (SELECT count(*) FROM sbp_internal.bins b WHERE b.layout = l.name AND b.weight > 0) AS bins,
       r.started_at, r.finished_at, r.phase, r.rows_planned, r.rows_moved, r.dispersal, r.lower_bound,
       CASE WHEN r.outcome <> 'failed' THEN r.message END AS message,
       coalesce(problem, CASE WHEN r.outcome = 'failed' THEN r.message END) AS last_error
FROM sbp_internal.layouts l
CROSS JOIN LATERAL (SELECT string_agg(problem, '; ') FROM sbp_internal.obstacles(l)) obstacles (problem)
LEFT JOIN LATERAL (SELECT * FROM sbp_run_history h WHERE h.layout = l.name ORDER BY started_at DESC LIMIT 1) r ON true;
COMMENT ON VIEW sbp_layout_status IS 'the caller''s layouts: their settings, the progress of the latest run, and what is wrong';

CREATE VIEW sbp_bin_status WITH (security_invoker) AS
SELECT l.name AS layout, p.bin_id, p.partition, p.tablespace, p.server,
       CASE WHEN p.bin_id >= 0 THEN coalesce(b.weight, 0) END AS weight,
       CASE WHEN p.bin_id >= 0 THEN sbp_internal.capacity_of(l, b) END AS capacity,
       coalesce(b.draining, false) OR sbp_internal.is_given_up(l.options, p.bin_id) AS draining,
       b.tablespace AS next_tablespace, b.server AS next_server
FROM sbp_internal.layouts l
CROSS JOIN LATERAL (
    SELECT bin_id, partition, tablespace, server
    FROM (SELECT bin_id FROM sbp_internal.bins WHERE layout = l.name) known
    FULL JOIN (SELECT unnest(bin_ids) AS bin_id, * FROM sbp_internal.partitions(l.leaf_table)) housed USING (bin_id)) p
LEFT JOIN sbp_internal.bins b ON (b.layout, b.bin_id) = (l.name, p.bin_id);
COMMENT ON VIEW sbp_bin_status IS 'where each bin of the caller''s layouts lives, and its weight as of the latest run';

GRANT SELECT ON sbp_run_history, sbp_layout_status, sbp_bin_status TO PUBLIC;

CREATE TYPE sbp_internal.move AS (leaf_id text, from_bin integer, to_bin integer, weight numeric);
COMMENT ON TYPE sbp_internal.move IS 'a row of sbp_plan';

CREATE FUNCTION sbp_internal.wait_for_transfer(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
BEGIN
    EXECUTE format('LOCK TABLE ONLY %s IN ACCESS SHARE MODE', l.leaf_table);
END $$;
COMMENT ON FUNCTION sbp_internal.wait_for_transfer IS 'after this, no row is between servers unless a move was cut off';

CREATE FUNCTION sbp_internal.planned_moves(l sbp_internal.layouts) RETURNS SETOF sbp_internal.move
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT require_runnable(l), wait_for_transfer(l);
    SELECT fail('object_not_in_prerequisite_state', format('layout "%s" has an unfinished move', l.name), 'Run sbp_maintain, which finishes it first.')
    FROM transfers WHERE layout = l.name;
    SELECT * FROM read('SELECT * FROM ' || moves(l), l.search_path) AS (leaf_id text, from_bin integer, to_bin integer, weight numeric);
$$;
COMMENT ON FUNCTION sbp_internal.planned_moves IS 'sbp_plan, as whoever calls it';

CREATE FUNCTION sbp_plan(layout text) RETURNS TABLE (leaf_id text, from_bin integer, to_bin integer, weight numeric)
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT (m).* FROM (
        SELECT line::move FROM for_owner(layout($1), format('SELECT m::text FROM planned_moves(layout(%L)) m', $1)) line OFFSET 0) lines (m)
$$;
COMMENT ON FUNCTION sbp_plan IS 'the moves that sbp_maintain would make now';

CREATE FUNCTION sbp_internal.data_problems(l sbp_internal.layouts) RETURNS SETOF sbp_internal.problem
LANGUAGE plpgsql STABLE SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    run_it CONSTANT text := 'Run sbp_maintain.';
    options jsonb;
    report jsonb;
    detail text;
    hint text;
BEGIN
    IF is_partitioned(l.leaf_table) THEN
        RETURN QUERY
        SELECT 'routing', 'routing is off, so lookups read every bin', run_it
        WHERE NOT (triggers_are_current(l) AND routes_hold(l.leaf_table, l.routed))
        UNION ALL
        SELECT 'tablespace', format('index %s is not in the tablespace of its partition', stray), run_it
        FROM partitions(l.leaf_table), stray_indexes(partition) stray WHERE bin_ids[1] >= 0;
        RETURN QUERY
        SELECT 'routing', format('bin %s holds rows under %s nodes that are not routed to it', bin_id, count(*)), run_it
        FROM (SELECT * FROM routes_of_rows(l) EXCEPT SELECT node, bin_id FROM routes WHERE layout = l.name) missing
        WHERE routes_hold(l.leaf_table, l.routed) GROUP BY bin_id;
    END IF;
    options := effective_options(l);
    report := report(l, options);
    RETURN QUERY
    SELECT 'overfull', format('bin %s weighs %s, over its capacity %s', id, load, capacity), run_it
    FROM ROWS FROM (jsonb_array_elements_text(report -> 'bin_ids'), jsonb_array_elements_text(report -> 'bin_loads')) loads (id, load),
         coalesce(options -> 'capacities' ->> id::integer - 1, report ->> 'capacity') capacity
    WHERE load::numeric > capacity::numeric AND report ->> 'overfull' <> '0';
EXCEPTION WHEN OTHERS THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, hint = PG_EXCEPTION_HINT;
    RETURN NEXT ('data'::text, concat_ws(': ', SQLERRM, nullif(detail, '')), nullif(hint, ''));
END $$;
COMMENT ON FUNCTION sbp_internal.data_problems IS 'what is wrong with a layout''s rows, found by reading them all';

CREATE FUNCTION sbp_check(layout text) RETURNS TABLE (kind text, problem text, hint text)
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    l layouts := layout(layout);
BEGIN
    RETURN QUERY SELECT 'setup', o.problem, o.hint FROM obstacles(l) o;
    IF NOT FOUND THEN
        PERFORM wait_for_transfer(l);
        RETURN QUERY SELECT (line::sbp_internal.problem).*
        FROM for_owner(l, format('SELECT p::text FROM shard_problems(layout(%L)) p', l.name)) line;
        -- The copies that an unfinished move leaves would only be reported again, as duplicates.
        IF NOT EXISTS (SELECT FROM transfers t WHERE t.layout = l.name) THEN
            RETURN QUERY SELECT (line::sbp_internal.problem).*
            FROM for_owner(l, format('SELECT p::text FROM data_problems(layout(%L)) p', l.name)) line;
        END IF;
    END IF;
END $$;
COMMENT ON FUNCTION sbp_check IS 'one row for each thing that is wrong with a layout; none when it is healthy';

-- Generated from sql/layouts/convert.sql.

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

-- Generated from sql/shards/catalog.sql.

-- The durable records that let work on other servers be finished or undone after any crash.

CREATE TABLE sbp_internal.transfers (
    layout    text PRIMARY KEY,
    from_bin  integer,
    to_bin    integer NOT NULL,
    leaf_ids  text[] NOT NULL,
    -- Rows with these keys in this bin, if there are any, are stale copies. The true rows are in the other.
    stale_bin integer
);
COMMENT ON TABLE sbp_internal.transfers IS 'the batch of each layout that is on its way to or from a shard';
CALL sbp_internal.belongs_to_layouts('sbp_internal.transfers', dumped => true);

CREATE VIEW sbp_internal.usable_transfers WITH (security_barrier) AS
SELECT t.layout, t.stale_bin, t.leaf_ids
FROM sbp_internal.transfers t JOIN sbp_internal.layouts l ON l.name = t.layout
WHERE has_column_privilege(l.leaf_table, l.leaf_id, 'SELECT');
COMMENT ON VIEW sbp_internal.usable_transfers IS 'the stale copies that lookups must skip';
GRANT SELECT ON sbp_internal.usable_transfers TO PUBLIC;

CREATE TABLE sbp_internal.spare_tables (
    layout      text REFERENCES sbp_internal.layouts ON DELETE CASCADE,
    server      name,
    schema_name name,
    table_name  name,
    PRIMARY KEY (layout, server, schema_name, table_name)
);
COMMENT ON TABLE sbp_internal.spare_tables IS 'remote tables of sbp''s that may exist but hold no bin, and are to be dropped';
-- By the time a dump is restored, one of these may be in use.
CALL sbp_internal.belongs_to_layouts('sbp_internal.spare_tables', dumped => false);

CREATE FUNCTION sbp_internal.hold_table_lock(relation regclass, hold boolean) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'sbp_hold_table_lock';
COMMENT ON FUNCTION sbp_internal.hold_table_lock IS 'takes or releases an ACCESS EXCLUSIVE lock that outlasts commits but not an abort';

CREATE FUNCTION sbp_internal.shards(leaf_table regclass)
RETURNS TABLE (partition regclass, bin_id integer, server name, schema_name name, table_name name)
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT partition, bin_ids[1], server,
           coalesce((SELECT option_value FROM pg_options_to_table(ftoptions) WHERE option_name = 'schema_name')::name, nspname),
           coalesce((SELECT option_value FROM pg_options_to_table(ftoptions) WHERE option_name = 'table_name')::name, relname)
    FROM partitions(leaf_table) JOIN pg_foreign_table ON ftrelid = partition
    JOIN pg_class c ON c.oid = partition JOIN pg_namespace n ON n.oid = relnamespace
$$;
COMMENT ON FUNCTION sbp_internal.shards IS 'the foreign partitions of a table, and the remote tables behind them';

CREATE FUNCTION sbp_internal.servers(l sbp_internal.layouts) RETURNS SETOF name
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT unnest((settings(l.options)).servers)
    UNION SELECT server FROM bins WHERE layout = l.name AND server IS NOT NULL
    UNION SELECT server FROM shards(l.leaf_table)
$$;
COMMENT ON FUNCTION sbp_internal.servers IS 'the foreign servers that a layout uses or is to use';

-- Generated from sql/shards/remote_tables.sql.

-- Making and dropping the tables on shards. postgres_fdw cannot run DDL, so dblink does, through the
-- same foreign server and user mapping: sbp never sees a password.

CREATE FUNCTION sbp_internal.dblink_schema() RETURNS regnamespace
LANGUAGE sql STABLE
RETURN (SELECT extnamespace FROM pg_extension WHERE extname = 'dblink');
COMMENT ON FUNCTION sbp_internal.dblink_schema IS 'where dblink is installed, if it is';

CREATE FUNCTION sbp_internal.provide_dblink(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    home regnamespace := (SELECT extnamespace FROM pg_extension WHERE extname = 'postgres_fdw');
    function regprocedure;
BEGIN
    IF dblink_schema() IS NULL AND home IS NOT NULL AND EXISTS (SELECT FROM servers(l))
       AND (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) AND EXISTS (SELECT FROM pg_available_extensions WHERE name = 'dblink') THEN
        RAISE NOTICE 'installing extension "dblink", which sbp makes remote tables with'
            USING DETAIL = format('Only superusers and role %s may call it.', owner_of(l.leaf_table)::regrole);
        EXECUTE format('CREATE EXTENSION dblink SCHEMA %s', home);
        FOR function IN SELECT objid FROM pg_depend JOIN pg_extension e ON e.oid = refobjid AND extname = 'dblink'
                        WHERE classid = 'pg_proc'::regclass AND deptype = 'e' LOOP
            EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', function);
        END LOOP;
        EXECUTE format('GRANT EXECUTE ON FUNCTION %1$s.dblink(text, text), %1$s.dblink_exec(text, text) TO %s', home, owner_of(l.leaf_table)::regrole);
    END IF;
END $$;
COMMENT ON FUNCTION sbp_internal.provide_dblink IS 'installs dblink for a layout that needs it, if the caller is a superuser';

CREATE FUNCTION sbp_internal.out_of_reach(server name, code text, detail text) RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT fail(code, format('could not connect to server "%s"', server), 'Bring the shard back, or mend its server or user mapping.', detail)
$$;
COMMENT ON FUNCTION sbp_internal.out_of_reach IS 'the error for a connection that failed; dblink''s own does not name the server';

CREATE FUNCTION sbp_internal.run_on(server name, commands text) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    -- Never for good: the lock may be this transaction's own, through postgres_fdw, and no server sees that deadlock.
    patience text := coalesce(nullif(current_setting('lock_timeout'), '0'), '5s');
    detail text;
BEGIN
    EXECUTE format('SELECT %s.dblink_exec($1, $2)', dblink_schema()) USING server::text, format(
        'BEGIN; SET LOCAL search_path = pg_catalog; SET LOCAL client_min_messages = warning; SET LOCAL lock_timeout = %L; '
        'SET LOCAL synchronous_commit = on; %s; COMMIT', patience, commands);
EXCEPTION WHEN connection_exception OR sql_routine_exception THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
    PERFORM out_of_reach(server, SQLSTATE, coalesce(nullif(detail, ''), SQLERRM));
END $$;
COMMENT ON FUNCTION sbp_internal.run_on IS 'runs commands on a shard, in a transaction of their own';

CREATE FUNCTION sbp_internal.inbox(l sbp_internal.layouts) RETURNS regclass
LANGUAGE sql STABLE
RETURN sbp_internal.partition_of(l.leaf_table, -1);
COMMENT ON FUNCTION sbp_internal.inbox IS 'the partition that new rows go to, whose own keys the others copy';

CREATE FUNCTION sbp_internal.index_commands(indexes oid[], target text) RETURNS SETOF text
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    SELECT format('%s ON %s', head, target) || substr(pg_get_indexdef(indexrelid), length(format('%s %I ON %s', head, relname, indrelid::regclass)) + 1)
    FROM pg_index JOIN pg_class c ON c.oid = indexrelid,
         LATERAL (SELECT CASE WHEN indisunique THEN 'CREATE UNIQUE INDEX' ELSE 'CREATE INDEX' END) words (head)
    WHERE indexrelid = ANY (indexes) AND indisvalid
$$;
COMMENT ON FUNCTION sbp_internal.index_commands IS 'commands that make indexes like these on another table';

-- Constants are printed as postgres_fdw prints them, so that a shard with other settings reads the same values.
CREATE FUNCTION sbp_internal.remote_definition(l sbp_internal.layouts, bin integer, target text) RETURNS text
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp SET datestyle = iso SET intervalstyle = postgres SET extra_float_digits = 3 AS $$
    SELECT concat_ws('; ', format('CREATE TABLE %s (%s)', target, array_to_string(
        ARRAY(SELECT concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod),
                               CASE WHEN attcollation <> typcollation THEN 'COLLATE ' || attcollation::regcollation END,
                               CASE WHEN attnotnull THEN 'NOT NULL' END,
                               CASE WHEN attgenerated <> '' THEN format('GENERATED ALWAYS AS (%s) STORED', pg_get_expr(adbin, adrelid)) END)
              FROM pg_attribute JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
              WHERE attrelid = l.leaf_table AND attnum > 0 AND NOT attisdropped ORDER BY attnum)
        -- An UPDATE of the bin would otherwise leave the row on this shard, where no query looks for it.
        || format('PRIMARY KEY (%I), CONSTRAINT sbp_bin CHECK (%2$I IS NOT NULL AND %2$I = %s)', l.leaf_id, l.bin_col, bin)
        -- The coordinator does not enforce the checks of a foreign table.
        || ARRAY(SELECT format('CONSTRAINT %I %s', conname, pg_get_constraintdef(oid)) FROM pg_constraint WHERE conrelid = l.leaf_table AND contype = 'c'),
        ', ')), (
        SELECT string_agg(command, '; ') FROM index_commands(ARRAY(
            SELECT indexrelid FROM pg_index WHERE indrelid = inbox(l) AND NOT (indisprimary AND NOT EXISTS (
                SELECT FROM pg_attribute WHERE attrelid = indrelid AND attnum = ANY (indkey) AND attname NOT IN (l.leaf_id, l.bin_col)))),
            target) command))
$$;
COMMENT ON FUNCTION sbp_internal.remote_definition IS 'commands that make the table of a bin on a shard';

CREATE FUNCTION sbp_internal.signature(table_name name) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN format('a bin that sbp made as %s and will drop when it is drained', table_name);
COMMENT ON FUNCTION sbp_internal.signature IS 'the comment that marks a remote table as sbp''s';

CREATE FUNCTION sbp_internal.reserve_remote_table(l sbp_internal.layouts, bin integer, on_server name) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    -- The random part keeps it from being the name of anyone else's table.
    ending text := format('_bin_%s_sbp_%s', bin, right(gen_random_uuid()::text, 12));
    stem text := (SELECT relname FROM pg_class WHERE oid = l.leaf_table);
BEGIN
    WHILE octet_length(convert_to(stem || ending, 'UTF8')) > 63 LOOP
        stem := left(stem, -1);
    END LOOP;
    INSERT INTO spare_tables SELECT l.name, on_server, nspname, stem || ending FROM pg_namespace WHERE oid = schema_of(l.leaf_table);
    UPDATE tasks SET kind = 'build', leaf_ids = ARRAY[stem || ending] WHERE (layout, kind, to_bin) = (l.name, 'house', bin);
END $$;
COMMENT ON FUNCTION sbp_internal.reserve_remote_table IS 'records a remote table before it is made, so that a crash cannot orphan it';

CREATE FUNCTION sbp_internal.create_remote_table(l sbp_internal.layouts, bin integer, spare sbp_internal.spare_tables) RETURNS void
LANGUAGE sql SET search_path = sbp_internal, pg_temp AS $$
    SELECT run_on(spare.server, format('DO %L; %s; COMMENT ON TABLE %s IS %L',
        -- IF NOT EXISTS would need the right to create schemas even where there is one.
        format('BEGIN IF to_regnamespace(%L) IS NULL THEN CREATE SCHEMA %I; END IF; END', quote_ident(spare.schema_name), spare.schema_name),
        remote_definition(l, bin, target), target, signature(spare.table_name)))
    FROM format('%I.%I', spare.schema_name, spare.table_name) target
$$;
COMMENT ON FUNCTION sbp_internal.create_remote_table IS 'makes the table of a bin on a shard';

CREATE FUNCTION sbp_internal.drop_spare_tables(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    spare spare_tables;
    target text;
BEGIN
    FOR spare IN DELETE FROM spare_tables WHERE layout = l.name RETURNING * LOOP
        CONTINUE WHEN NOT EXISTS (SELECT FROM pg_foreign_server WHERE srvname = spare.server)
            OR EXISTS (SELECT FROM pg_foreign_table WHERE 'table_name=' || spare.table_name = ANY (ftoptions));
        target := format('%I.%I', spare.schema_name, spare.table_name);
        PERFORM run_on(spare.server, format('DO %L', format(
            'BEGIN IF obj_description(to_regclass(%L), ''pg_class'') = %L THEN DROP TABLE %s; END IF; END', target, signature(spare.table_name), target)));
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.drop_spare_tables IS 'drops the remote tables that sbp made and no foreign table points at';

-- Generated from sql/shards/foreign_partitions.sql.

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

-- Generated from sql/shards/transfers.sql.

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

-- Generated from sql/shards/checks.sql.

-- What must be true of a layout that has shards.

CREATE FUNCTION sbp_internal.shard_obstacles(l sbp_internal.layouts) RETURNS SETOF sbp_internal.problem
LANGUAGE sql STABLE SET search_path = sbp_internal, pg_temp AS $$
    WITH owner AS (SELECT owner_of(l.leaf_table) AS id, owner_of(l.leaf_table)::regrole AS role),
    wanted AS (SELECT server, s.oid, fdwhandler FROM servers(l) server
               LEFT JOIN pg_foreign_server s ON srvname = server LEFT JOIN pg_foreign_data_wrapper w ON w.oid = srvfdw)
    SELECT 'undefined_object', format('there is no postgres_fdw server "%s"', server), 'Create it with CREATE SERVER, or name another.'
    FROM wanted WHERE NOT EXISTS (SELECT FROM pg_proc p WHERE p.oid = fdwhandler AND proname = 'postgres_fdw_handler')
    UNION ALL
    SELECT 'insufficient_privilege', format('role %s lacks USAGE on server "%s"', role, server), format('GRANT USAGE ON FOREIGN SERVER %I TO %s.', server, role)
    FROM wanted, owner WHERE NOT has_server_privilege(id, wanted.oid, 'USAGE')
    UNION ALL
    SELECT 'undefined_object', format('role %s has no user mapping for server "%s"', role, server), format('CREATE USER MAPPING FOR %s SERVER %I.', role, server)
    FROM wanted, owner WHERE wanted.oid IS NOT NULL AND NOT EXISTS (SELECT FROM pg_user_mappings WHERE srvid = wanted.oid AND umuser IN (0, id))
    UNION ALL
    SELECT 'object_not_in_prerequisite_state', format('foreign partition %s was not made by sbp', partition), 'Detach it, and insert its rows into the table.'
    FROM shards(l.leaf_table) WHERE table_name !~ '_sbp_[0-9a-f]{12}$'
    UNION ALL
    SELECT 'feature_not_supported', format('bin %s shares a partition with others, so it cannot go to a server', bin_id), 'Drain it instead.'
    FROM bins b JOIN partitions(l.leaf_table) ON bin_id = ANY (bin_ids) WHERE layout = l.name AND b.server IS NOT NULL AND cardinality(bin_ids) > 1
    UNION ALL
    SELECT * FROM (
        SELECT 'undefined_object', 'remote tables are made with extension "dblink", which is not installed', 'Have a superuser run CREATE EXTENSION dblink.'
        WHERE dblink_schema() IS NULL
        UNION ALL
        SELECT 'insufficient_privilege', format('role %s may not call %s', role, oid::regprocedure), format('GRANT EXECUTE ON FUNCTION %s TO %s.', oid::regprocedure, role)
        FROM pg_proc, owner
        WHERE pronamespace = dblink_schema() AND proname IN ('dblink', 'dblink_exec') AND oidvectortypes(proargtypes) = 'text, text'
          AND NOT has_function_privilege(id, oid, 'EXECUTE')
        UNION ALL
        SELECT 'feature_not_supported', 'weighing rows by ''*'' would fetch every row whole from the shards',
               'Keep the size in a column, such as one GENERATED ALWAYS AS (octet_length(body)) STORED, and create the layout on that.'
        WHERE l.weight_col = '*'
        UNION ALL
        SELECT 'feature_not_supported', format('%s cannot have foreign partitions and %s', l.leaf_table, what), 'Drop that first, or keep the bins local.'
        FROM (SELECT format('be referenced by foreign key "%s" of %s', conname, conrelid::regclass)
              FROM pg_constraint WHERE confrelid = l.leaf_table AND conparentid = 0
              UNION ALL SELECT format('constraint "%s"', conname) FROM pg_constraint WHERE conrelid = l.leaf_table AND contype IN ('x', 't')
              UNION ALL SELECT format('the transition tables of trigger "%s"', tgname)
                        FROM pg_trigger WHERE tgrelid = l.leaf_table AND coalesce(tgoldtable, tgnewtable) IS NOT NULL
              UNION ALL SELECT DISTINCT format('be in publication "%s"', pubname) FROM pg_publication_tables
                        WHERE format('%I.%I', schemaname, tablename) IN (l.leaf_table::text, inbox(l)::text)) features (what)
    ) general WHERE EXISTS (TABLE wanted)
$$;
COMMENT ON FUNCTION sbp_internal.shard_obstacles IS 'why a layout cannot have the shards that it names';

CREATE FUNCTION sbp_internal.drift(l sbp_internal.layouts, on_server name) RETURNS SETOF sbp_internal.problem
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    -- The same query describes a table on either side.
    describe CONSTANT text := $describe$
        SELECT relation, ARRAY(
            SELECT pg_catalog.format('column %%I %%s', attname, pg_catalog.regexp_replace(pg_catalog.format_type(atttypid, atttypmod), '^("[^"]*"|[^."]*)[.]', ''))
            FROM pg_catalog.pg_attribute WHERE attrelid = pg_catalog.to_regclass(relation) AND attnum > 0 AND NOT attisdropped
            UNION ALL SELECT 'the check on its bin' FROM pg_catalog.pg_constraint WHERE conrelid = pg_catalog.to_regclass(relation) AND conname = 'sbp_bin')
        FROM pg_catalog.unnest(%L::pg_catalog.text[]) relation $describe$;
    expected text[];
    remote record;
BEGIN
    EXECUTE format(describe, ARRAY[l.leaf_table::text]) INTO remote;
    expected := remote.array || 'the check on its bin'::text;
    FOR remote IN EXECUTE format('SELECT * FROM %s.dblink($1, $2) AS (relation text, parts text[])', dblink_schema())
        USING on_server::text, format(describe, ARRAY(SELECT format('%I.%I', schema_name, table_name) FROM shards(l.leaf_table) WHERE server = on_server))
    LOOP
        CONTINUE WHEN remote.parts @> expected AND remote.parts <@ expected;
        RETURN NEXT ('object_not_in_prerequisite_state'::text,
            format('remote table %s on server "%s" %s', remote.relation, on_server, CASE remote.parts WHEN '{}' THEN 'does not exist' ELSE
                'has drifted: ' || concat_ws('; ', (SELECT 'it lacks ' || string_agg(part, ', ') FROM unnest(expected) part WHERE part <> ALL (remote.parts)),
                                                   (SELECT 'it has ' || string_agg(part, ', ') FROM unnest(remote.parts) part WHERE part <> ALL (expected))) END),
            'ALTER TABLE does not reach the shards. Make the same change there.'::text);
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.drift IS 'the remote tables on a server whose columns are not the leaf table''s';

CREATE FUNCTION sbp_internal.lax_commits(on_server name) RETURNS SETOF sbp_internal.problem
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    setting text;
BEGIN
    EXECUTE format('SELECT * FROM %s.dblink($1, $2) AS (setting text)', dblink_schema()) INTO setting USING on_server::text, 'SHOW synchronous_commit';
    RETURN QUERY SELECT 'object_not_in_prerequisite_state',
        format('server "%s" has synchronous_commit off, so a crash there could lose rows that have left their old bin', on_server),
        format('Turn it on there, or ALTER SERVER %I OPTIONS (options ''-c synchronous_commit=on'').', on_server)
    WHERE setting = 'off';
END $$;
COMMENT ON FUNCTION sbp_internal.lax_commits IS 'whether a server may forget a commit that it has acknowledged';

CREATE FUNCTION sbp_internal.require_sound_shards(l sbp_internal.layouts) RETURNS void
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp AS $$
DECLARE
    server name;
    detail text;
BEGIN
    FOR server IN SELECT * FROM servers(l) ORDER BY 1 LOOP
        PERFORM refuse(format('layout "%s" cannot run', l.name),
                       ARRAY(SELECT d FROM drift(l, server) d UNION ALL SELECT c FROM lax_commits(server) c));
    END LOOP;
EXCEPTION WHEN connection_exception OR sql_routine_exception THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
    PERFORM out_of_reach(server, SQLSTATE, coalesce(nullif(detail, ''), SQLERRM));
END $$;
COMMENT ON FUNCTION sbp_internal.require_sound_shards IS 'raises an error if a shard is out of reach, or a move could lose a row or a column';

CREATE FUNCTION sbp_internal.shard_problems(l sbp_internal.layouts) RETURNS SETOF sbp_internal.problem
LANGUAGE plpgsql SET search_path = sbp_internal, pg_temp SET constraint_exclusion = off AS $$
DECLARE
    on_server name;
    detail text;
BEGIN
    RETURN QUERY SELECT 'unfinished move', format('an unfinished move of %s rows from bin %s to bin %s may have left copies in bin %s',
                                                  cardinality(leaf_ids), from_bin, to_bin, stale_bin), 'Run sbp_maintain.'
    FROM transfers WHERE layout = l.name;
    FOR on_server IN SELECT DISTINCT server FROM shards(l.leaf_table) LOOP
        BEGIN
            RETURN QUERY SELECT 'drift', d.problem, d.hint FROM drift(l, on_server) d;
            RETURN QUERY SELECT 'shard', c.problem, c.hint FROM lax_commits(on_server) c;
            RETURN QUERY SELECT 'wrong bin', format('row %s is in the partition of bin %s, on server "%s", but its bin is %s', key, bin_id, server, coalesce(bin::text, 'null')),
                                'Set its bin on the shard, and put back the constraint sbp_bin.'
            FROM shards(l.leaf_table), read(format(
                'SELECT sbp_internal.key_text(%1$I), %2$I::pg_catalog.int4 FROM %3$s WHERE %2$I OPERATOR(pg_catalog.<>) %4$s OR %2$I IS NULL LIMIT 100',
                l.leaf_id, l.bin_col, partition, bin_id), l.search_path) AS (key text, bin integer)
            WHERE server = on_server;
        EXCEPTION WHEN OTHERS THEN
            GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL;
            RETURN NEXT ('shard'::text, concat_ws(': ', format('server "%s" cannot be read', on_server), SQLERRM, nullif(detail, '')),
                         'Bring the shard back, or mend its tables.'::text);
        END;
    END LOOP;
END $$;
COMMENT ON FUNCTION sbp_internal.shard_problems IS 'what is wrong on a layout''s shards';
