//! A plan that was made for other rows than its snapshot has.

use super::*;

#[test]
fn it_is_made_again_for_every_kind_of_statement() {
    let site = Site::preloaded();
    site.run(
        "PREPARE one AS SELECT bin_id FROM docs WHERE id = 3000; PREPARE locked AS SELECT bin_id FROM docs \
         WHERE id = 3000 FOR UPDATE;
         PREPARE changed AS UPDATE docs SET size = size + 1 WHERE id = 3000 RETURNING bin_id;
         PREPARE listed AS SELECT bin_id FROM docs WHERE cat IN (20, 30, 40, 50) AND id + 0 = 3000;
         PREPARE under AS SELECT bin_id FROM sbp_subtree(NULL::docs, 3) WHERE id + 0 = 3000;
         PREPARE named AS SELECT bin_id FROM docs WHERE bin_id = ANY (sbp_bins_of('docs', 3)) AND id + 0 = 3000;
         CREATE FUNCTION scrolled() RETURNS int LANGUAGE plpgsql AS $$
         DECLARE c SCROLL CURSOR FOR SELECT bin_id FROM docs WHERE id = 3000; bin int;
         BEGIN OPEN c; MOVE LAST FROM c; FETCH FIRST FROM c INTO bin; CLOSE c; RETURN bin; END$$",
    );
    let other = site.session(&site.role);
    for bin in [2, 4, -1, 1] {
        other.run(&format!("UPDATE docs SET bin_id = {bin} WHERE id = 3000"));
        for statement in [
            "EXECUTE one",
            "EXECUTE locked",
            "EXECUTE changed",
            "EXECUTE listed",
            "EXECUTE under",
            "EXECUTE named",
            "SELECT scrolled()",
        ] {
            assert_eq!(site.int(statement), bin, "{statement}");
        }
        assert_eq!(bins_in(&site, "EXECUTE locked"), if bin < 0 { "inbox".into() } else { bin.to_string() });
    }
    other.run("UPDATE cats SET parent_id = 2 WHERE id = 30");
    assert_eq!(site.rows("EXECUTE under"), [""; 0]);
}

#[test]
fn a_statement_that_is_called_from_a_write_sees_the_rows_so_far() {
    let site = Site::preloaded();
    site.run(
        "CREATE FUNCTION so_far() RETURNS bigint LANGUAGE plpgsql AS
             'BEGIN RETURN (SELECT count(*) FROM docs WHERE cat = 1) + (SELECT count(*) FROM docs \
             WHERE id IN (1, 2, 3, 4)); END';
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE NOTICE ''%'', so_far(); RETURN \
         NULL; END';
         CREATE TRIGGER \"!first\" AFTER INSERT ON docs FOR EACH ROW EXECUTE FUNCTION note()",
    );
    let insert =
        "INSERT INTO docs (id, cat, size, bin_id) SELECT n, 1, so_far(), n FROM generate_series(1, 4) n";
    assert_eq!(site.notices(insert), ["8\n"; 4]);
    assert_eq!(site.rows("SELECT size FROM docs WHERE id < 5 ORDER BY id"), ["0", "2", "4", "6"]);
}

#[test]
fn a_cursor_and_a_statement_that_moves_its_own_rows_keep_their_snapshots() {
    let site = Site::preloaded();
    site.run(
        "BEGIN; DECLARE c CURSOR FOR SELECT bin_id \
        FROM generate_series(3000, 3001) n, LATERAL (SELECT bin_id FROM docs WHERE id = n OFFSET 0) d",
    );
    let moved = "WITH moved AS (UPDATE docs SET bin_id = 4 WHERE cat = 30 RETURNING id)
                 SELECT count(*) FROM moved, LATERAL (SELECT FROM docs WHERE id = moved.id AND size > 0 OFFSET 0) d";
    assert_eq!(site.int(moved), 10);
    assert_eq!(site.rows("FETCH ALL c; COMMIT"), ["2", "2"]);
}

#[test]
fn a_cached_plan_follows_the_settings_of_its_session() {
    let site = Site::preloaded();
    let tenant = site.admin.create_role();
    site.admin.run(&format!(
        "GRANT SELECT ON cats, docs TO {tenant}; ALTER TABLE cats ENABLE ROW LEVEL SECURITY;
         CREATE POLICY mine ON cats USING (id < 10 OR id = current_setting('app.cat')::int);
         ALTER TABLE docs ADD at timestamp UNIQUE; UPDATE docs SET at = timestamp '2020-01-01' + (id - 2000) * interval '1h'"
    ));
    let db = site.admin.session(&tenant);
    db.run(
        "PREPARE mine AS SELECT DISTINCT cat FROM sbp_subtree(NULL::docs, 1);
         PREPARE timed AS SELECT id FROM docs WHERE at = timestamptz '2020-01-01 01:00Z'",
    );
    for (cat, zone, id) in [("20", "UTC", "2001"), ("30", "Europe/Paris", "2002")] {
        db.run(&format!("SET app.cat = {cat}; SET timezone = '{zone}'"));
        assert_eq!([db.text("EXECUTE mine"), db.text("EXECUTE timed")], [cat, id]);
    }
}

#[test]
fn cursors_and_guarded_conditions_work_as_on_a_plain_table() {
    let site = Site::preloaded();
    let db = site.admin.session("postgres");
    for rows in ["cat = 30 FOR UPDATE", "id = 2001"] {
        db.run(&format!("BEGIN; DECLARE it CURSOR FOR SELECT FROM docs WHERE {rows}; MOVE it"));
        assert_eq!(db.rows("DELETE FROM docs WHERE CURRENT OF it RETURNING 1; ROLLBACK"), ["1"]);
    }
    db.run(
        "SET plan_cache_mode = force_generic_plan;
         PREPARE guarded (text) AS DELETE FROM docs WHERE $1 ~ '^[0-9]+$' AND id = $1::int; EXECUTE guarded ('abc');
         SELECT FROM unnest('{a,2001}'::text[]) s
         WHERE EXISTS (SELECT FROM docs WHERE s ~ '^[0-9]+$' AND id = s::int OFFSET 0)",
    );
    let joined = "SELECT FROM docs d JOIN docs e USING (cat) WHERE d.cat = 30";
    assert_eq!(bins_in(&db, joined), bins_in(&db, "SELECT FROM docs WHERE cat = 30"));
}

#[test]
fn a_stale_plan_takes_no_other_with_it() {
    let site = Site::preloaded();
    site.run(
        "CREATE FUNCTION planned() RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$BEGIN RAISE NOTICE 'planned'; RETURN 1; END$$;
         CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS
             'BEGIN PERFORM FROM docs WHERE id = NEW.id; PERFORM FROM docs WHERE id = NEW.id FOR UPDATE; RETURN NULL; END';
         CREATE TRIGGER look AFTER INSERT ON docs FOR EACH ROW EXECUTE FUNCTION look();
         PREPARE unrelated AS SELECT FROM cats WHERE id = planned();
         PREPARE changed AS UPDATE docs SET size = planned() WHERE id = 3000",
    );
    let both = "EXECUTE unrelated; EXECUTE changed";
    assert_eq!(site.notices(both).len(), 2);
    site.run("INSERT INTO docs VALUES (1, 20, 1, '', sbp_bin_for('docs', 20))");
    assert_eq!(site.notices(both).len(), 0);

    site.run("UPDATE docs SET bin_id = 4 WHERE id = 3000; EXECUTE changed; EXECUTE changed");
    assert_eq!(site.notices(both).len(), 0);
}
