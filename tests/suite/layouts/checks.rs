//! What is refused before the first move, and what triggers and foreign keys see of a move.

use sbp_tests::sqlstate::*;

use super::*;

const ALLOW: &str = r#"{"allow_triggers": true}"#;

#[test]
fn an_obstacle_stops_a_new_layout_and_a_run_alike() {
    let key = |to: &str| {
        format!("CREATE TABLE notes (id int, bin int, CONSTRAINT note FOREIGN KEY (id, bin) REFERENCES {to})")
    };
    let cases = [
        (
            "CREATE RULE idle AS ON UPDATE TO docs DO INSTEAD NOTHING".into(),
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "idle",
        ),
        (key("docs ON DELETE CASCADE"), DEPENDENT_OBJECTS_STILL_EXIST, "note"),
        (key("docs ON UPDATE SET NULL"), DEPENDENT_OBJECTS_STILL_EXIST, "note"),
        (key("docs_inbox ON UPDATE CASCADE"), DEPENDENT_OBJECTS_STILL_EXIST, "note"),
        (
            "ALTER TABLE docs ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY".into(),
            INSUFFICIENT_PRIVILEGE,
            "row security",
        ),
        (
            "ALTER TABLE cats OWNER TO postgres, ENABLE ROW LEVEL SECURITY; GRANT SELECT ON cats TO PUBLIC"
                .into(),
            INSUFFICIENT_PRIVILEGE,
            "row security",
        ),
        ("ALTER TABLE cats OWNER TO postgres".into(), INSUFFICIENT_PRIVILEGE, "cats"),
        ("ALTER TABLE docs_inbox OWNER TO postgres".into(), INSUFFICIENT_PRIVILEGE, "docs_inbox"),
        ("REVOKE UPDATE ON docs FROM $owner".into(), INSUFFICIENT_PRIVILEGE, "UPDATE"),
        ("REVOKE CREATE ON SCHEMA public FROM $owner".into(), INSUFFICIENT_PRIVILEGE, "CREATE"),
        (
            "CREATE TABLE deep PARTITION OF docs FOR VALUES IN (9) PARTITION BY HASH (id)".into(),
            WRONG_OBJECT_TYPE,
            "deep",
        ),
    ];
    for (change, code, name) in cases {
        let site = Site::planned("{}");
        site.admin.run(&change.replace("$owner", &site.role));
        site.error(MAINTAIN).is(code).names(name).hints("");
        site.refuses("sbp_plan('docs')", code).names(name);
        assert_eq!(status(&site, &format!("state, last_error ~ '{name}'")), "broken|t");
        assert_eq!(site.text("SELECT DISTINCT kind FROM sbp_check('docs')"), "setup");
        assert_eq!(spread(&site.admin), "-1:120");
        site.run("SELECT sbp_drop_layout('docs')");
        site.refuses(&create("{}"), code).names(name);
    }
}

#[test]
fn bad_settings_are_refused_and_not_stored() {
    let site = Site::planned("{}");
    let options = [
        "[]",
        r#"{"batch_size": 0}"#,
        r#"{"batch_size": "x"}"#,
        r#"{"max_duration": "soon"}"#,
        r#"{"lock_timeout": 0}"#,
        r#"{"allow_triggers": 7}"#,
        r#"{"tablespaces": "one"}"#,
        r#"{"fill": 2}"#,
        r#"{"bins": "x"}"#,
        r#"{"typo": 1}"#,
        r#"{"bin_col": "size"}"#,
        r#"{"tablespaces": [null]}"#,
    ];
    for option in options {
        site.refuses(
            &format!("sbp_alter_layout('docs', options => '{option}')"),
            match option {
                r#"{"bin_col": "size"}"# => WRONG_OBJECT_TYPE,
                _ => INVALID_PARAMETER_VALUE,
            },
        );
    }
    for call in [
        "sbp_alter_layout('docs', -1)",
        "sbp_alter_layout('docs', algo => 'magic')",
        "sbp_set_bin('docs', -2)",
        "sbp_set_bin('docs', NULL)",
        "sbp_set_bin('docs', -1, draining => true)",
        "sbp_set_bin('docs', 1, capacity => 0)",
        "sbp_set_bin('docs', 1, capacity => 'NaN')",
        "sbp_create_layout('', 'cats', NULL, 1)",
    ] {
        site.refuses(call, INVALID_PARAMETER_VALUE);
    }
    site.refuses(&create("{}"), DUPLICATE_OBJECT);
    site.refuses("sbp_create_layout('docs', 'cats', NULL, 1)", DUPLICATE_OBJECT);
    site.refuses("sbp_set_bin('docs', 1, tablespace => 'nowhere')", UNDEFINED_OBJECT).names("nowhere");
    let closed = site.tablespace("closed");
    site.admin.run(&format!("ALTER TABLESPACE {closed} OWNER TO postgres"));
    site.refuses(&format!("sbp_set_bin('docs', 1, tablespace => '{closed}')"), INSUFFICIENT_PRIVILEGE);
    site.run(MAINTAIN);
    assert_eq!(spread(&site), "1:30 2:30 3:30 4:30");
}

#[test]
fn the_table_must_be_able_to_hold_bins() {
    let site = Site::with(&format!(
        "{TABLES} CREATE TABLE hashed (id int, parent_id int, bin_id int) PARTITION BY HASH (id);
         CREATE TEMP TABLE scratch (LIKE hashed); CREATE VIEW seen AS TABLE hashed;
         CREATE TYPE pair AS (a int, b int); CREATE TABLE pairs (id pair, parent_id pair, bin_id int)"
    ));
    site.refuses(&create("{}"), UNDEFINED_COLUMN).names("bin_id");
    for table in ["hashed", "scratch", "seen"] {
        site.refuses(&format!("sbp_create_layout('x', '{table}', NULL, 9)"), WRONG_OBJECT_TYPE);
    }
    site.refuses("sbp_create_layout('x', 'pairs', NULL, 9)", DATATYPE_MISMATCH);
    site.run("ALTER TABLE docs ADD bin_id int");
    site.refuses(&create(r#"{"tablespaces": ["pg_default"]}"#), WRONG_OBJECT_TYPE).hints("sbp_convert_table");
}

#[test]
fn a_plan_is_never_made_through_a_view_that_row_security_narrows() {
    let site = Site::converted();
    site.run(
        "CREATE VIEW tree AS TABLE cats; CREATE POLICY part ON cats USING (id <> 52);
         SELECT sbp_create_layout('docs', 'tree', 'size', 400, 'auto', 'docs', '{\"leaf_parent_col\": \"cat\", \
         \"orphans\": \"root\"}');
         ALTER TABLE cats ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
    );
    site.error(MAINTAIN).is(INSUFFICIENT_PRIVILEGE);
    assert_eq!(spread(&site), "-1:120");
}

#[test]
fn a_row_that_a_check_not_valid_rejects_is_named_and_the_others_move() {
    let site = Site::planned(r#"{"batch_size": 10}"#);
    site.run("ALTER TABLE docs ADD CONSTRAINT early CHECK (id < 5209) NOT VALID");
    assert_eq!(site.text("SELECT kind, problem ~ 'early.*5209' FROM sbp_check('docs')"), "data|t");
    site.error(MAINTAIN).is(CHECK_VIOLATION).names("early").names("5209");
    assert_eq!(spread(&site), "-1:1 1:30 2:30 3:30 4:29");
    site.run("DELETE FROM docs WHERE id = 5209");
    site.run(MAINTAIN);
}

#[test]
fn a_foreign_key_that_cascades_follows_the_moves() {
    let site = Site::planned("{}");
    site.run(
        "CREATE TABLE notes (id int, bin_id int, FOREIGN KEY (id, bin_id) REFERENCES docs
                             ON UPDATE CASCADE ON DELETE CASCADE DEFERRABLE INITIALLY DEFERRED);
         INSERT INTO notes SELECT id, bin_id FROM docs",
    );
    site.admin.run(MAINTAIN);
    site.run("SELECT sbp_set_bin('docs', 1, draining => true)");
    site.admin.run(MAINTAIN);
    assert_eq!(site.int("SELECT count(*) FROM notes JOIN docs USING (id, bin_id) WHERE bin_id > 1"), 120);
}

#[test]
fn the_owners_code_finds_names_on_the_layouts_search_path() {
    let site = Site::planned(ALLOW);
    site.run(
        "CREATE TABLE log (id int);
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN \
         INSERT INTO log VALUES (NEW.id); RETURN NEW; END';
         CREATE TRIGGER note AFTER INSERT ON docs FOR EACH ROW EXECUTE FUNCTION note();
         CREATE CONSTRAINT TRIGGER later AFTER INSERT ON docs INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note()",
    );
    site.admin.run("SET search_path = ''");
    site.admin.run("CALL public.sbp_maintain()");
    assert_eq!(site.int("SELECT count(*) FROM log"), 240);
}

const SWALLOW: &str = "
    CREATE FUNCTION swallow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN CASE WHEN NEW.id <> 3005 THEN \
    NEW END; END';
    CREATE TRIGGER swallow BEFORE INSERT ON docs FOR EACH ROW EXECUTE FUNCTION swallow();";

#[test]
fn a_trigger_that_discards_inserts_loses_no_row() {
    let site = Site::planned(ALLOW);
    let before = contents(&site);
    site.run(SWALLOW);
    site.error(MAINTAIN).is(TRIGGERED_ACTION_EXCEPTION);
    assert_eq!(contents(&site), before);
}

#[test]
fn nor_does_it_on_the_way_out_of_a_default_partition() {
    let site = Site::planned(ALLOW);
    site.run(&format!(
        "CREATE TABLE rest PARTITION OF docs DEFAULT; UPDATE docs SET bin_id = cat / 10; {SWALLOW}"
    ));
    let before = contents(&site);
    site.error(MAINTAIN).is(TRIGGERED_ACTION_EXCEPTION);
    assert_eq!(contents(&site), before);
}

#[test]
fn nor_when_another_row_reached_the_bin_by_itself() {
    let site = Site::planned(r#"{"allow_triggers": true, "batch_size": 30}"#);
    let before = contents(&site);
    site.run(&format!(
        "{SWALLOW} CREATE FUNCTION jump() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN UPDATE docs SET bin_id = 2 WHERE id = 3000; RETURN NULL; END';
         CREATE TRIGGER jump AFTER INSERT ON docs FOR EACH ROW WHEN (NEW.id = 2000) EXECUTE FUNCTION jump()"
    ));
    site.error(MAINTAIN).is(TRIGGERED_ACTION_EXCEPTION);
    assert_eq!(contents(&site), before);
}
