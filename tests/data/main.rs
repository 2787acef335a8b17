//! Checks against real hierarchies and the published results for them: `make test DATA=dir`.

use sbp_tests::{DataDir, Db};

#[test]
fn every_target_is_met() {
    let data = DataDir::from_environment();
    let db = Db::with("SET work_mem = '256MB'");
    let targets = data.targets();
    assert!(!targets.is_empty());
    let mut missed = Vec::new();
    println!("\n{:16} {:>10}  simple   range  approx  taxsbp    auto", "tree", "capacity");
    for cases in targets.chunk_by(|a, b| a.tree() == b.tree()) {
        let tree = cases[0].tree();
        data.load_tree(&db, tree);
        for case in cases {
            let (capacity, taxsbp) = (case.get("capacity"), case.get("taxsbp"));
            let [simple, range, approx, auto] =
                ["simple", "range", "approx", "auto"].map(|algo| db.dispersal(tree, capacity, algo));
            println!("{tree:16} {capacity:10} {simple:7} {range:7} {approx:7} {taxsbp:7} {auto:7}");
            let checks = [
                ("simple", simple == case.get("simple")),
                ("range", range == case.get("range")),
                ("approx", (approx - taxsbp).abs() * 1000 <= taxsbp),
                ("auto", (case.get("simple_bound")..=approx.min(range)).contains(&auto)),
            ];
            let failed = checks.into_iter().filter(|(_, met)| !met);
            missed.extend(failed.map(|(algo, _)| format!("{algo} on {tree} at {capacity}")));
        }
    }
    assert!(missed.is_empty(), "missed: {missed:#?}");
}

#[test]
fn refseq_in_two_tables_needs_only_column_options() {
    let data = DataDir::from_environment();
    let db = Db::with(
        "CREATE TABLE taxa (tax_id integer, parent_tax_id integer);
         CREATE TABLE sequences (accession text, tax_id integer, length bigint)",
    );
    db.copy_csv("taxa", data.open("refseq_taxa"));
    db.copy_csv("sequences", data.open("refseq_sequences"));
    let options = r#"{"id_col": "tax_id", "parent_col": "parent_tax_id",
                      "leaf_id_col": "accession", "leaf_parent_col": "tax_id"}"#;

    for case in data.targets().iter().filter(|case| case.tree() == "refseq_genomes") {
        let (capacity, taxsbp) = (case.get("capacity"), case.get("taxsbp"));
        db.run(&format!(
            "DROP TABLE IF EXISTS placed;
             CREATE TABLE placed AS SELECT * FROM sequences JOIN sbp_partition_as(
                 NULL::text, 'taxa', 'length', {capacity}, 'approx', 'sequences', '{options}'
             ) ON leaf_id = accession"
        ));
        assert_eq!(db.int("SELECT count(*) FROM placed"), db.int("SELECT count(*) FROM sequences"));
        assert!(db.int("SELECT sum(length) FROM placed GROUP BY bin_id ORDER BY 1 DESC LIMIT 1") <= capacity);

        let dispersal = db.int(
            "SELECT sbp_dispersal(id, parent_id, bin)
             FROM (SELECT tax_id, parent_tax_id, NULL::int FROM taxa
                   UNION ALL SELECT NULL, tax_id, bin_id FROM placed) t (id, parent_id, bin)",
        );
        let bound = db.int(&format!(
            "WITH RECURSIVE below (node, length) AS (
                 SELECT tax_id, length FROM sequences
                 UNION ALL
                 SELECT parent_tax_id, length FROM below JOIN taxa ON tax_id = node AND parent_tax_id <> node)
             SELECT sum(bins)
             FROM (SELECT greatest(1, ceil(sum(length) / {capacity})) AS bins FROM below GROUP BY node) t"
        ));
        println!("capacity {capacity}: bound {bound}, approx {dispersal}, taxsbp {taxsbp}");
        assert_eq!(bound, case.get("simple_bound"));
        assert!((dispersal - taxsbp).abs() * 1000 <= taxsbp);
    }
}
