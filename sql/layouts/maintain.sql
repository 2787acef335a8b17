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
