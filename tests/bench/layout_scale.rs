//! A layout's memory, its partitions and its pages, as the table grows: `make bench-layout T=scale`.

use sbp_tests::{Backend, Cluster, Db};

use crate::layout::{LEVELS, generated};
use crate::table::Table;
use crate::timing::timed;

/// The table for memory has so many times the usual documents.
const LARGER: i64 = 20;
const PARTITIONS: [i64; 3] = [250, 500, 1000];
const ROWS_IN_A_CATEGORY: i64 = 179;

pub fn run(cluster: &Cluster, documents: i64) {
    pages(&cluster.database());
    partitions(cluster);
    memory(&cluster.database(), documents * LARGER);
}

fn create_tables(db: &Db, rows: &str) {
    db.run(&format!(
        "CREATE TABLE categories (id int PRIMARY KEY, parent_id int REFERENCES categories);
         INSERT INTO categories SELECT n, nullif((n + 8) / 10, 0) FROM generate_series(1, {} - 1) n;
         CREATE TABLE documents AS {rows}; ALTER TABLE documents ADD PRIMARY KEY (id); ANALYZE",
        LEVELS[3].end
    ));
}

fn create_layout(db: &Db, capacity: &str, options: &str) {
    db.run(&format!(
        r#"SELECT sbp_convert_table('documents');
           SELECT sbp_create_layout('docs', 'categories', NULL, {capacity}, leaf_table => 'documents',
                                    options => '{{"leaf_parent_col": "category_id", {options}}}')"#
    ));
}

fn pages(db: &Db) {
    let rows = format!(
        "SELECT n AS id, {} + n % 1000 AS category_id, repeat(md5(n::text), 5) AS body FROM generate_series(1, {}) n",
        LEVELS[3].start,
        1000 * ROWS_IN_A_CATEGORY
    );
    create_tables(db, &rows);
    let measure = || {
        db.text(
            "SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY pages) || ' and ' || max(pages)
             FROM (SELECT count(DISTINCT (tableoid, (ctid::text::point)[0])) FROM documents GROUP BY category_id) counts (pages)",
        )
    };
    let plain = measure();
    create_layout(db, "NULL", r#""bins": 64"#);
    db.run("CALL sbp_maintain('docs')");
    let title = format!("Pages that hold a category of {ROWS_IN_A_CATEGORY} rows: median and most");
    Table::new(&title, &["plain table", "after a run"]).row(&[&plain, &measure()]);
}

fn partitions(cluster: &Cluster) {
    let table =
        Table::new("A first run that makes a partition for each row", &["partitions", "seconds", "ms each"]);
    for count in PARTITIONS {
        let db = cluster.database();
        create_tables(&db, &generated(0..count));
        db.run("CREATE INDEX ON documents (category_id)");
        create_layout(&db, "1", r#""batch_size": 100"#);
        let ((), time) = timed(|| db.run("CALL sbp_maintain('docs')"));
        assert_eq!(db.int("SELECT count(DISTINCT tableoid) FROM documents"), count);
        table.row(&[&count, &time, &format!("{:.1}", time.0.as_secs_f64() * 1e3 / count as f64)]);
    }
}

/// The rows have no body, and the table no index but its key, so that this takes minutes.
fn memory(db: &Db, documents: i64) {
    let rows = |ids| format!("SELECT id, category_id FROM ({}) documents", generated(ids));
    let most = documents / 20 * 19;
    create_tables(db, &rows(0..most));
    create_layout(db, "NULL", r#""bins": 64"#);
    let table = Table::new(
        &format!("Memory of a run, {documents} documents"),
        &["case", "rows moved", "seconds", "MB"],
    );
    let arrivals = format!("INSERT INTO documents {}", rows(most..documents));
    for (case, change) in [("first run", ""), ("5% new rows", &arrivals), ("nothing to do", "")] {
        db.run(change);
        let runner = db.session("postgres");
        runner.run("SELECT sbp_bins_of('docs', NULL); SET sbp.max_memory = '64MB'");
        let (((), time), memory) =
            Backend::of(&runner).watch(|| timed(|| runner.run("CALL sbp_maintain('docs')")));
        table.row(&[&case, &db.int("SELECT rows_moved FROM sbp_layout_status"), &time, &(memory >> 20)]);
    }
}
