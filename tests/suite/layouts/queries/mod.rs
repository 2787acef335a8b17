//! An application's own queries read only the bins that they need, and give what they would on a plain table.

mod cursors;
mod generated;
mod global_indexes;
mod node;
mod pruning;
mod stale_plans;
mod subtree;
mod trees;
mod twin;
mod writers;

use super::*;

impl Site {
    /// [`Site::placed`], whose later sessions load the library.
    fn preloaded() -> Site {
        let site = Site::placed();
        site.run("CREATE INDEX ON docs (cat); ANALYZE");
        site.admin.preload();
        site
    }
}

/// The bins, in order, that a statement reads, as EXPLAIN ANALYZE shows them. Its changes are undone.
#[track_caller]
fn bins_in(db: &Db, statement: &str) -> String {
    let mut bins = std::collections::BTreeSet::new();
    for line in db.rows(&format!("BEGIN; EXPLAIN ANALYZE {statement}; ROLLBACK")) {
        if let Some((_, read)) = line.split_once("Bins Read: ") {
            bins.extend(read.split(", ").map(str::to_owned));
        }
        let has_run =
            line.contains("Scan") && !line.contains("Bitmap Index") && !line.contains("never executed");
        if let Some((_, partition)) = line.split_once(" on docs_").filter(|_| has_run) {
            bins.extend(partition.split(' ').next().map(|name| name.trim_start_matches("bin_").to_owned()));
        }
    }
    Vec::from_iter(bins).join(" ")
}

/// The plan of a statement, on one line.
#[track_caller]
fn plan_of(db: &Db, statement: &str) -> String {
    let lines = db.rows(&format!("EXPLAIN (COSTS OFF) {statement}"));
    Vec::from_iter(lines.iter().map(|line| line.trim())).join("; ")
}
