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
