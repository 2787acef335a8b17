//! When the scan node serves a query, what EXPLAIN says of it, and what it does about partitions that it locks late.

use std::thread;

use sbp_tests::sqlstate::*;

use super::*;

const NODE: &str = "Custom Scan (Bins) on docs";

/// 8,000 documents in 20 bins, in which no two neighbours by key lie together, and a plain twin.
fn library() -> Site {
    let site = Site::with(
        "CREATE TABLE cats (id int PRIMARY KEY, parent_id int REFERENCES cats);
         INSERT INTO cats SELECT n, nullif(1, n) FROM generate_series(1, 21) n;
         CREATE TABLE docs (id int PRIMARY KEY, cat int REFERENCES cats, slug text UNIQUE, body text, tags int[]);
         INSERT INTO docs SELECT n, 2 + n % 20, 's' || n, repeat('x', 1800), ARRAY[n] FROM generate_series(1, 8000) n;
         CREATE INDEX ON docs (cat, id); CREATE INDEX ON docs USING gin (tags);
         CREATE TABLE plain (LIKE docs INCLUDING ALL); INSERT INTO plain TABLE docs;
         CREATE TABLE comments (id int PRIMARY KEY, doc int); INSERT INTO comments SELECT n, n * 7 FROM generate_series(1, 999) n;
         SELECT sbp_convert_table('docs'); SELECT sbp_create_layout('docs', 'cats', NULL, 480, leaf_table => 'docs')",
    );
    for command in
        [MAINTAIN, "VACUUM FULL docs_inbox", "VACUUM ANALYZE docs, plain, comments, _sbp_docs_keys"]
    {
        site.run(command);
    }
    site
}

#[test]
fn everyday_queries_plan_one_scan_and_read_only_the_bins_of_their_rows() {
    let site = library();
    let from_directory = |conditions: &str| {
        format!("{NODE}; Index: docs_pkey; Index Cond: {conditions}; Bins From: directory")
    };
    assert_eq!(plan_of(&site, "SELECT * FROM docs WHERE id = 7"), from_directory("(id = 7)"));
    for (query, part_of_plan, bins) in [
        ("SELECT id, cat FROM @ WHERE id > 4000 ORDER BY id LIMIT 3", &*from_directory("(id > 4000)"), 3),
        ("SELECT id, cat FROM @ ORDER BY id DESC LIMIT 3", "docs_pkey (backward); Bins From: directory", 3),
        ("SELECT min(id), max(slug) FROM @", "docs_slug_key (backward)", 0),
        ("SELECT id, cat FROM @ WHERE id = 5 OR id = 77 ORDER BY cat", "Bins From: directory", 2),
        (
            "SELECT id, cat FROM @ WHERE id = 5 OR slug IN ('s5', 's6') ORDER BY cat",
            "docs_pkey, docs_slug_key",
            2,
        ),
        ("SELECT id, cat FROM @ WHERE id IN (1, 2, 3, 23) ORDER BY id", "Bins From: directory", 3),
        ("SELECT cat FROM comments c JOIN @ d ON d.id = doc WHERE c.id = 7", "(id = c.doc)", 1),
        ("SELECT id, slug FROM @ WHERE cat = 5 ORDER BY id DESC LIMIT 3", "Bins From: routes", 2),
        ("SELECT id, slug FROM @ ORDER BY cat, id LIMIT 3", "docs_cat_id_idx; Bins From: all", 21),
    ] {
        let ours = query.replace('@', "docs");
        let plan = plan_of(&site, &ours);
        assert!(plan.contains(NODE) && plan.contains(part_of_plan) && !plan.contains("docs_bin"), "{plan}");
        assert_eq!(site.rows(&ours), site.rows(&query.replace('@', "plain")));
        assert_eq!(bins_in(&site, &ours).split_whitespace().count(), bins, "{query}");
    }
    assert_eq!(
        plan_of(&site, "SELECT doc FROM comments LEFT JOIN docs d ON d.id = doc"),
        "Seq Scan on comments"
    );
}

#[test]
fn postgresql_plans_the_partitions_itself_where_the_node_would_not_do() {
    let site = library();
    for (query, part_of_plan) in [
        ("SELECT sum(length(body)) FROM docs", "Append"),
        ("SELECT id FROM docs WHERE tags @> '{7}'", "Append"),
        ("SELECT xmin FROM docs WHERE id = 7", "on docs_bin_"),
        ("SELECT id FROM docs WHERE bin_id = 3", "on docs_bin_3"),
        ("SELECT id FROM docs TABLESAMPLE SYSTEM (1)", "Sample Scan"),
        ("SELECT id FROM docs WHERE id = (SELECT 7) FOR UPDATE", "Custom Scan (Bin Gate)"),
    ] {
        let plan = plan_of(&site, query);
        assert!(plan.contains(part_of_plan) && !plan.contains(NODE), "{plan}");
        site.run(query);
    }
    let both = plan_of(&site, "SELECT sum(length(body)), (SELECT cat FROM docs WHERE id = 7) FROM docs");
    assert!(both.contains("Append") && both.contains(NODE), "{both}");

    site.run("PREPARE one AS SELECT * FROM docs WHERE id = 7; EXECUTE one; SET sbp.enable_pruning = off");
    assert!(plan_of(&site, "EXECUTE one").starts_with("Append"));
    site.run("RESET sbp.enable_pruning");
    assert!(plan_of(&site, "EXECUTE one").starts_with(NODE));
}

#[test]
fn a_parallel_worker_runs_the_node() {
    let site = Site::preloaded();
    let forced = if site.int("SHOW server_version_num") < 160_000 {
        "force_parallel_mode"
    } else {
        "debug_parallel_query"
    };
    site.run(&format!("SET {forced} = on"));
    for (query, rows) in
        [("SELECT cat FROM docs WHERE id = 3000", 1), ("SELECT id FROM docs WHERE cat = 30 ORDER BY id", 10)]
    {
        let plan = plan_of(&site, query);
        assert!(plan.starts_with("Gather") && plan.contains(NODE), "{plan}");
        assert_eq!(site.rows(query).len(), rows);
    }
}

#[test]
fn a_row_has_its_partition_its_place_and_the_columns_that_were_added_since() {
    let site = Site::preloaded();
    site.run("ALTER TABLE docs ADD gone int, ADD later text DEFAULT 'x'; ALTER TABLE docs DROP gone");
    let query = "SELECT tableoid::regclass, ctid, d, later FROM docs d WHERE id IN (2000, 3001) ORDER BY id";
    assert!(plan_of(&site, query).contains(NODE));
    assert_eq!(site.rows(query), site.rows(&format!("SET sbp.enable_pruning = off; {query}")));
}

#[test]
fn a_converted_table_without_a_layout_has_unique_keys_too() {
    let site = Site::converted();
    assert_eq!(plan_of(&site, "SELECT c.id FROM cats c LEFT JOIN docs d USING (id)"), "Seq Scan on cats c");
    assert_eq!(site.int("SELECT max(id) FROM docs"), 5209);
}

#[test]
fn the_bins_of_hidden_rows_are_not_shown() {
    let site = Site::preloaded();
    site.run("ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON docs USING (size > 10)");
    let guest = site.guest(&["SELECT, UPDATE ON docs"]);
    assert_eq!(bins_in(&guest, "SELECT * FROM docs WHERE id = 3000"), "");
    assert_eq!(bins_in(&guest, "SELECT * FROM docs WHERE id = 3000 FOR UPDATE"), "1 2 3 4 inbox");
    assert_eq!(guest.partitions_scanned("docs", "SELECT * FROM docs WHERE id = 3000"), ["docs_bin_2"]);
}

#[test]
fn a_partition_that_is_rewritten_during_a_statement_gives_its_rows_or_an_error() {
    let site = Site::preloaded();
    site.run("CREATE TABLE saved AS TABLE docs_bin_2");
    for (rewrite, outcome) in [
        ("CLUSTER docs_bin_2 USING docs_bin_2_pkey", Ok(vec!["30".to_owned()])),
        ("REINDEX TABLE docs_bin_2", Ok(vec!["30".to_owned()])),
        ("TRUNCATE docs_bin_2; INSERT INTO docs_bin_2 TABLE saved", Err(SERIALIZATION_FAILURE.to_owned())),
        ("TRUNCATE docs_bin_2", Err(SERIALIZATION_FAILURE.to_owned())),
    ] {
        let reader = site.fresh();
        site.run(&format!("BEGIN; {rewrite}"));
        let read = thread::spawn(move || {
            let rows =
                reader.try_rows("SET enable_seqscan = off; SELECT cat FROM docs WHERE cat = 30 LIMIT 1");
            rows.map_err(|error| error.code().unwrap().code().to_owned())
        });
        site.admin.await_waiters(1);
        site.run("COMMIT");
        assert_eq!(read.join().unwrap(), outcome, "{rewrite}");
    }
}

#[test]
fn a_partition_that_a_tool_is_rebuilding_is_locked_before_the_snapshot() {
    let site = Site::preloaded();
    site.run("PREPARE one AS SELECT * FROM docs WHERE id = 3000; EXECUTE one");
    site.run(
        "CREATE FUNCTION log() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
         CREATE TRIGGER log AFTER INSERT OR UPDATE OR DELETE ON docs_bin_2 FOR EACH ROW EXECUTE FUNCTION log();
         ALTER TABLE docs_bin_2 ENABLE ALWAYS TRIGGER log",
    );
    assert!(plan_of(&site, "EXECUTE one").contains("on docs_bin_2"));
}

#[test]
fn a_trigger_does_not_see_a_row_that_is_between_bins() {
    let site = Site::preloaded();
    site.run(
        "CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS
             'BEGIN RAISE NOTICE ''%'', (SELECT count(*) FROM docs WHERE id = NEW.id); RETURN NEW; END';
         CREATE TRIGGER look BEFORE INSERT ON docs FOR EACH ROW EXECUTE FUNCTION look()",
    );
    assert_eq!(site.notices("UPDATE docs SET bin_id = 4 WHERE id = 3000"), ["0\n"]);
}

#[test]
fn write_skew_is_found_through_the_directory_alone() {
    let site = Site::preloaded();
    let [one, other] = [(); 2].map(|()| site.fresh());
    for db in [&one, &other] {
        db.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT max(id) FROM docs");
    }
    one.run("INSERT INTO docs (id, bin_id) VALUES (6000, 1)");
    other.run("INSERT INTO docs (id, bin_id) VALUES (6001, 2)");
    one.run("COMMIT");
    other.error("COMMIT").is(SERIALIZATION_FAILURE);
}

#[test]
fn the_inbox_is_not_rewritten_under_a_cursor() {
    let site = Site::preloaded();
    let reader = site.fresh();
    reader.run("BEGIN; DECLARE unread CURSOR FOR SELECT count(*) FROM docs WHERE size > 0");
    site.run("SET lock_timeout = 50");
    site.error("VACUUM FULL docs_inbox").is("55P03");
}

#[test]
fn a_join_is_not_planned_by_old_statistics_of_the_whole_table() {
    let site = library();
    site.run(
        "ALTER TABLE docs ADD state int DEFAULT 0, ADD other int; CREATE INDEX ON docs (state); ANALYZE docs",
    );
    site.run("UPDATE docs SET state = 1, other = id WHERE id % 2 = 0");
    for partition in
        site.rows("SELECT inhrelid::regclass FROM pg_inherits WHERE inhparent = 'docs'::regclass")
    {
        site.run(&format!("ANALYZE {partition}"));
    }
    let join =
        "SELECT count(*) FROM docs a JOIN docs b ON a.other = b.other + 2 WHERE a.state = 1 AND b.state = 1";
    let plan = plan_of(&site, join);
    assert!(!plan.contains("Nested Loop"), "{plan}");
    assert_eq!(site.int(join), 3999);

    let by_key =
        plan_of(&site, "SELECT cat FROM comments c JOIN docs d ON d.id = doc WHERE c.id = 8 AND state = 0");
    assert!(by_key.contains(NODE), "{by_key}");
}

#[test]
fn a_small_scan_that_repeats_is_planned_with_indexes_of_every_kind() {
    let site = library();
    site.run("UPDATE docs SET body = ''");
    site.run("VACUUM FULL ANALYZE docs");
    let unpruned = site.session(&site.role);
    unpruned.run("SET sbp.enable_pruning = off");
    for query in [
        "SELECT count(*) FROM comments c JOIN docs ON tags @> ARRAY[doc] WHERE c.id <= 500",
        "SELECT sum((SELECT count(*) FROM docs WHERE tags @> ARRAY[doc])) FROM comments WHERE id <= 300",
    ] {
        let plan = plan_of(&site, query);
        assert_eq!(plan, plan_of(&unpruned, query));
        assert_eq!(site.rows(query), site.rows(&query.replace("docs", "plain")));
    }
}

#[test]
fn a_gate_passes_the_newest_version_of_a_row_that_is_checked_again() {
    let site = library();
    site.admin.preload();
    for (change, locking) in [
        (
            "UPDATE docs SET id = 99999 WHERE id = 35; UPDATE comments SET doc = 99999 WHERE id = 5",
            "SELECT d.id FROM comments c JOIN docs d ON d.id = doc WHERE c.id = 5 FOR UPDATE",
        ),
        (
            "UPDATE docs SET id = 88888 WHERE id = 42; UPDATE comments SET doc = 88888 WHERE id = 6",
            "SELECT c.doc FROM docs d JOIN comments c ON d.id = doc WHERE c.id = 6 FOR SHARE",
        ),
    ] {
        let reader = site.fresh();
        let plan = plan_of(&reader, locking);
        assert!(plan.contains("Bin Gate"), "{plan}");
        site.run(&format!("BEGIN; {change}"));
        let read = thread::spawn(move || reader.rows(locking));
        site.admin.await_waiters(1);
        site.run("COMMIT");
        assert_eq!(read.join().unwrap(), site.rows(locking));
        assert_eq!(site.rows(locking).len(), 1);
    }
}
