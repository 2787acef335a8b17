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
