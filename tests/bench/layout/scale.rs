//! A layout's memory, its partitions and its pages, as the table grows: `make bench-layout`.

use sbp_tests::{Backend, Cluster, Db};

use crate::layout::{LEVELS, generated};
use crate::table::Table;
use crate::timing::timed;

/// The table for memory has so many times the usual documents.
pub const LARGER: i64 = 20;
const PARTITIONS: [i64; 3] = [250, 500, 1000];
const ROWS_IN_A_CATEGORY: i64 = 179;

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

pub fn pages(db: &Db) {
    let rows = format!(
        "SELECT n AS id, {} + n % 1000 AS category_id, repeat(md5(n::text), 5) AS body FROM generate_series(1, {}) n",
        LEVELS[3].start,
        1000 * ROWS_IN_A_CATEGORY
    );
    create_tables(db, &rows);
    let measure = || {
        db.text(
            "SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY pages) || ' and ' || max(pages)
             FROM (SELECT count(DISTINCT (tableoid, (ctid::text::point)[0])) FROM documents \
             GROUP BY category_id) counts (pages)",
        )
    };
    let plain = measure();
    create_layout(db, "NULL", r#""bins": 64"#);
    db.run("CALL sbp_maintain('docs')");
    let title = format!("Pages that hold a category of {ROWS_IN_A_CATEGORY} rows: median and most");
    Table::new(&title, &["plain table", "after a run"]).row(&[&plain, &measure()]);
}

pub fn partitions(cluster: &Cluster) {
    let header = ["partitions", "by hand", "run", "ratio"];
    let table =
        Table::new("A first run that makes a partition for each row: milliseconds a partition", &header);
    for count in PARTITIONS {
        let by_hand = format!(
            "DO $$ BEGIN FOR bin IN 1..{count} LOOP
                 EXECUTE format('CREATE TABLE bin_%1$s (LIKE documents INCLUDING ALL);
                                 ALTER TABLE documents ATTACH PARTITION bin_%1$s FOR VALUES IN (%1$s)', bin);
                 COMMIT;
             END LOOP; END $$"
        );
        let [by_hand, run] = [&by_hand, "CALL sbp_maintain('docs')"].map(|sql| {
            let db = cluster.database();
            create_tables(&db, &generated(0..count));
            db.run("CREATE INDEX ON documents (category_id)");
            create_layout(&db, "1", r#""batch_size": 100"#);
            let ((), time) = timed(|| db.run(sql));
            assert_eq!(
                db.int("SELECT count(*) FROM pg_inherits WHERE inhparent = 'documents'::regclass"),
                count + 1
            );
            time.0.as_secs_f64() * 1e3 / count as f64
        });
        table.row(&[
            &count,
            &format!("{by_hand:.1}"),
            &format!("{run:.1}"),
            &format!("{:.2}", run / by_hand),
        ]);
    }
}

/// The rows have no body, and the table no index but its key, so that this takes minutes.
pub fn memory(db: &Db, documents: i64) {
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
