//! What a conversion and the key directory cost, beside the plain table.

use sbp_tests::Cluster;

use super::library::Library;
use crate::pgbench::{Load, in_turn};
use crate::table::Table;
use crate::timing::timed;

pub fn run(cluster: &Cluster, library: &Library) {
    let (db, rows, (lock, bytes)) = (&library.db, library.documents, library.conversion);
    let header = ["documents", "lock, s a million", "directory, bytes a row", "after the first run"];
    let per_row = |bytes: i64| format!("{:.1}", bytes as f64 / rows as f64);
    let lock = format!("{:.2}", lock.0.as_secs_f64() * 1e6 / rows as f64);
    Table::new("A conversion", &header).row(&[
        &rows,
        &lock,
        &per_row(bytes),
        &per_row(library.directory_bytes()),
    ]);

    let count = rows / 10;
    db.run(&format!(
        "CREATE TABLE arrivals AS {}; CREATE SEQUENCE ids START {}",
        library.generated(rows + 1, count),
        2 * rows
    ));
    let header = ["write", "plain", "layout", "ratio"];
    library.with_global_index(|| {
        let bytes = per_row(library.directory_bytes());
        let title =
            format!("Writes with a global index, and a directory of {bytes} bytes a row: microseconds a row");
        measure_writes(cluster, library, &Table::new(&title, &header));
    });
    let table = Table::new("Writes: microseconds a row", &header);
    measure_writes(cluster, library, &table);
    report(&table, "insert of a child", child_inserts(cluster, library));
}

fn report(table: &Table, name: &str, times: Vec<f64>) {
    let [plain, layout] = [0, 1].map(|at| format!("{:.1}", times[at] * 1e3));
    table.row(&[&name, &plain, &layout, &format!("{:.2}", times[1] / times[0])]);
}

fn measure_writes(cluster: &Cluster, library: &Library, table: &Table) {
    let (db, rows) = (&library.db, library.documents);
    let count = db.int("SELECT count(*) FROM arrivals");
    let bin = ", sbp_bin_for('docs', category_id)";
    for (name, bin, ending) in [
        ("bulk insert", "", ""),
        ("with sbp_bin_for", bin, ""),
        ("bulk upsert", "", "ON CONFLICT (id) DO NOTHING"),
    ] {
        let measure = |(table, bin): &(&str, &str)| {
            let time =
                timed(|| db.run(&format!("BEGIN; INSERT INTO {table} SELECT *{bin} FROM arrivals {ending}")))
                    .1;
            for command in ["ROLLBACK", "VACUUM"] {
                db.run(command);
            }
            time.0.as_secs_f64() * 1e3 / count as f64
        };
        report(table, name, in_turn(&[("plain", ""), ("documents", bin)], measure));
    }
    let row = "VALUES (nextval('ids'), :category, now(), 1, repeat('x', 96))";
    for (name, statement) in [
        ("single insert", format!("INSERT INTO TABLE {row}")),
        (
            "single upsert",
            format!(
                "INSERT INTO TABLE {} ON CONFLICT (id) DO UPDATE SET size = 2",
                row.replace("nextval('ids')", ":id")
            ),
        ),
        ("update by key", "UPDATE TABLE SET size = size + 1 WHERE id = :id".into()),
        ("update of created", "UPDATE TABLE SET created = now() WHERE id = :id".into()),
        ("delete by key", "DELETE FROM TABLE WHERE id = :id".into()),
    ] {
        let script = format!(
            "\\set category random(1, {})\n\\set id random(1, {rows})\n{statement}",
            library.categories
        );
        report(
            table,
            name,
            in_turn(&["plain", "documents"], |table| {
                Load::of(script.replace("TABLE", table)).time(cluster, db, "")
            }),
        );
    }
}

/// The times of an insert that references a row. Its foreign key would slow the other writes, so this comes last.
fn child_inserts(cluster: &Cluster, library: &Library) -> Vec<f64> {
    let db = &library.db;
    let tables = ["plain", "documents"];
    for table in tables {
        db.run(&format!("CREATE TABLE comments_on_{table} (document_id bigint REFERENCES {table})"));
        db.run(&format!("INSERT INTO {table} TABLE arrivals"));
    }
    let (first, last) = (library.documents + 1, db.int("SELECT max(id) FROM arrivals"));
    in_turn(&tables, |table| {
        Load::of(format!("\\set id random({first}, {last})\nINSERT INTO comments_on_{table} VALUES (:id)"))
            .time(cluster, db, "")
    })
}
