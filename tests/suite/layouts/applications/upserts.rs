//! `ON CONFLICT` finds the row in whichever bin it is.

use sbp_tests::sqlstate::*;

use super::*;

#[test]
fn every_form_means_what_it_meant() {
    let site = Site::placed_after("ALTER TABLE docs ADD slug text UNIQUE; UPDATE docs SET slug = 's' || id");
    let insert = "INSERT INTO docs (id, cat, size, slug) VALUES (3000, 30, 7, 's3000')";
    for target in ["", "(id)", "(slug)", "ON CONSTRAINT docs_pkey", "(id, bin_id)"] {
        assert_eq!(site.rows(&format!("{insert} ON CONFLICT {target} DO NOTHING RETURNING id")), [""; 0]);
    }
    for (target, size) in [("(id)", 17), ("(slug)", 24), ("ON CONSTRAINT docs_slug_key", 31)] {
        let update = "DO UPDATE SET size = docs.size + excluded.size, bin_id = excluded.bin_id \
            RETURNING size, bin_id, xmax = 0";
        assert_eq!(site.text(&format!("{insert} ON CONFLICT {target} {update}")), format!("{size}|2|f"));
    }
    site.error("INSERT INTO docs (id, slug) VALUES (1, 's3000') ON CONFLICT (id) DO NOTHING")
        .violates("docs_slug_key");
    site.error("INSERT INTO docs (id) VALUES (3000), (3000) ON CONFLICT (id) DO UPDATE SET size = 1")
        .is(CARDINALITY_VIOLATION);
    site.error("INSERT INTO docs (id) VALUES (1) ON CONFLICT (size) DO NOTHING").is("42P10");
    let both = "INSERT INTO docs (id, bin_id) VALUES (1, 1), (1, 2), (2, -1) ON CONFLICT DO NOTHING \
        RETURNING id, bin_id";
    assert_eq!(site.rows(both), ["1|1", "2|-1"]);
    site.run("PREPARE again AS INSERT INTO docs (id) VALUES ($1) ON CONFLICT (id) DO UPDATE SET size = docs.size + 1");
    for _ in 0..9 {
        site.run("EXECUTE again (4000)");
    }
    assert_eq!(site.int("SELECT size FROM docs WHERE id = 4000"), 19);
    assert_in_step(&site, "id, slug");
}

#[test]
fn triggers_defaults_and_generated_columns_count_and_run_once() {
    let site = Site::placed_after(
        "CREATE SEQUENCE fired; CREATE SEQUENCE drawn;
         ALTER TABLE docs DROP body, ADD n int DEFAULT nextval('drawn'), ADD twice int GENERATED ALWAYS AS (id \
         * 2) STORED UNIQUE;
         CREATE FUNCTION shift() RETURNS trigger LANGUAGE plpgsql AS
             'BEGIN PERFORM nextval(''fired''); NEW.id := NEW.id + 1; RETURN CASE WHEN NEW.size > 0 THEN NEW END; END';
         CREATE TRIGGER shift BEFORE INSERT ON docs FOR EACH ROW EXECUTE FUNCTION shift()",
    );
    let upsert = "INSERT INTO docs (id, size) VALUES (2999, 1), (5, 0), (7, 1), (3999, 2)
                  ON CONFLICT (twice) DO UPDATE SET size = excluded.size RETURNING id, size, bin_id";
    assert_eq!(site.rows(upsert), ["3000|1|2", "8|1|-1", "4000|2|3"]);
    assert_eq!(site.text("SELECT currval('fired'), currval('drawn')"), "4|124");
}

#[test]
fn constraints_and_policies_apply_to_a_row_that_is_passed_over() {
    let site = Site::placed_after(
        "ALTER TABLE docs ADD CHECK (size > 0), ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON docs USING (cat = 20)",
    );
    site.error("INSERT INTO docs VALUES (3000, 30, 0) ON CONFLICT DO NOTHING").is(CHECK_VIOLATION);
    site.admin.preload();
    let guest = site.guest(&["SELECT, INSERT, UPDATE ON docs"]);
    guest.error("INSERT INTO docs VALUES (2000, 30) ON CONFLICT DO NOTHING").is(INSUFFICIENT_PRIVILEGE);
    guest
        .error("INSERT INTO docs VALUES (3000, 20) ON CONFLICT (id) DO UPDATE SET size = 1")
        .is(INSUFFICIENT_PRIVILEGE);
    guest.run("INSERT INTO docs VALUES (2000, 20) ON CONFLICT (id) DO UPDATE SET size = 1");
    assert_eq!(site.int("SELECT count(*) FROM docs WHERE size = 1"), 1);
}

#[test]
fn a_conflict_that_the_snapshot_lacks_fails_to_serialize() {
    let site = Site::placed();
    for action in ["NOTHING", "UPDATE SET size = 1"] {
        site.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE cats");
        site.fresh().run("DELETE FROM docs WHERE id = 1; INSERT INTO docs (id, bin_id) VALUES (1, 2)");
        site.error(&format!("INSERT INTO docs VALUES (1) ON CONFLICT (id) DO {action}"))
            .is(SERIALIZATION_FAILURE);
        site.run("ROLLBACK");
    }
}

#[test]
fn without_the_library_no_row_is_doubled() {
    let site = Site::placed();
    for action in [
        "DO NOTHING",
        "(id) DO NOTHING",
        "(id, bin_id) DO UPDATE SET size = 1",
        "ON CONSTRAINT docs_pkey DO NOTHING",
    ] {
        let _ = site.fresh().try_rows(&format!("INSERT INTO docs VALUES (3000, 30) ON CONFLICT {action}"));
        assert_eq!(site.int("SELECT count(*) FROM docs WHERE id = 3000"), 1);
    }
    site.fresh()
        .run("INSERT INTO docs VALUES (3000, 30, 1, '', 2) ON CONFLICT (id, bin_id) DO UPDATE SET size = 1");
    let notices = || site.fresh().notices("SELECT FROM sbp_check('docs')").concat();
    assert!(notices().contains("ON CONFLICT"));
    site.admin.preload();
    assert_eq!(notices(), "");
}
