//! Keys and pruning over shards, what the shards are asked to compute, and `balance`.

use sbp_tests::{Fleet, Library};

use super::*;

#[test]
fn a_lookup_asks_one_server() {
    let db = placed(Fleet::shared());
    for (rows, servers) in
        [("id = 4", &["s1"][..]), ("category_id = 3", &["s2"]), ("id = 3", &[]), ("id = 999", &[])]
    {
        let session = db.session("postgres");
        session.run(&format!(
            "LOAD 'sbp'; PREPARE it (int) AS SELECT * FROM documents WHERE {}",
            rows.replace("= ", "= $1 + ")
        ));
        session.run(&"EXECUTE it (0);".repeat(8));
        assert_eq!(
            session.rows("SELECT server_name FROM postgres_fdw_get_connections() ORDER BY 1"),
            servers
        );
    }
}

#[test]
fn keys_and_foreign_keys_hold_across_servers_and_moves() {
    let db = placed(Fleet::shared());
    db.run(
        "CREATE TABLE notes (document bigint REFERENCES documents ON DELETE CASCADE); \
        INSERT INTO notes VALUES (4), (89)",
    );
    for bin in [2, LOCAL, 1] {
        send_to(&db, bin);
        db.run(MAINTAIN);
        for other in [-1, 1, 2, 3] {
            db.error(&format!("INSERT INTO documents VALUES (4, 5, 1, 0, {other})")).is("23505");
        }
        db.error("INSERT INTO notes VALUES (999)").is("23503");
    }
    db.run("DELETE FROM documents WHERE id = 4");
    assert_eq!(db.rows("TABLE notes"), ["89"]);
}

#[test]
fn a_write_that_only_its_shard_commits_is_found() {
    let fleet = Fleet::shared();
    let db = placed(fleet);
    let shard = fleet.shard(&db, 1);
    let writes = |table: &str| {
        format!(
            "INSERT INTO {table} VALUES (999, 2, 1, 0, 1); UPDATE {table} SET category_id = 3 WHERE id = 4"
        )
    };
    db.run(&format!("BEGIN; {}; ROLLBACK", writes("documents")));
    shard.run(&writes(&tables_on(&shard)[0]));
    assert_eq!(db.rows("SELECT id FROM documents WHERE id = 999"), ["999"]);
    Library::compare_subtree(&db, 3).unwrap();
    db.run(MAINTAIN);
    db.error("INSERT INTO documents VALUES (999, 2, 1)").is("23505");
    assert_settled(fleet, &db);
}

#[test]
fn shards_compute_totals_and_limits_and_are_asked_at_once() {
    let db = placed(Fleet::shared());
    db.run("CREATE TABLE plain AS TABLE documents");
    let totals = "count(*), sum(size), sum(id), max(size) - min(size), count(*) FILTER (WHERE size > 5), \
        sum(size * 0.5), bool_or(id = 4)";
    for (query, asked) in [
        (format!("SELECT {totals} FROM documents"), "Remote SQL: SELECT count(*)"),
        (format!("SELECT {totals} FROM documents WHERE category_id IN (2, 3) HAVING count(*) > 1 \
            ORDER BY 1"), "Async Foreign Scan"),
        (format!("SELECT {totals} FROM documents WHERE size < 0"), "GROUP BY"),
        ("SELECT max(size::text COLLATE \"C\"), min(ARRAY[size]), sum(size * interval '1s') FROM documents".into(), ""),
        ("SELECT avg(size), count(DISTINCT size), (SELECT max(size)) FROM documents".into(), ""),
        ("SELECT id, (SELECT count(*) + c.id FROM documents WHERE category_id = c.id) FROM categories c \
            ORDER BY 1".into(), ""),
        ("SELECT * FROM documents ORDER BY id DESC LIMIT 5 OFFSET 2".into(), "DESC NULLS FIRST LIMIT 7"),
        ("SELECT id FROM documents WHERE random() < size - 9 ORDER BY id LIMIT 30".into(), ""),
        ("SELECT size FROM documents ORDER BY size FETCH FIRST 2 ROWS WITH TIES".into(), ""),
    ] {
        assert_eq!(db.rows(&query), db.rows(&query.replace("documents", "plain")), "{query}");
        let plan = db.rows(&format!("EXPLAIN (VERBOSE, COSTS OFF) {query}")).join("\n");
        assert!(plan.contains(asked), "{plan}");
    }
    let of_subtree = format!("SELECT {totals} FROM sbp_subtree(NULL::documents, 1)");
    assert_eq!(db.rows(&of_subtree), db.rows(&format!("SELECT {totals} FROM plain")));
    assert!(
        db.rows(&format!("EXPLAIN VERBOSE {of_subtree}")).concat().contains("Remote SQL: SELECT count(*)")
    );
    assert_eq!(db.text("SHOW enable_partitionwise_aggregate"), "off");
}

#[test]
fn a_new_server_takes_its_share_within_the_budget_if_asked_to() {
    let fleet = Fleet::shared();
    let db = fleet.database();
    Library::load(&db, 340);
    db.run(
        r#"SELECT sbp_create_layout('docs', 'categories', NULL, leaf_table => 'documents',
        options => '{"bins": 4, "servers": ["s1"]}')"#,
    );
    let after = |options: &str| {
        db.run(&format!("SELECT sbp_alter_layout('docs', options => '{options}')"));
        (db.notices(MAINTAIN).concat(), db.int("SELECT count(*) FROM sbp_bin_status WHERE server = 's2'"))
    };
    after("{}");
    let (notices, bins) = after(r#"{"servers": ["s1", "s2"]}"#);
    assert!(bins == 0 && notices.contains("server \"s2\" is idle"), "{notices}");
    assert_eq!(after(r#"{"balance": true, "max_moved": 100}"#).1, 1);
    assert_eq!([after(r#"{"max_moved": null}"#).1, after("{}").1], [2, 2]);
    assert_settled(fleet, &db);
}
