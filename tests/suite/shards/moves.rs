//! Moves in every direction, for tables as people have them.

use sbp_tests::{Db, Fleet, Library};

use super::*;

#[test]
fn rows_move_in_every_direction() {
    let fleet = Fleet::shared();
    let db = unplaced(fleet);
    let before = contents(&db, "documents");
    for bin in [1, 2, LOCAL, 1] {
        send_to(&db, bin);
        db.run(MAINTAIN);
        assert_eq!(db.text(&format!("SELECT DISTINCT bin_id FROM {TRAVELLERS}")), bin.to_string());
        assert_eq!(contents(&db, "documents"), before);
        assert_settled(fleet, &db);
        Library::compare_subtree(&db, 5).unwrap();
    }
    let shard = fleet.shard(&db, 1);
    let there = contents(&shard, &tables_on(&shard)[0]);
    assert_eq!(there, contents(&db, "(SELECT * FROM documents WHERE bin_id = 1)"));
    assert_eq!(db.session("postgres").rows("SELECT count(*) FROM documents"), ["340"]);
}

#[test]
fn a_whole_bin_goes_to_another_server_and_back_to_a_tablespace() {
    let fleet = Fleet::shared();
    let db = placed(fleet);
    let before = db.rows("SELECT * FROM documents ORDER BY id");
    for (place, status) in
        [("server => 's2'", "NULL|s2"), ("tablespace => 'disk'", "disk|NULL"), ("server => 's1'", "NULL|s1")]
    {
        db.run(&format!("SELECT sbp_set_bin('docs', 1, {place})"));
        db.run(MAINTAIN);
        assert_eq!(db.text("SELECT tablespace, server FROM sbp_bin_status WHERE bin_id = 1"), status);
        assert_eq!(db.rows("SELECT * FROM documents ORDER BY id"), before);
        db.error("INSERT INTO documents SELECT * FROM documents WHERE bin_id = 1").is("23505");
        assert_settled(fleet, &db);
    }
}

#[test]
fn a_drained_bin_loses_its_remote_table() {
    let fleet = Fleet::shared();
    let db = placed(fleet);
    let before = contents(&db, "documents");
    db.run(r#"SELECT sbp_alter_layout('docs', options => '{"pin": null}'), sbp_set_bin('docs', 1, draining => true)"#);
    db.run(MAINTAIN);
    assert_eq!(tables_on(&fleet.shard(&db, 1)), NONE);
    assert_eq!(contents(&db, "documents"), before);
    assert_settled(fleet, &db);
}

/// `key` makes a key of an integer `#`. `one_table` keeps the tree in the leaf table.
fn spread_and_drain(key_type: &str, key: &str, one_table: bool) {
    let fleet = Fleet::shared();
    let db = fleet.database();
    let key = |number: &str| key.replace('#', &format!("({number})"));
    let (tree, leaf_table) = if one_table { ("documents", "NULL") } else { ("nodes", "'documents'") };
    db.run(&format!(
        r#"CREATE TABLE nodes (id {key_type} PRIMARY KEY, parent_id {key_type});
           CREATE TABLE documents (id {key_type} PRIMARY KEY, parent_id {key_type}, size int);
           INSERT INTO {tree} SELECT {}, CASE WHEN n > 1 THEN {} END FROM generate_series(1, 7) n;
           INSERT INTO documents SELECT {}, {}, 1 FROM generate_series(11, 130) n;
           SELECT sbp_convert_table('documents');
           SELECT sbp_create_layout('docs', '{tree}', 'size', 50, leaf_table => {leaf_table},
                                    options => '{{"servers": ["s1", "s2"], "effort": "fast"}}')"#,
        key("n"),
        key("1"),
        key("n"),
        key("2 + n % 6")
    ));
    let subtree = format!("sbp_subtree(NULL::documents, ({})::{key_type})", key("3"));
    let everything = |db: &Db| (contents(db, "documents"), contents(db, &subtree));
    let before = everything(&db);
    assert_eq!(before.1.len(), 20);
    db.run(MAINTAIN);
    assert_eq!(db.int("SELECT count(DISTINCT server) FROM sbp_bin_status"), 2);
    db.run("SELECT sbp_set_bin('docs', 1, draining => true)");
    Run::up_to(&db, "sweep").abandon();
    assert_eq!(contents(&db, &subtree), before.1);
    db.run(MAINTAIN);
    assert_eq!(everything(&db), before);
    assert_eq!(db.int("SELECT count(*) FROM documents WHERE size = 1 AND bin_id IN (-1, 1)"), 0);
    assert_eq!(db.rows("SELECT * FROM sbp_check('docs')"), NONE);
}

#[test]
fn uuid_keys() {
    spread_and_drain("uuid", "md5(#::text)::uuid", false);
}

#[test]
fn text_keys_that_need_quoting() {
    spread_and_drain("text", r#"'é, "it''s" {%s} \ ' || #"#, false);
}

#[test]
fn a_tree_that_is_its_own_leaf_table() {
    spread_and_drain("int", "#", true);
}

#[test]
fn a_converted_table_keeps_its_columns_and_is_told_what_it_loses() {
    let fleet = Fleet::shared();
    let db = fleet.database();
    db.run(
        r#"CREATE TABLE categories (id int PRIMARY KEY, parent_id int REFERENCES categories);
           INSERT INTO categories VALUES (1, NULL), (2, 1), (3, 1);
           CREATE TABLE documents (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, dropped int,
               category_id int REFERENCES categories, "The Body" text COLLATE "C" DEFAULT 'new', tags text[],
               score float8,
               size int GENERATED ALWAYS AS (length("The Body")) STORED, at timestamptz DEFAULT now());
           ALTER TABLE documents DROP dropped;
           INSERT INTO documents (category_id, "The Body", tags, score)
           SELECT 2 + n % 2, repeat('x', n), ARRAY[NULL, 'a"b'], 1.0 / n FROM generate_series(1, 20) n;
           SELECT sbp_convert_table('documents')"#,
    );
    let before = contents(&db, "documents");
    let notices = db.notices(
        r#"SELECT sbp_create_layout('docs', 'categories', 'size', 150, leaf_table => 'documents',
                                    options => '{"servers": ["s1", "s2"]}')"#,
    );
    let warns = |notice: &String| notice.contains("primary key") && notice.contains("foreign key \"");
    assert!(notices.iter().any(warns), "{notices:?}");
    db.run(MAINTAIN);
    assert_eq!(contents(&db, "documents"), before);
    assert_settled(fleet, &db);
    let insert = "INSERT INTO documents (category_id, bin_id) VALUES (2, sbp_bin_for('docs', 2))";
    assert_eq!(db.text(&format!("{insert} RETURNING id, size, bin_id > 0")), "21|3|t");
    assert_eq!(db.text(r#"UPDATE documents SET "The Body" = 'longer' WHERE id = 21 RETURNING size"#), "6");
    db.error("INSERT INTO documents (category_id) VALUES (9)").is("23503");
}

#[test]
fn planning_fetches_no_bodies_and_inserts_are_batched() {
    let fleet = Fleet::shared();
    let db = fleet.database();
    fleet.shard(&db, 1).run(&format!(
        "ALTER DATABASE {0} SET log_statement = 'all'; ALTER DATABASE {0} SET log_parameter_max_length = 0",
        db.name()
    ));
    Library::load(&db, 3000);
    db.run("ALTER TABLE documents ADD body text DEFAULT 'long'");
    lay_out(&db);
    let statements = || -> Vec<String> {
        let prefix = format!("{} ", db.name());
        let log = fleet.shards[0].log().replace("\n\t", " ");
        log.lines().filter(|line| line.starts_with(&prefix)).map(str::to_owned).collect()
    };
    db.run(MAINTAIN);
    let inserts = statements().iter().filter(|line| line.contains("INSERT INTO")).count() as i64;
    let rows = db.int("SELECT count(*) FROM documents WHERE bin_id = 1");
    assert!(rows > 1000 && (1..=rows / 500 + 1).contains(&inserts), "{inserts} inserts for {rows} rows");

    let earlier = statements().len();
    db.run(MAINTAIN);
    assert_settled(fleet, &db);
    let planning = statements().split_off(earlier).join("\n");
    assert!(planning.contains("sum(size)") && !planning.contains("body"), "{planning}");
}

#[test]
fn a_subtree_contacts_only_the_servers_of_its_bins() {
    let db = placed(Fleet::shared());
    for (category, servers) in [(2, &["s1"][..]), (3, &["s2"]), (4, &[]), (1, &["s1", "s2"])] {
        let session = db.session("postgres");
        assert!(session.int(&format!("SELECT count(*) FROM sbp_subtree(NULL::documents, {category})")) > 0);
        assert_eq!(
            session.rows("SELECT server_name FROM postgres_fdw_get_connections() ORDER BY 1"),
            servers
        );
    }
}

#[test]
fn a_row_that_changed_after_planning_moves_as_it_is_now() {
    let db = placed(Fleet::shared());
    send_to(&db, 2);
    let run = Run::up_to(&db, "move");
    db.run("UPDATE documents SET version = 7 WHERE id = 4; DELETE FROM documents WHERE id = 89");
    let before = contents(&db, "documents");
    run.finish().unwrap();
    assert_eq!(contents(&db, "documents"), before);
    assert_eq!(db.text("SELECT bin_id, version FROM documents WHERE id = 4"), "2|7");
    assert_eq!(db.int("SELECT rows_skipped FROM sbp_run_history ORDER BY started_at DESC LIMIT 1"), 1);
}

#[test]
fn a_row_that_a_shard_refuses_holds_up_no_other() {
    let fleet = Fleet::shared();
    let db = placed(fleet);
    let shard = fleet.shard(&db, 2);
    shard.run(&format!("ALTER TABLE {} ADD CHECK (id <> 89)", tables_on(&shard)[0]));
    send_to(&db, 2);
    db.error(MAINTAIN).names("row 89");
    assert_eq!(db.rows(&format!("SELECT id FROM {TRAVELLERS} WHERE bin_id <> 2")), ["89"]);
}

#[test]
fn a_row_that_slips_past_the_triggers_while_a_bin_moves_is_routed() {
    let db = placed(Fleet::shared());
    db.run("SELECT sbp_set_bin('docs', 1, server => 's2')");
    let run = Run::up_to(&db, "build");
    db.run(
        "ALTER TABLE documents_bin_3 DISABLE TRIGGER USER; INSERT INTO documents VALUES (999, 3, 1, 0, 3);
         ALTER TABLE documents_bin_3 ENABLE TRIGGER USER",
    );
    run.finish().unwrap();
    Library::compare_subtree(&db, 3).unwrap();
}

#[test]
fn an_unfinished_move_shows_its_keys_to_no_one_whom_a_policy_holds() {
    let db = placed(Fleet::shared());
    let tenant = db.create_role();
    db.run(&format!(
        "GRANT SELECT ON documents TO {tenant}; ALTER TABLE documents ENABLE ROW LEVEL SECURITY"
    ));
    send_to(&db, 2);
    Run::up_to(&db, "sweep").abandon();
    let state = "SELECT FROM _sbp_documents_transfer UNION ALL SELECT FROM _sbp_documents_routes";
    assert!(db.rows(state).len() > 1 && db.session(&tenant).rows(state).is_empty());
}
