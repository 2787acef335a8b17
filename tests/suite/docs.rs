//! Runs each `sql` block of the documentation in a new database. A `text` block straight after it
//! is what psql must print.

use std::fs;
use std::path::Path;

use sbp_tests::Cluster;

fn trimmed(text: &str) -> Vec<&str> {
    text.lines().map(str::trim_end).filter(|line| !line.is_empty()).collect()
}

fn check_page(page: &Path) {
    let cluster = Cluster::shared();
    let text = fs::read_to_string(page).unwrap();
    for block in text.split("```sql\n").skip(1) {
        let (sql, rest) = block.split_once("```").expect("a closing fence");
        let db =
            if sql.contains("CREATE EXTENSION sbp") { cluster.bare_database("") } else { cluster.database() };
        let script = cluster.make_dir(db.name()).join("example.sql");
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
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    check_page(&root.join("README.md"));
    for entry in fs::read_dir(root.join("docs")).unwrap() {
        let page = entry.unwrap().path();
        if page.extension().is_some_and(|extension| extension == "md") {
            check_page(&page);
        }
    }
}
