//! `sbp_bin_map` beside a grouped scan, on a table that may be too large to pack by row.

use sbp_tests::Db;

use crate::table::{Table, or_dash};
use crate::timing::{Cost, cost};

/// Up to this many documents, the map is joined to them and compared with `auto`.
const CHECKED: i64 = 10_000_000;
const SUMS: &str = "SELECT count(*), sum(count), sum(sum) FROM (
                        SELECT parent_id, count(*), sum(weight) FROM documents GROUP BY 1) sums";

/// `tree (id, parent_id)` gives the categories: its internal nodes.
pub fn run(db: &Db, tree: &str, sizes: &[i64]) {
    db.run(&format!(
        "CREATE UNLOGGED TABLE categories AS
         SELECT id, parent_id, row_number() OVER (ORDER BY id) AS n FROM {tree} WHERE id IN (SELECT parent_id \
         FROM {tree});
         ANALYZE categories"
    ));
    let nodes = db.int("SELECT count(*) FROM categories");
    let header = ["documents", "bins", "nodes cut", "sums, s", "map / sums", "MB", "excess", "auto's excess"];
    let table = Table::new(&format!("The map, under the {nodes} internal nodes of {tree}"), &header);
    for &size in sizes {
        load(db, nodes, size);
        let capacity = |bins: i64| size * 101 / 2 / bins * 103 / 100;
        let mut sums = cost(db, SUMS).time;
        for bins in [8, 64] {
            let arguments = format!("'categories', 'weight', {}, leaf_table => 'documents'", capacity(bins));
            let Cost { time, bytes } = cost(
                db,
                &format!(
                    "SET sbp.max_memory = '256MB'; DROP TABLE IF EXISTS map;
                     CREATE UNLOGGED TABLE map AS SELECT * FROM sbp_bin_map({arguments})"
                ),
            );
            if size <= CHECKED {
                sums = sums.min(cost(db, SUMS).time);
            }
            let excess = (size <= CHECKED).then(|| excess(db, &arguments, capacity(bins)));
            table.row(&[
                &size,
                &db.int("SELECT count(DISTINCT bin_id) FROM map"),
                &db.int("SELECT count(*) FROM map WHERE from_key IS NULL AND to_key IS NOT NULL"),
                &sums,
                &format!("{:.2}", time.0.div_duration_f64(sums.0)),
                &(bytes >> 20),
                &or_dash(excess.map(|excess| excess.0)),
                &or_dash(excess.map(|excess| excess.1)),
            ]);
        }
    }
    db.run("DROP TABLE categories, documents, map");
}

/// One node gets a tenth of the documents, and all share the rest at random. They weigh 1 to 100.
fn load(db: &Db, nodes: i64, size: i64) {
    db.run(&format!(
        "DROP TABLE IF EXISTS documents;
         CREATE UNLOGGED TABLE documents (id bigint NOT NULL, parent_id bigint NOT NULL, weight int NOT NULL);
         INSERT INTO documents
         SELECT i, (SELECT array_agg(id ORDER BY n) FROM categories)
                   [CASE WHEN i % 10 = 0 THEN {nodes} / 2 ELSE 1 + abs(hashint8extended(i, 3) % {nodes}) END],
                1 + abs(hashint8extended(i, 4) % 100)
         FROM (SELECT generate_series(1, {size}::bigint) i) series"
    ));
    db.run("VACUUM ANALYZE documents");
}

/// Asserts that the map covers each document once and overfills no bin. Returns the dispersal beyond one
/// bin a node, of the map and of `auto`.
fn excess(db: &Db, arguments: &str, capacity: i64) -> (i64, i64) {
    let joined = db.text(&format!(
        "SET LOCAL work_mem = '256MB';
         SELECT (sum(rows), sum(keys)) = (SELECT count(*), sum(id) FROM documents), max(load) <= {capacity}
         FROM (SELECT count(*) AS rows, sum(id) AS keys, sum(d.weight) AS load FROM documents d
               JOIN (SELECT node_id::bigint, bin_id, from_key::bigint, to_key::bigint FROM map OFFSET 0) m
                 ON node_id = parent_id AND (id >= from_key) IS NOT FALSE AND (id < to_key) IS NOT FALSE
               GROUP BY bin_id) bins"
    ));
    assert_eq!(joined, "t|t");
    db.run(&format!("CREATE TEMP TABLE auto AS SELECT sbp_report({arguments}) r"));
    let beyond =
        |dispersal: &str| db.int(&format!("SELECT ({dispersal})::int - (r->'nodes')::int FROM auto"));
    let ours = "SELECT sbp_dispersal(id, parent_id, bin_id)
                FROM (SELECT id, parent_id, NULL::int AS bin_id FROM categories
                      UNION ALL SELECT NULL, node_id::bigint, bin_id FROM map WHERE leaves > 0) both_tables";
    let excess = (beyond(ours), beyond("r->'dispersal'"));
    db.run("DROP TABLE auto");
    excess
}
