//! Trees that are kept as paths: `path_col`, `separator` and `path_step`.

use sbp_tests::sqlstate::*;
use sbp_tests::{Cluster, Db, Tree};

/// `files (path, size)`, in which the path is the key.
fn listing(rows: &str) -> Db {
    Db::with(&format!("CREATE TABLE files (path text, size int); INSERT INTO files VALUES {rows}"))
}

fn arguments(more: &str) -> String {
    format!(r#"'files', 'size', 100, options => '{{"path_col": "path"{more}}}'"#)
}

fn packing(more: &str) -> String {
    format!("sbp_partition_as(NULL::text, {})", arguments(more))
}

/// `node:leaves node:leaves …`, parents first.
#[track_caller]
fn nodes(db: &Db, more: &str) -> String {
    let call = format!("sbp_node_dispersal({})", arguments(more));
    db.rows(&format!("SELECT node_id, leaves FROM {call} ORDER BY depth, 1")).join(" ").replace('|', ":")
}

#[test]
fn every_prefix_is_a_node_and_empty_parts_are_ignored() {
    let db = listing("('/srv/a', 10), ('/srv//b/', 20), ('srv/c/d', 95)");
    assert_eq!(db.bins(&packing("")), "/srv//b/:1 /srv/a:1 srv/c/d:2");
    assert_eq!(nodes(&db, ""), "/srv:3 srv/c:1");
}

#[test]
fn a_line_for_a_directory_is_the_node_and_its_weight_is_an_inner_one() {
    let db = listing("('.', 34), ('./srv', 30), ('./srv/a', 10), ('./srv/b', 20), ('./empty', 4)");
    assert_eq!(db.bins(&packing("")), "./empty:1 ./srv/a:1 ./srv/b:1");
    assert_eq!(nodes(&db, ""), ".:3 ./srv:2");
    assert!(db.notices(&format!("SELECT FROM {}", packing(""))).concat().contains("2 rows with children"));
    assert_eq!(nodes(&db, r#", "inner_weights": "place""#), ".:5 ./srv:3");
    db.run("UPDATE files SET path = '/' || substr(path, 3)");
    assert_eq!(nodes(&db, ""), "/:3 /srv:2");
}

#[test]
fn parts_are_told_apart_exactly_in_any_script() {
    let db = listing("('Ä/x', 1), ('ä/x', 1), ('ä /x', 1), ('日本/東京/x', 1), ('ä-b/x', 1), ('ä/y', 1)");
    assert_eq!(nodes(&db, ""), "NULL:6 Ä:1 ä:2 ä :1 ä-b:1 日本:1 日本/東京:1");
    db.run("CREATE EXTENSION citext; DELETE FROM files; ALTER TABLE files ALTER path TYPE citext");
    db.run("INSERT INTO files VALUES ('Music/a', 1), ('MUSIC/b', 1)");
    assert_eq!(nodes(&db, ""), "music:2");
}

#[test]
fn a_separator_may_be_long_and_have_spaces_beside_it() {
    let db = listing(
        "('Toys', NULL), ('Toys > Board Games', NULL), ('Toys > Board Games > Go', 5), ('Toys > Kites', 5)",
    );
    for separator in [" > ", ">"] {
        assert_eq!(nodes(&db, &format!(r#", "separator": "{separator}""#)), "Toys:2 Toys > Board Games:1");
    }
}

#[test]
fn a_character_of_several_bytes_is_one_character_in_any_encoding() {
    for encoding in ["UTF8", "EUC_JP"] {
        let db = Cluster::shared().bare_database(&format!("ENCODING '{encoding}'"));
        // In EUC_JP the end of あ and the start of い spell △.
        db.run("CREATE EXTENSION sbp; CREATE TABLE files AS SELECT unnest('{あいいう,あいいえ}'::text[]) AS path, 1 AS size");
        assert_eq!(nodes(&db, r#", "path_step": 2"#), "あい:2");
        assert_eq!(nodes(&db, r#", "separator": "△""#), "NULL:2");
        assert_eq!(nodes(&db, r#", "separator": "い""#), "あ:2");
    }
}

#[test]
fn rows_that_share_a_path_are_all_leaves_under_it() {
    let db = Db::with(
        "CREATE EXTENSION ltree; CREATE TABLE files (id int PRIMARY KEY, path ltree, size int);
         INSERT INTO files VALUES (1, 'arts', 30), (2, 'arts', 30), (3, 'arts.music', 30), (4, 'science.physics', 60)",
    );
    assert_eq!(db.bins(&format!("sbp_partition({})", arguments(""))), "1:1 2:1 3:1 4:2");
    assert_eq!(nodes(&db, ""), "NULL:4 arts:3 science:1");
}

#[test]
fn rules_name_a_row_by_its_key_and_any_node_by_its_path() {
    let db = Db::with(
        "CREATE TABLE files (id int, path text, size int);
         INSERT INTO files VALUES (1, '2/a', 10), (2, 'x/b', 10), (3, 'x/y/c', 10), (4, '99999999999/d', 10)",
    );
    let pinned = |pins: &str| db.bins(&format!("sbp_partition({}) WHERE bin_id = 5", arguments(pins)));
    assert_eq!(pinned(r#", "pin": {"2": 5}, "isolate": 2"#), "2:5");
    assert_eq!(pinned(r#", "pin": {"/x/": 5}, "isolate": "x""#), "2:5 3:5");
    assert_eq!(pinned(r#", "pin": {"99999999999": 5}, "isolate": 99999999999"#), "4:5");
    db.refuses(&packing(r#", "isolate": "x/z""#), INVALID_PARAMETER_VALUE).names("x/z");
}

#[test]
fn a_tree_packs_as_well_by_paths_as_by_parents_in_every_function() {
    for seed in 0..4 {
        let db = Db::with("");
        Tree::random(seed, 400, 9).load(&db, "t");
        db.run(
            "CREATE TABLE files AS
             WITH RECURSIVE walk AS (
                 SELECT id, weight, lpad(id::text, 4, '0') AS path FROM t WHERE parent_id IS NULL
                 UNION ALL SELECT t.id, t.weight, path || lpad(t.id::text, 4, '0') FROM t \
                 JOIN walk ON parent_id = walk.id)
             SELECT *, (id % 7)::int AS bin_id FROM walk;
             ALTER TABLE t ADD bin_id int; UPDATE t SET bin_id = id % 7",
        );
        for function in ["sbp_partition", "sbp_rebalance", "sbp_node_dispersal", "sbp_report", "sbp_treemap"]
        {
            let by = |arguments: &str| db.rows(&format!("SELECT * FROM {function}({arguments}) ORDER BY 1"));
            let paths = by(r#"'files', 'weight', 100, options => '{"path_col": "path", "path_step": 4}'"#);
            let parents = by("'t', 'weight', 100");
            assert_eq!(paths.concat().replace("files", "t"), parents.concat(), "{function}, seed {seed}");
        }
    }
}

#[test]
fn leaves_hang_on_a_tree_of_paths_by_its_key_or_by_path() {
    let db = Db::with(
        "CREATE TABLE cats (id int PRIMARY KEY, path text UNIQUE);
         INSERT INTO cats VALUES (1, 'a/b'), (2, 'a/c'), (3, 'z/y');
         CREATE TABLE by_key (id int, cat int REFERENCES cats, size int);
         INSERT INTO by_key VALUES (1, 1, 40), (2, 3, 90), (3, 2, 40);
         CREATE TABLE by_path (id int, path text REFERENCES cats (path), size int);
         INSERT INTO by_path SELECT d.id, path, size FROM by_key d JOIN cats c ON c.id = cat;
         CREATE VIEW folders AS SELECT path FROM cats;
         CREATE VIEW loose AS TABLE by_path UNION ALL VALUES (4, 'a', 5), (5, '/a/c/', 5)",
    );
    let call = |function, tree, leaves| {
        format!(
            r#"{function}('{tree}', 'size', 100, leaf_table => '{leaves}', options => '{{"path_col": "path"}}')"#
        )
    };
    let map = |tree, leaves| {
        let rows =
            db.rows(&format!("SELECT node_id, leaves FROM {} ORDER BY 1", call("sbp_bin_map", tree, leaves)));
        rows.join(" ").replace('|', ":")
    };
    for leaves in ["by_key", "by_path"] {
        assert_eq!(db.bins(&call("sbp_partition", "cats", leaves)), "1:1 2:2 3:1");
    }
    assert_eq!(db.bins(&call("sbp_partition", "folders", "loose")), "1:1 2:2 3:1 4:1 5:1");
    assert_eq!(map("cats", "by_key"), "1:1 2:1 3:1");
    assert_eq!(map("folders", "loose"), "/a/c/:1 a:1 a/b:1 a/c:1 z:0 z/y:1");
}

#[test]
fn a_bad_path_or_option_is_named() {
    let db = Db::with(
        "CREATE TABLE files (id int, path text, size int); INSERT INTO files VALUES (7, '000100', 1)",
    );
    db.refuses(&packing(r#", "path_step": 4"#), INVALID_PARAMETER_VALUE).names("Row 7").names("000100");
    for more in [
        r#", "path_step": 0"#,
        r#", "separator": """#,
        r#", "separator": "/", "path_step": 2"#,
        r#", "parent_col": "id""#,
    ] {
        db.refuses(&packing(more), INVALID_PARAMETER_VALUE);
    }
    db.refuses(r#"sbp_report('files', 'size', 9, options => '{"separator": "/"}')"#, FEATURE_NOT_SUPPORTED);
    db.refuses(r#"sbp_report('files', 'size', 9, options => '{"path_col": "size"}')"#, DATATYPE_MISMATCH);
    db.run("INSERT INTO files VALUES (8, NULL, 1)");
    db.refuses(&packing(""), NOT_NULL_VIOLATION).names("null path").names("Row: 8");
    db.run("ALTER TABLE files DROP id");
    db.refuses(&packing(""), NOT_NULL_VIOLATION).names("null path").names("after \"000100\"");
}

#[test]
fn the_hint_for_a_table_of_paths_is_a_call_that_works() {
    let db = listing("('a/b', 60), ('c/d', 60)");
    db.run(
        "CREATE TABLE cats (id int PRIMARY KEY, path varchar(255), depth int, numchild int);
         INSERT INTO cats VALUES (1, '0001', 1, 1), (2, '00010001', 2, 0);
         CREATE TABLE docs (id int, cat int REFERENCES cats); INSERT INTO docs VALUES (5, 2)",
    );
    for (call, option, bins) in [
        (r#"sbp_partition('files', 'size', 100, options => '{"fill": 0.9}')"#, "fill", "a/b:1 c/d:2"),
        ("sbp_partition('cats', NULL, 9, 'range', 'docs')", r#""path_step": 4"#, "5:1"),
    ] {
        let failure = db.refuses(call, UNDEFINED_COLUMN).hints(option);
        let (_, rest) = failure.error.hint().unwrap().split_once("call ").unwrap();
        assert_eq!(db.bins(rest.split_once(". Otherwise").unwrap().0), bins);
    }
}

#[test]
fn a_path_of_a_hundred_thousand_parts_is_answered_or_refused() {
    let db = listing("(repeat('a/', 100000), 60), (repeat('a/', 99999) || 'b', 60)");
    assert_eq!(db.int(&format!("SELECT sbp_report({})->'dispersal'", arguments(""))), 2 * 99_999);
    assert!(db.int(&format!("SELECT length(sbp_treemap({}))", arguments(""))) < 2_000_000);
    db.refuses(&format!("sbp_node_dispersal({})", arguments("")), PROGRAM_LIMIT_EXCEEDED).names("paths");
}

#[test]
fn a_path_of_digits_in_a_rule_is_not_taken_for_a_key() {
    let db = Db::with(
        "CREATE TABLE files (id int, path text, size int);
         INSERT INTO files VALUES (1, '0001', NULL), (2, '00010001', 1), (3, '0002', NULL), (4, '00020001', 1)",
    );
    let isolated = |id: &str| {
        let rules = format!(r#", "path_step": 4, "pin": {{"{id}": 5}}, "isolate": "{id}""#);
        db.bins(&format!("sbp_partition({}) WHERE bin_id = 5", arguments(&rules)))
    };
    assert_eq!(["0002", "2", "02"].map(isolated), ["4:5", "2:5", "2:5"]);
}

/// The map of `docs`, whose column `path` names their folders in `files`.
fn folder_map(db: &Db, path_col: &str) -> String {
    let call = format!(r#"sbp_bin_map('files', NULL, 9, 'auto', 'docs', '{{"path_col": "{path_col}"}}')"#);
    db.rows(&format!("SELECT lower(rtrim(node_id)), leaves FROM {call} ORDER BY 1"))
        .join(" ")
        .replace('|', ":")
}

#[test]
fn a_prefix_is_named_as_the_type_of_the_paths_allows() {
    let db = Db::with(
        "CREATE EXTENSION citext; CREATE TABLE files (path citext, size int);
         INSERT INTO files VALUES ('Music/Rock/a', 1), ('Photos/b', 1);
         CREATE TABLE docs (id int, path citext, part int) PARTITION BY LIST (part);
         CREATE TABLE docs_1 PARTITION OF docs FOR VALUES IN (1); CREATE TABLE docs_2 PARTITION OF docs DEFAULT;
         INSERT INTO docs VALUES (1, 'Music', 1), (2, 'MUSIC', 2)",
    );
    assert_eq!(db.bins(&packing(r#", "isolate": "Music/Rock""#)), "Music/Rock/a:1 Photos/b:2");
    let map = "music:2 music/rock:0 music/rock/a:0 photos:0 photos/b:0";
    assert_eq!(folder_map(&db, "path"), map);
    db.run(
        "ALTER TABLE files ALTER path TYPE char(20) USING lower(path);
         ALTER TABLE docs ALTER path TYPE char(20) USING lower(path)",
    );
    assert_eq!(folder_map(&db, "PATH"), map);
}

#[test]
fn leaves_in_the_top_folder_have_no_parent() {
    let db = listing("('/a', 1)");
    db.run("CREATE TABLE docs (id int, path text); INSERT INTO docs VALUES (1, '/'), (2, '/a')");
    assert_eq!(folder_map(&db, "path"), "/a:1 NULL:1");
    let call = r#"sbp_partition('files', NULL, 9, 'auto', 'docs', '{"path_col": "path"}')"#;
    assert_eq!(db.bins(call), "1:1 2:1");
}
