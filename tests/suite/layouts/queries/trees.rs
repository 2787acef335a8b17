//! Trees whose keys are of any type, and trees of paths.

use fastrand::Rng;

use super::*;

/// Three categories under a root, keyed by these values of a type. Each has ten documents, and a bin of its own.
fn keyed_by(setup: &str, of: &str, keys: [&str; 4]) -> Db {
    let [root, a, b, c] = keys;
    let db = Db::with(&format!(
        "{setup}; CREATE TABLE cats (id {of} PRIMARY KEY, parent_id {of} REFERENCES cats);
         INSERT INTO cats VALUES ('{root}', NULL), ('{a}', '{root}'), ('{b}', '{root}'), ('{c}', '{root}');
         CREATE TABLE docs (id serial PRIMARY KEY, cat {of} REFERENCES cats);
         INSERT INTO docs (cat) SELECT id FROM cats, generate_series(1, 10) WHERE parent_id IS NOT NULL;
         SELECT sbp_convert_table('docs'); SELECT sbp_create_layout('docs', 'cats', NULL, 12, leaf_table => 'docs')"
    ));
    db.run(MAINTAIN);
    db
}

#[test]
fn keys_of_any_type_prune() {
    for (setup, of, keys) in [
        ("CREATE EXTENSION ltree", "ltree", ["top", "top.a", "top.b", "top.c"]),
        ("CREATE TYPE kind AS ENUM ('r', 'a', 'b', 'c')", "kind", ["r", "a", "b", "c"]),
        ("", "varbit", ["1", "10", "11", "100"]),
        ("", "money", ["1", "2", "3", "4"]),
        ("", "numeric", ["1", "1.10", "1.2", "1.3"]),
    ] {
        let db = keyed_by(setup, of, keys);
        let by_parent = format!("SELECT id FROM docs WHERE cat = '{}'::{of}", keys[2]);
        assert_eq!((bins_in(&db, &by_parent).split(' ').count(), db.rows(&by_parent).len()), (2, 10), "{of}");
        assert_eq!(db.int(&format!("SELECT count(*) FROM sbp_subtree(NULL::docs, '{}'::{of})", keys[0])), 30);
        assert_healthy(&db);
    }
}

#[test]
fn routes_that_an_older_release_stored_under_one_hash_serve_until_a_run() {
    let db = keyed_by("CREATE EXTENSION ltree", "ltree", ["top", "top.a", "top.b", "top.c"]);
    db.tamper("_sbp_docs_routes", "UPDATE _sbp_docs_routes SET node = 0");
    let by_parent = "SELECT id FROM docs WHERE cat = 'top.b'";
    assert_eq!((bins_in(&db, by_parent), db.rows(by_parent).len()), ("1 2 3 inbox".into(), 10));
    db.run(MAINTAIN);
    assert_eq!(bins_in(&db, by_parent), "2 inbox");
}

#[test]
fn a_check_says_why_a_layout_cannot_prune() {
    let db = keyed_by("", "tsvector", ["r", "a", "b", "c"]);
    assert_eq!(db.int("SELECT count(*) FROM docs WHERE cat = 'b'"), 10);
    assert_eq!(
        db.rows("SELECT kind, problem FROM sbp_check('docs')"),
        ["pruning|lookups by column \"cat\" read every bin, because type tsvector has no hash function"]
    );
    db.run("SET sbp.enable_pruning = off; ALTER TABLE docs_bin_1 DISABLE TRIGGER USER");
    assert!(db.notices("SELECT sbp_check('docs')").concat().contains("sbp.enable_pruning is off"));
    let routing = db.text("SELECT problem FROM sbp_check('docs') WHERE kind = 'routing'");
    assert!(routing.contains("A trigger that keeps the routes is off"), "{routing}");
}

/// A tree of these paths, in a column of this type. Each has one document, in a bin of its own.
fn with_paths(of: &str, paths: &[String], options: &str) -> Db {
    let db = Db::with(&format!(
        "CREATE EXTENSION ltree; CREATE TABLE cats (path {of} PRIMARY KEY);
         INSERT INTO cats SELECT DISTINCT unnest(ARRAY['{}'])::{of};
         CREATE TABLE docs (id serial PRIMARY KEY, path {of} REFERENCES cats); INSERT INTO docs (path) TABLE cats;
         SELECT sbp_convert_table('docs');
         SELECT sbp_create_layout('docs', 'cats', NULL, 30, leaf_table => 'docs', options => '{{\"path_col\": \"path\", {options}}}')",
        paths.join("', '")
    ));
    db.run(MAINTAIN);
    db
}

/// Paths of up to four parts, with any of `gaps` between them. Also returns the parts of each.
fn random_paths(rng: &mut Rng, parts: &[&'static str], gaps: &[&str]) -> Vec<(String, Vec<&'static str>)> {
    let has_spellings = gaps.len() > 1;
    let mut random_path = || {
        let chosen = Vec::from_iter((0..rng.usize(1..5)).map(|_| parts[rng.usize(..parts.len())]));
        let mut path = String::new();
        for part in &chosen {
            if !path.is_empty() || (has_spellings && rng.u8(..4) == 0) {
                path += gaps[rng.usize(..gaps.len())];
            }
            path += part;
        }
        (path, chosen)
    };
    let mut paths = Vec::from_iter((0..80).map(|_| random_path()));
    paths.sort();
    paths.dedup();
    paths
}

#[test]
fn the_rows_under_a_path_are_found_however_it_is_spelled_with_an_index_or_without() {
    let mut rng = Rng::with_seed(1);
    for (of, options, parts, gaps) in [
        ("text", r#""separator": "/""#, &["a", "ab", "a b"][..], &["/", "//"][..]),
        ("varchar", r#""separator": " > ""#, &["a", "é", "a b"], &[" > ", "  > \t", " >  > "]),
        ("text", r#""separator": "::""#, &["a", "b", "a:b"], &["::", " :: ", "::::"]),
        ("text", r#""path_step": 2"#, &["aa", "aé", "ba"], &[""]),
        ("ltree", r#""separator": ".""#, &["a", "a0", "b"], &["."]),
    ] {
        let paths = random_paths(&mut rng, parts, gaps);
        let db = with_paths(of, &Vec::from_iter(paths.iter().map(|(path, _)| path.clone())), options);
        for change in ["SELECT", "ALTER TABLE cats ENABLE ROW LEVEL SECURITY"] {
            db.run(change);
            for (top, of_top) in &paths {
                // Rows that share a path lie side by side under it.
                let is_shared = paths.iter().filter(|(_, parts)| parts == of_top).count() > 1;
                let under = paths
                    .iter()
                    .filter(|(path, parts)| path == top || (!is_shared && parts.starts_with(of_top)));
                let mut found = db.rows(&format!("SELECT path FROM sbp_subtree(NULL::docs, '{top}'::{of})"));
                found.sort();
                assert_eq!(
                    found,
                    Vec::from_iter(under.map(|(path, _)| path.clone())),
                    "{top:?} after {change}"
                );
            }
        }
    }
}

#[test]
fn a_lookup_in_a_tree_of_paths_reads_only_its_own_part() {
    let codes = Vec::from_iter((0..500).map(|n| format!("{:02}{:02}", n / 10, n % 10)));
    let db = with_paths("text", &codes, r#""path_step": 2"#);
    db.run("INSERT INTO cats VALUES ('0799')");
    let bin = db.int("SELECT min(bin_id) FROM docs WHERE path LIKE '07%'");
    let rows_read = |lookup: &str| {
        let read = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'cats'";
        let before = db.int(&format!("BEGIN; SET LOCAL enable_seqscan = off; {read}"));
        assert_eq!(db.int(&format!("SELECT {lookup}")), bin);
        db.int(&format!("{read}; COMMIT")) - before
    };
    assert_eq!(rows_read("sbp_bin_for('docs', '0703')"), 0);
    assert!(rows_read("(sbp_bins_of('docs', '07'))[2]") < 30);
    assert!(rows_read("sbp_bin_for('docs', '0799')") < 50);

    assert!(!db.notices("SELECT sbp_check('docs')").concat().contains("whole tree"));
    db.run("ALTER TABLE cats DROP CONSTRAINT cats_pkey CASCADE");
    assert!(db.notices("SELECT sbp_check('docs')").concat().contains("whole tree"));
}
