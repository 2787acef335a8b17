//! Where a layout puts rows, for each kind of table and each setting.

use sbp_tests::Db;

use super::*;

const KEYS: [(&str, &str); 6] = [
    ("bigint", "#"),
    ("uuid", "md5(#::text)::uuid"),
    ("text", r#"'k"{,\ ''é' || #"#),
    ("citext", "CASE WHEN random() < 0.5 THEN 'Key' ELSE 'kEY' END || #"),
    ("numeric", "round(#, (random() * 3)::int)"),
    ("char(8)", "#"),
];

fn with_every_key(two_tables: bool, partitioned: bool) {
    for (of_type, key) in KEYS {
        let site =
            Site::with(&format!("{TABLES} ALTER TABLE docs RENAME TO d; ALTER TABLE cats RENAME TO c"));
        site.admin.run("CREATE EXTENSION citext");
        let [id, parent, cat] = ["id", "parent_id", "cat"].map(|column| key.replace('#', column));
        let tree = if two_tables { "cats" } else { "docs" };
        site.run(&format!(
            "CREATE TABLE docs (id {of_type} PRIMARY KEY, parent_id {of_type}, size int, bin_id int);
             CREATE TABLE cats (LIKE docs);
             INSERT INTO docs SELECT {id}, {cat}, size FROM d; INSERT INTO {tree} SELECT {id}, {parent} FROM c"
        ));
        let before = contents(&site);
        if partitioned {
            site.run("SELECT sbp_convert_table('docs')");
        }
        let leaves = if two_tables { "'docs'" } else { "NULL" };
        site.run(&format!("SELECT sbp_create_layout('docs', '{tree}', 'size', 400, leaf_table => {leaves})"));
        site.run(MAINTAIN);
        let loads = site.rows("SELECT sum(size) FROM docs WHERE size > 0 GROUP BY bin_id HAVING bin_id > 0");
        assert_eq!(loads, ["300"; 4], "{of_type}");
        assert_eq!(contents(&site), before);
        assert_routed_in(&site, tree, "parent_id");
        assert_healthy(&site);
        let literal = site.text(&format!("SELECT quote_literal({})", key.replace('#', "3")));
        assert_eq!(site.int(&format!("SELECT count(size) FROM sbp_subtree(NULL::docs, {literal})")), 30);
        assert_eq!(
            site.int(&format!("SELECT count(*) FROM unnest(sbp_bins_of('docs', {literal})) b WHERE b > 0")),
            1
        );
    }
}

#[test]
fn one_plain_table() {
    with_every_key(false, false);
}

#[test]
fn one_partitioned_table() {
    with_every_key(false, true);
}

#[test]
fn two_plain_tables() {
    with_every_key(true, false);
}

#[test]
fn two_tables_with_partitions() {
    with_every_key(true, true);
}

#[test]
fn the_user_may_have_made_the_partitions() {
    let rest = "CREATE TABLE rest PARTITION OF docs DEFAULT;";
    let inbox = "CREATE TABLE waiting PARTITION OF docs FOR VALUES IN (-1);";
    for (more, bin) in
        [(String::new(), "1"), (rest.into(), "nullif(cat / 10, 5)"), (format!("{rest} {inbox}"), "cat / 10")]
    {
        let site = Site::with(&format!(
            "{TABLES} ALTER TABLE docs RENAME TO d;
             CREATE TABLE docs (bin_id int, LIKE d, FOREIGN KEY (cat) REFERENCES cats) PARTITION BY LIST (bin_id);
             CREATE TABLE pair PARTITION OF docs FOR VALUES IN (1, 2); {more}
             INSERT INTO docs SELECT {bin}, * FROM d; SELECT {}",
            create("{}")
        ));
        site.run("INSERT INTO docs (id, cat) VALUES (1, 20)");
        let before = contents(&site);
        assert_routed(&site);
        site.run(MAINTAIN);
        assert_eq!(contents(&site), before);
        let misplaced = "SELECT count(*) FROM docs WHERE tableoid::regclass::text !~ 'pair|docs_bin'";
        assert_eq!(site.int(misplaced), 0, "{more}");
        assert_routed(&site);
        assert_healthy(&site);
    }
}

#[test]
fn weights_may_be_counts_or_stored_sizes() {
    for (weight, capacity) in [("NULL", 40), ("'*'", 3000), ("'SIZE'", 400)] {
        let site = Site::converted();
        site.run(&format!(
            "SELECT sbp_create_layout('docs', 'cats', {weight}, {capacity}, leaf_table => 'docs')"
        ));
        site.run(MAINTAIN);
        assert_eq!(spread(&site), "1:30 2:30 3:30 4:30", "{weight}");
        assert_eq!(site.int("SELECT count(*) FROM sbp_plan('docs')"), 0);
    }
}

#[test]
fn the_number_of_bins_may_grow_and_shrink() {
    let site = Site::converted();
    site.run(
        r#"SELECT sbp_create_layout('docs', 'cats', 'size', leaf_table => 'docs', options => '{"bins": 2}')"#,
    );
    for bins in [2, 4, 3] {
        site.run(&format!(r#"SELECT sbp_alter_layout('docs', options => '{{"bins": {bins}}}')"#));
        site.run(MAINTAIN);
        assert_eq!(
            site.text("SELECT count(DISTINCT bin_id), max(bin_id) FROM docs"),
            format!("{bins}|{bins}")
        );
        assert_eq!(site.int("SELECT count(*) FROM pg_inherits WHERE inhparent = 'docs'::regclass"), bins + 1);
        assert_routed(&site);
        assert_healthy(&site);
    }
}

#[test]
fn capacities_replace_the_capacity_and_back() {
    let site = Site::planned("{}");
    site.run(r#"SELECT sbp_alter_layout('docs', options => '{"capacities": [900, 300], "fill": 1}')"#);
    site.run(MAINTAIN);
    assert_eq!(spread(&site), "1:90 2:30");
    site.run(r#"SELECT sbp_alter_layout('docs', 300, options => '{"capacities": null}')"#);
    site.run(MAINTAIN);
    assert_eq!(spread(&site), "1:30 2:30 3:30 4:30");
    assert_eq!(status(&site, "capacity, options -> 'fill', options ? 'capacities'"), "300|1|f");
}

#[test]
fn a_run_makes_the_moves_of_the_plan() {
    let site = Site::placed();
    site.run("INSERT INTO docs (id, cat) VALUES (1, 30); SELECT sbp_alter_layout('docs', capacity => 250)");
    site.run("CREATE TABLE plan AS SELECT * FROM sbp_plan('docs'); CREATE TABLE was AS TABLE docs");
    site.run(MAINTAIN);
    assert_eq!(
        site.rows(
            "SELECT id, was.bin_id, d.bin_id, d.size FROM was JOIN docs d USING (id) \
            WHERE was.bin_id <> d.bin_id ORDER BY 1"
        ),
        site.rows("SELECT * FROM plan ORDER BY leaf_id::int")
    );
    assert_eq!(
        site.int("SELECT count(*) FROM (SELECT FROM docs GROUP BY bin_id HAVING sum(size) > 250) over"),
        0
    );
}

/// The tablespaces of a partition and its indexes.
fn homes(db: &Db, partition: &str) -> String {
    db.text(&format!(
        "SELECT string_agg(DISTINCT coalesce(tablespace, 'pg_default'), ' ') FROM (
             SELECT tablename, tablespace FROM pg_tables UNION ALL SELECT tablename, tablespace FROM pg_indexes) r
         WHERE tablename = '{partition}'"
    ))
}

#[test]
fn bins_spread_over_tablespaces_and_move_with_their_indexes() {
    let site = Site::converted();
    let [a, b, c] = ["a", "b", "c"].map(|suffix| site.tablespace(suffix));
    site.run(&format!("SELECT {}", create(&format!(r#"{{"tablespaces": ["{a}", "{b}"]}}"#))));
    site.run(MAINTAIN);
    assert_eq!([1, 2, 3, 4].map(|bin| homes(&site, &format!("docs_bin_{bin}"))), [&*a, &b, &a, &b]);

    let before = contents(&site);
    site.run(&format!(
        "CREATE INDEX ON docs (cat); SELECT sbp_set_bin('docs', 1, tablespace => '{c}'),
         sbp_set_bin('docs', 2, tablespace => 'pg_default'), sbp_set_bin('docs', -1, tablespace => '{c}')"
    ));
    let bin_1 = "SELECT tablespace, next_tablespace FROM sbp_bin_status WHERE bin_id = 1";
    assert_eq!(site.text(bin_1), format!("{a}|{c}"));
    assert_eq!(site.text("SELECT DISTINCT kind FROM sbp_check('docs')"), "tablespace");
    site.run(MAINTAIN);
    let partitions = ["docs_inbox", "docs_bin_1", "docs_bin_2", "docs_bin_3"];
    assert_eq!(partitions.map(|partition| homes(&site, partition)), [&*c, &c, "pg_default", &a]);
    assert_eq!((site.text(bin_1), contents(&site)), (format!("{c}|NULL"), before));
    assert_healthy(&site);
}

#[test]
fn a_bin_may_have_its_own_capacity() {
    let site = Site::placed();
    site.run("SELECT sbp_set_bin('docs', 2, capacity => 120)");
    assert_eq!(site.text("SELECT kind, problem ~ 'bin 2' FROM sbp_check('docs')"), "overfull|t");
    site.run(MAINTAIN);
    assert_eq!(site.text("SELECT weight, capacity FROM sbp_bin_status WHERE bin_id = 2"), "100|120");
    assert_eq!(site.int("SELECT sum(size) FROM docs WHERE bin_id = 2"), 100);
    assert_healthy(&site);
}

#[test]
fn a_drained_bin_loses_its_partition_until_it_is_wanted_again() {
    let site = Site::placed();
    let before = contents(&site);
    site.run("SELECT sbp_set_bin('docs', 2, draining => true)");
    assert_ne!(site.int("SELECT sbp_bin_for('docs', 30)"), 2);
    site.run(MAINTAIN);
    assert_eq!(site.text("SELECT to_regclass('docs_bin_2')"), "NULL");
    assert_eq!(contents(&site), before);
    assert_routed(&site);
    site.run("SELECT sbp_set_bin('docs', 2, draining => false), sbp_alter_layout('docs', 200)");
    site.run(MAINTAIN);
    assert_eq!(contents(&site), before);
    assert_routed(&site);
    assert_healthy(&site);
}

#[test]
fn new_partitions_take_the_storage_parameters_of_a_converted_table() {
    let site = Site::with(&format!(
        "{TABLES} ALTER TABLE docs SET (fillfactor = 70); SELECT sbp_convert_table('docs'); SELECT {}",
        create("{}")
    ));
    site.run(MAINTAIN);
    assert_eq!(site.text("SELECT reloptions FROM pg_class WHERE relname = 'docs_bin_1'"), "{fillfactor=70}");
}
