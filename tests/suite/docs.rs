//! Runs each `sql` block of the documentation in a new database. A `text` block straight after it
//! is what psql must print. A block marked as continuing runs in the database of the one before.

use std::fs;
use std::path::Path;

use sbp_tests::{Cluster, Db, Fleet};

const FENCE: &str = "```sql\n";
const CONTINUES: &str = "<!-- continues -->\n";

const WITH_SHARDS: &str = "<!-- with shards -->\n";

/// A database with categories and documents, and the example with the fleet's shards as its hosts.
fn with_shards(fleet: &Fleet, example: &str) -> (Db, String) {
    let (db, mut example) = (fleet.coordinator.database(), example.to_owned());
    db.run(
        "CREATE TABLE categories (id int PRIMARY KEY, parent_id int REFERENCES categories);
         CREATE TABLE documents (id int PRIMARY KEY, category_id int REFERENCES categories, size int);
         INSERT INTO categories SELECT n, nullif(sign(n - 1), 0) FROM generate_series(1, 5) n;
         INSERT INTO documents SELECT n, 2 + n % 4, 1 FROM generate_series(1, 40) n",
    );
    for (number, shard) in (1..).zip(&fleet.shards) {
        let admin = shard.connect("postgres", "postgres");
        admin.run("CREATE ROLE librarian LOGIN");
        admin.run("CREATE DATABASE library OWNER librarian");
        example = example.replace(&format!("shard{number}.example"), &shard.host().display().to_string());
    }
    (db, example)
}

fn trimmed(text: &str) -> Vec<&str> {
    text.lines().map(str::trim_end).filter(|line| !line.is_empty()).collect()
}

fn check_page(fleet: &Fleet, page: &Path) {
    let cluster: &Cluster = &fleet.coordinator;
    let text = fs::read_to_string(page).unwrap();
    let mut previous = None;
    for (start, _) in text.match_indices(FENCE) {
        let (sql, rest) = text[start + FENCE.len()..].split_once("```").expect("a closing fence");
        let mut sql = sql.to_owned();
        let db = match previous.take() {
            Some(db) if text[..start].ends_with(CONTINUES) => db,
            _ if text[..start].ends_with(WITH_SHARDS) => {
                let db;
                (db, sql) = with_shards(fleet, &sql);
                db
            }
            _ if sql.contains("CREATE EXTENSION sbp") => cluster.bare_database(""),
            _ => cluster.database(),
        };
        let db = previous.insert(db);
        let script = cluster.host().join("example.sql");
        fs::write(&script, &sql).unwrap();
        let mut psql = cluster.command("psql");
        psql.args(["-Xq", "-v", "ON_ERROR_STOP=1", "-P", "footer=off", "-d", db.name()]);
        let printed = cluster.check(psql.stdin(fs::File::open(script).unwrap()));
        if let Some(result) = rest.trim_start().strip_prefix("```text\n") {
            let (expected, _) = result.split_once("```").expect("a closing fence");
            assert!(trimmed(&printed) == trimmed(expected), "{}:\n{sql}printed\n{printed}", page.display());
        }
    }
}

#[test]
fn examples_print_what_the_pages_say() {
    let fleet = Fleet::new(2, &[]);
    fleet.coordinator.create_tablespaces(&["disk1", "disk2"]);
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    check_page(&fleet, &root.join("README.md"));
    for entry in fs::read_dir(root.join("docs")).unwrap() {
        let page = entry.unwrap().path();
        if page.extension().is_some_and(|extension| extension == "md") {
            check_page(&fleet, &page);
        }
    }
}
