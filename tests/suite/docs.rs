//! Runs each `sql` block of the documentation in a new database. A `text` block straight after it
//! is what psql must print. A block marked as continuing runs in the database of the one before.

use std::fs;
use std::path::Path;

use sbp_tests::Cluster;

const FENCE: &str = "```sql\n";
const CONTINUES: &str = "<!-- continues -->\n";

fn trimmed(text: &str) -> Vec<&str> {
    text.lines().map(str::trim_end).filter(|line| !line.is_empty()).collect()
}

fn check_page(cluster: &Cluster, page: &Path) {
    let text = fs::read_to_string(page).unwrap();
    let mut previous = None;
    for (start, _) in text.match_indices(FENCE) {
        let (sql, rest) = text[start + FENCE.len()..].split_once("```").expect("a closing fence");
        let db = match previous.take() {
            Some(db) if text[..start].ends_with(CONTINUES) => db,
            _ if sql.contains("CREATE EXTENSION sbp") => cluster.bare_database(""),
            _ => cluster.database(),
        };
        let db = previous.insert(db);
        let script = cluster.host().join("example.sql");
        fs::write(&script, sql).unwrap();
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
    let cluster = Cluster::new(&[]);
    cluster.create_tablespaces(&["disk1", "disk2"]);
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    check_page(&cluster, &root.join("README.md"));
    for entry in fs::read_dir(root.join("docs")).unwrap() {
        let page = entry.unwrap().path();
        if page.extension().is_some_and(|extension| extension == "md") {
            check_page(&cluster, &page);
        }
    }
}
