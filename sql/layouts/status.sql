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
