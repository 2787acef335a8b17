//! `sbp_report`, key by key, against plain SQL.

use sbp_tests::{ALGORITHMS, Cluster, Db, Tree};

use crate::SMALL_TREE;
use crate::placed::{database_of, holds, place, problem, report};

/// Checks the keys that mean the same for every placement, and keeps the report in table `report`.
#[track_caller]
fn check(db: &Db, algo: &str, capacity: i64) {
    let arguments = format!("'t', 'weight', {capacity}, '{algo}'");
    place(db, &arguments);
    db.run(&format!(
        "DROP TABLE IF EXISTS report; CREATE TABLE report AS SELECT sbp_report({arguments}) AS r"
    ));
    let most_split = "jsonb_path_query_array(r, '$.most_split[*].dispersal')";
    for (key, expected) in [
        ("r->'algo'", format!("'{algo}'::text")),
        ("r->'capacity'", capacity.to_string()),
        ("r->'leaves'", "count(*) FROM placed".into()),
        ("r->'nodes'", "count(*) FROM nodes".into()),
        ("r->'total_weight'", "sum(weight) FROM placed".into()),
        ("r->'bins'", "count(*) FROM loads".into()),
        ("r->'min_bins'", format!("ceil(sum(weight) / {capacity}) FROM placed")),
        ("r->'dispersal'", "sum(dispersal) FROM nodes".into()),
        ("r->'bin_ids'", "array_agg(bin_id ORDER BY bin_id) FROM loads".into()),
        ("r->'bin_loads'", "array_agg(load ORDER BY bin_id) FROM loads".into()),
        ("r->'unplaced'", "count(*) FROM placed WHERE bin_id IS NULL OR bin_id < 0".into()),
        ("r->'overfull'", format!("count(*) FROM loads WHERE load > {capacity}")),
        (
            most_split,
            "ARRAY(SELECT dispersal FROM nodes WHERE dispersal > 1 ORDER BY 1 DESC LIMIT 10)".into(),
        ),
    ] {
        let both =
            db.text(&format!("SELECT {key} = e, {key}, e FROM report, to_jsonb((SELECT {expected})) e"));
        assert!(both.starts_with("t|"), "{algo}: {key}: {both}");
    }
    holds(
        db,
        "abs((SELECT r->'hash_dispersal' FROM report)::numeric - sum(n * (1 - (1 - 1.0 / n) ^ leaves))) < 0.01
         FROM nodes, (SELECT count(*) FROM loads) l (n)",
    );
    holds(
        db,
        &format!(
            "bool_and((s.weight, s.dispersal, s.label) IS NOT DISTINCT FROM (n.weight, n.dispersal, NULL)
                      AND s.lower_bound >= ceil(n.weight / {capacity}))
             FROM report, jsonb_to_recordset(r->'most_split')
                  s (node_id text, label text, weight numeric, dispersal bigint, lower_bound int)
             LEFT JOIN nodes n ON n.node::text IS NOT DISTINCT FROM s.node_id"
        ),
    );
}

#[test]
fn every_key_agrees_with_sql_for_every_algorithm() {
    let db = Db::with("");
    for seed in 0..4 {
        Tree::random(seed, 80, 20).load(&db, "t");
        let best = db.dispersal("t", 60, "auto");
        for algo in ALGORITHMS {
            check(&db, algo, 60);
            holds(
                &db,
                &format!(
                    "lower_bound BETWEEN (SELECT sum(greatest(1, ceil(weight / 60))) FROM nodes) AND {best}
                     AND abs(gap - (dispersal - lower_bound) / lower_bound) < 1e-9
                     AND optimal = (dispersal = lower_bound)
                     FROM report, jsonb_to_record(r) x (dispersal numeric, lower_bound numeric, gap numeric, \
                     optimal bool)"
                ),
            );
        }
    }
}

#[test]
fn it_has_exactly_the_documented_keys() {
    let keys =
        Db::with(SMALL_TREE).rows("SELECT jsonb_object_keys(sbp_report('t', 'weight', 10)) ORDER BY 1");
    assert_eq!(
        keys.join(" "),
        "algo bin_ids bin_loads bins capacity dispersal gap hash_dispersal leaves lower_bound min_bins \
         most_split nodes optimal overfull total_weight unplaced"
    );
}

#[test]
fn current_is_judged_with_its_holes_and_its_own_numbers() {
    let db = database_of(&Tree::random(7, 200, 20));
    db.run(
        "ALTER TABLE t ADD bin_id int; UPDATE t SET bin_id = (ARRAY[0, 0, 0, 5, 900, -1, NULL])[id % 7 + 1]",
    );
    check(&db, "current", 250);
    holds(&db, "r->'bin_ids' = '[0, 5, 900]' AND r->'overfull' > '0' AND r->'unplaced' > '0' FROM report");
}

#[test]
fn only_a_whole_placement_that_fits_is_optimal() {
    let db = Db::with(&format!("{SMALL_TREE} ALTER TABLE t ADD bin_id int"));
    for (bin, expected) in [
        ("parent_id", "4|4|true|0|0"),
        ("id % 4 / 2", "6|4|false|0|1"),
        ("nullif(parent_id, CASE id WHEN 4 THEN 2 END)", "4|4|false|1|0"),
        ("1", "3|4|false|0|1"),
        ("NULL", "0|4|false|4|0"),
    ] {
        db.run(&format!("UPDATE t SET bin_id = {bin}"));
        let judged = |keys| report(&db, "'t', 'weight', 10, 'current'", keys);
        assert_eq!(judged("dispersal lower_bound optimal unplaced overfull"), expected, "{bin}");
        assert_eq!(judged("gap") == "NULL", ["1", "NULL"].contains(&bin), "{bin}");
    }
}

#[test]
fn current_is_judged_against_a_fixed_set_of_bins() {
    let db = Db::with(&format!("{SMALL_TREE} ALTER TABLE t ADD bin_id int; UPDATE t SET bin_id = parent_id"));
    for (options, expected) in [
        (r#"{"bins": 2}"#, "10|0"),
        (r#"{"capacities": [1, 10, 10]}"#, "10|0"),
        (r#"{"capacities": [20, 9, 10]}"#, "20|1"),
        (r#"{"capacities": [10, 10]}"#, "10|1"),
    ] {
        let arguments = format!("'t', 'weight', NULL, 'current', options => '{options}'");
        assert_eq!(report(&db, &arguments, "capacity overfull"), expected, "{options}");
    }
}

#[test]
fn an_isolated_oversize_leaf_is_not_overfull() {
    let db = database_of(&Tree::flat(&[50, 5, 5]));
    let arguments = problem(10, r#"{"oversize": "isolate"}"#);
    assert_eq!(report(&db, &arguments, "bin_loads min_bins overfull optimal"), "[50, 10]|2|0|true");
}

#[test]
fn decimal_weights_are_reported_exactly() {
    let db = crate::tree_of("(1, NULL, NULL), (2, 1, 0.1), (3, 1, 0.2), (4, 1, 0.25)");
    assert_eq!(report(&db, &problem(0.3, "{}"), "total_weight capacity bin_loads"), "0.55|0.3|[0.3, 0.25]");
}

#[test]
fn an_empty_table_has_a_report() {
    let db = database_of(&Tree::default());
    for arguments in [problem(10, "{}"), problem("NULL", r#"{"bins": 3}"#)] {
        let keys = "leaves nodes bins min_bins dispersal lower_bound optimal bin_loads most_split";
        assert_eq!(report(&db, &arguments, keys), "0|0|0|0|0|0|true|[]|[]");
    }
}

#[test]
fn labels_of_any_type_come_from_the_tree() {
    let db = Db::with(
        "CREATE TABLE t (id text, parent_id text, name text, born date);
         INSERT INTO t VALUES ('b', 'a', E'\"B\"\\n\\\\', NULL), ('a', NULL, NULL, '2020-01-02');
         CREATE TABLE docs (id int, parent_id text, name text);
         INSERT INTO docs VALUES (1, 'b', 'x'), (2, 'b', 'y'), (3, 'a', 'z')",
    );
    let labels = |column: &str| {
        db.rows(&format!(
            r#"SELECT s->>'node_id', s->>'label' FROM jsonb_array_elements(
                   sbp_report('t', NULL, 1, 'auto', 'docs', '{{"label_col": "{column}"}}')->'most_split') s"#
        ))
    };
    assert_eq!(labels("name"), ["a|NULL", "b|\"B\"\n\\"]);
    assert_eq!(labels("born"), ["a|2020-01-02", "b|NULL"]);
}

#[test]
fn labels_and_ids_survive_latin1() {
    let db = Cluster::shared().bare_database("ENCODING 'LATIN1'");
    db.run(
        "CREATE EXTENSION sbp; CREATE TABLE t (id text, parent_id text, étiquette text);
         INSERT INTO t VALUES ('forêt', NULL, 'Größe'), ('é', 'forêt', NULL), ('ü', 'forêt', NULL)",
    );
    let arguments = r#"'t', NULL, 2, options => '{"label_col": "étiquette", "isolate": ["é"]}'"#;
    let split = format!(
        "SELECT s->>'node_id', s->>'label' FROM jsonb_array_elements(sbp_report({arguments})->'most_split') s"
    );
    assert_eq!(db.text(&split), "forêt|Größe");
    assert_eq!(db.text(&format!("SELECT node_id FROM sbp_node_dispersal({arguments})")), "forêt");
}

#[test]
fn a_placement_in_too_few_bins_is_not_optimal() {
    let db = Db::with(
        "CREATE TABLE t (id int, parent_id int, weight int, bin_id int);
         INSERT INTO t VALUES (1, NULL, NULL, NULL), (2, 1, NULL, NULL), (3, 2, 1, 1), (4, 2, 1, 2), (5, 1, 1, 2),
                              (6, 1, 1, 2)",
    );
    // The dispersal meets the bound, so only the number of bins speaks against it.
    let report = db.text(
        r#"SELECT r->'dispersal' = r->'lower_bound', r->'bins', r->'optimal'
           FROM sbp_report('t', 'weight', 10, 'current', options => '{"bins": 3}') r"#,
    );
    assert_eq!(report, "t|2|false");
}
