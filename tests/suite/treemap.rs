//! `sbp_treemap`, read back with an XML parser.

use std::collections::BTreeMap;

use roxmltree::{Document, Node};
use sbp_tests::{Cluster, Db};

use crate::SMALL_TREE;

fn group<'a>(svg: &'a Document, class: &str, tag: &'a str) -> Vec<Node<'a, 'a>> {
    let group = svg.descendants().find(|node| node.attribute("class") == Some(class)).unwrap();
    group.children().filter(|node| node.has_tag_name(tag)).collect()
}

fn texts(svg: &Document, class: &str) -> Vec<String> {
    group(svg, class, "text").iter().map(|node| node.text().unwrap_or_default().to_owned()).collect()
}

/// Each legend entry with the share of the picture that has its colour.
fn shares(svg: &Document) -> BTreeMap<String, f64> {
    let area = |rect: &Node| {
        ["width", "height"]
            .map(|side| rect.attribute(side).unwrap().parse::<f64>().unwrap())
            .iter()
            .product::<f64>()
    };
    let tiles = group(svg, "leaves", "rect");
    let total: f64 = tiles.iter().map(area).sum();
    let share = |key: &Node| {
        tiles.iter().filter(|tile| tile.attribute("fill") == key.attribute("fill")).map(area).sum::<f64>()
            / total
    };
    texts(svg, "legend").into_iter().zip(group(svg, "legend", "rect").iter().map(share)).collect()
}

#[test]
fn area_is_weight_and_colour_is_bin() {
    let db = Db::with(
        "CREATE TABLE t AS SELECT n AS id, nullif(n / 7, 0) AS parent_id, 1 + n % 13 AS weight, 1 + n * n % 5 AS bin_id
         FROM generate_series(1, 20000) n;
         UPDATE t SET weight = NULL WHERE id IN (SELECT parent_id FROM t)",
    );
    let text = db.text("SELECT sbp_treemap('t', 'weight', 1e6, 'current')");
    let shares = shares(&Document::parse(&text).unwrap());
    let bins = db.rows(
        "SELECT format('bin %s: %s', bin_id, sum(weight)), sum(weight) / sum(sum(weight)) OVER \
        () FROM t GROUP BY bin_id",
    );
    assert_eq!(bins.len(), 3);
    for (entry, share) in bins.iter().map(|row| row.split_once('|').unwrap()) {
        let mixed = shares.get("several bins").unwrap_or(&0.0);
        assert!((shares[entry] - share.parse::<f64>().unwrap()).abs() < 0.002 + mixed, "{entry}: {shares:?}");
        assert!(*mixed < 0.1, "{shares:?}");
    }
}

#[test]
fn split_nodes_are_marked() {
    let db = Db::with(SMALL_TREE);
    let text = db.text("SELECT sbp_treemap('t', 'weight', 10)");
    let svg = Document::parse(&text).unwrap();
    assert_eq!((group(&svg, "split", "rect").len(), group(&svg, "whole", "rect").len()), (1, 2));
    assert_eq!(texts(&svg, "labels")[0], "1 (2 bins)");
    assert_eq!(texts(&svg, "legend"), ["bin 1: 10", "bin 2: 10"]);
}

#[test]
fn labels_stay_text_whatever_they_hold() {
    let db = Cluster::shared().bare_database("ENCODING 'LATIN1'");
    db.run(&format!(
        r#"CREATE EXTENSION sbp; {SMALL_TREE}
           ALTER TABLE t ADD name text;
           UPDATE t SET name = (ARRAY['<b>&amp;', ']]></text><script>',
           'é"''', 'a' || chr(1) || 'b', '<!--', '&#0;', '-->'])[id];
           ALTER TABLE t RENAME TO "<t>""#
    ));
    let text = db.text(r#"SELECT sbp_treemap('"<t>"', 'weight', 20, options => '{"label_col": "name"}')"#);
    let svg = Document::parse(&text).unwrap();
    let mut labels = texts(&svg, "labels");
    labels.sort();
    assert_eq!(labels, ["&#0;", "-->", "<!--", "<b>&amp;", "]]></text><script>", "a b", "é\"'"]);
    assert!(
        svg.descendants()
            .filter(Node::is_element)
            .all(|node| ["svg", "title", "g", "rect", "text"].contains(&node.tag_name().name()))
    );
}

#[test]
fn any_tree_stays_under_two_megabytes() {
    let db = Db::with("");
    for (parent, capacity) in [
        ("NULL::int", 1),
        ("nullif(n / 3, 0)", 30),
        ("nullif(n / 6000, 0)", 1000),
        ("nullif(n - 1 - (n + 1) % 2, 0)", 50),
    ] {
        for rows in [5900, 100_000] {
            db.run(&format!(
                "CREATE OR REPLACE VIEW t AS SELECT n AS id, {parent} AS parent_id, repeat('\"', 99) AS name \
                 FROM generate_series(1, {rows}) n"
            ));
            let text = db.text(&format!(
                r#"SELECT sbp_treemap('t', NULL, {capacity}, 'ffd', options => '{{"label_col": "name"}}')"#
            ));
            assert!(text.len() < 2_000_000, "{parent}: {}", text.len());
            Document::parse(&text).unwrap();
        }
    }
}

#[test]
fn empty_weightless_and_unplaced_trees_have_pictures() {
    let db = Db::with(&format!(
        "{SMALL_TREE} ALTER TABLE t ADD bin_id int; UPDATE t SET weight = 0, bin_id = nullif(id % 2, 0)"
    ));
    let text = db.text("SELECT sbp_treemap('t', 'weight', 10, 'current')");
    assert_eq!(
        shares(&Document::parse(&text).unwrap()),
        BTreeMap::from([("bin 1: 0".into(), 0.5), ("unplaced: 0".into(), 0.5)])
    );
    let text = db.text("DELETE FROM t; SELECT sbp_treemap('t', 'weight', 10)");
    assert!(group(&Document::parse(&text).unwrap(), "leaves", "rect").is_empty());
}
