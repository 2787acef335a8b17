//! The tables that sbp makes on shards, those that it must leave alone, and who may reach them.

use std::fs;

use sbp_tests::sqlstate::{FEATURE_NOT_SUPPORTED, INSUFFICIENT_PRIVILEGE, UNIQUE_VIOLATION};
use sbp_tests::{Fleet, Library};

use super::*;

const CHECK_VIOLATION: &str = "23514";

#[test]
fn a_remote_table_has_the_key_the_indexes_and_the_checks() {
    let fleet = Fleet::shared();
    let db = unplaced(fleet);
    db.run(
        "ALTER TABLE documents ADD day date CONSTRAINT recent CHECK (day > '2020-02-01');
         CREATE INDEX ON documents ((size * 2)) WHERE version > 0;
         SET datestyle = 'SQL, DMY'",
    );
    db.run(MAINTAIN);
    let shard = fleet.shard(&db, 1);
    let table = &tables_on(&shard)[0];
    assert_eq!(
        shard.rows(&format!(
            "SELECT pg_get_constraintdef(oid) FROM pg_constraint
             WHERE conrelid = '{table}'::regclass AND contype <> 'n' ORDER BY conname"
        )),
        [
            "PRIMARY KEY (id)",
            "CHECK ((day > '2020-02-01'::date))",
            "CHECK (((bin_id IS NOT NULL) AND (bin_id = 1)))"
        ]
    );
    assert_eq!(
        shard.rows(
            "SELECT split_part(indexdef, 'btree ', 2) FROM pg_indexes WHERE schemaname = 'public' ORDER BY 1"
        ),
        ["(((size * 2))) WHERE (version > 0)", "(category_id)", "(id)"]
    );
    assert_eq!(shard.rows("SELECT extname FROM pg_extension"), ["plpgsql"]);
    db.error("INSERT INTO documents (id, category_id, size, bin_id) VALUES (4, 5, 1, 1)")
        .is(UNIQUE_VIOLATION);
}

#[test]
fn a_stray_update_of_the_bin_fails() {
    let db = placed(Fleet::shared());
    for bin in [2, 3, -1] {
        db.error(&format!("UPDATE documents SET bin_id = {bin} WHERE id = 4"))
            .is(CHECK_VIOLATION)
            .names("sbp_bin");
    }
    assert_eq!(db.text("SELECT bin_id FROM documents WHERE id = 4"), "1");
}

#[test]
fn the_tables_of_others_are_neither_adopted_nor_dropped() {
    let fleet = Fleet::shared();
    let db = unplaced(fleet);
    let shard = fleet.shard(&db, 1);
    shard.run("CREATE TABLE documents AS SELECT 1 AS id; CREATE TABLE documents_bin_1 AS SELECT 1 AS id");
    // Even one that takes the very name which a run has chosen.
    let run = Run::up_to(&db, "build");
    let reserved = db.text("SELECT table_name FROM _sbp_documents_spares");
    shard.run(&format!("CREATE TABLE {reserved} AS SELECT 1 AS id"));
    assert!(run.finish().is_err());
    let theirs = tables_on(&shard);
    db.run(MAINTAIN);
    db.run("SELECT sbp_set_bin('docs', 1, server => 's2')");
    db.run(MAINTAIN);
    assert_eq!(tables_on(&shard), theirs);
    for table in &theirs {
        assert_eq!(shard.text(&format!("TABLE {table}")), "1");
    }

    db.run("CREATE FOREIGN TABLE theirs PARTITION OF documents FOR VALUES IN (9) SERVER s1");
    db.error(MAINTAIN).names("theirs was not made by sbp");
}

#[test]
fn what_shards_cannot_do_is_refused_up_front() {
    let db = Fleet::shared().database();
    Library::load(&db, 10);
    let create = |weight: &str, server: &str| {
        format!(
            r#"sbp_create_layout('docs', 'categories', '{weight}', 100, leaf_table => 'documents',
                                 options => '{{"servers": ["{server}"]}}')"#
        )
    };
    db.refuses(&create("size", "s9"), "42704").names("no postgres_fdw server \"s9\"");
    db.refuses(&create("*", "s1"), FEATURE_NOT_SUPPORTED).hints("Keep the size in a column");
    db.run("DROP USER MAPPING FOR postgres SERVER s2");
    db.refuses(&create("size", "s2"), "42704").hints("CREATE USER MAPPING");
    db.run(
        "CREATE TABLE notes (id bigint, bin_id int, FOREIGN KEY (id, bin_id) REFERENCES documents ON \
        UPDATE CASCADE)",
    );
    db.refuses(&create("size", "s1"), FEATURE_NOT_SUPPORTED).names("notes");
}

#[test]
fn an_ordinary_role_needs_a_password_and_sbp_never_shows_it() {
    let fleet = Fleet::shared();
    let admin = fleet.database();
    let role = admin.create_role();
    for number in 1..=2 {
        let shard = fleet.shard(&admin, number);
        let rules = shard.text("SHOW hba_file");
        fs::write(&rules, format!("local all {role} scram-sha-256\n{}", fs::read_to_string(&rules).unwrap()))
            .unwrap();
        shard.run(&format!(
            "SELECT pg_reload_conf(); CREATE ROLE {role} LOGIN PASSWORD 'sesame'; GRANT \
             CREATE ON SCHEMA public TO {role}"
        ));
        admin.run(&format!(
            "GRANT USAGE ON FOREIGN SERVER s{number} TO {role};
             CREATE USER MAPPING FOR {role} SERVER s{number} OPTIONS (user '{role}', password 'sesame')"
        ));
    }
    admin.run(&format!("GRANT CREATE ON SCHEMA public TO {role}"));
    let db = admin.session(&role);
    Library::load(&db, 100);
    let create = r#"sbp_create_layout('docs', 'categories', 'size', 500, leaf_table => 'documents',
                                      options => '{"servers": ["s1", "s2"], "effort": "fast"}')"#;
    db.refuses(create, "42704").hints("CREATE EXTENSION dblink");
    admin.run(&format!("SELECT {create}"));
    let stranger = admin.session(&admin.create_role());
    stranger.error("SELECT dblink_exec('s1', 'SELECT')").is(INSUFFICIENT_PRIVILEGE);

    let mut shown = db.notices(MAINTAIN);
    assert_settled(fleet, &db);
    let owners = "SELECT DISTINCT tableowner FROM pg_tables WHERE schemaname = 'public'";
    assert_eq!(fleet.shard(&admin, 1).text(owners), role);
    for (change, cause) in
        [("SET password 'sesame2'", "authentication failed"), ("DROP password", "password")]
    {
        db.run(&format!("ALTER USER MAPPING FOR {role} SERVER s2 OPTIONS ({change})"));
        shown.push(format!("{:?}", db.error(MAINTAIN).names("server \"s2\"").names(cause).error));
        shown.extend(
            db.rows("SELECT * FROM sbp_check('docs'); TABLE sbp_layout_status; TABLE sbp_bin_status"),
        );
    }
    for table in admin.rows("SELECT tablename FROM pg_tables WHERE tablename ~ '^_sbp_'") {
        shown.extend(admin.rows(&format!("TABLE {table}")));
    }
    shown.extend(
        admin.rows("SELECT ftoptions FROM pg_foreign_table; SELECT pg_get_triggerdef(oid) FROM pg_trigger"),
    );
    shown.push(fleet.coordinator.log());
    assert_eq!(shown.iter().find(|text| text.contains("sesame")), None);
}
