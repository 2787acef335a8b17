//! An application's own queries read only the bins that they need, and give what they would on a plain table.

mod generated;
mod pruning;
mod stale_plans;
mod subtree;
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

/// The bins, in order, whose partitions EXPLAIN shows in the plan, or with ANALYZE, as having been run.
#[track_caller]
fn bins_in(db: &Db, explain: &str) -> String {
    let lines = db.rows(&format!("BEGIN; EXPLAIN {explain}; ROLLBACK"));
    let scans = lines.iter().filter(|line| {
        line.contains("Scan") && !line.contains("Bitmap Index") && !line.contains("never executed")
    });
    let names = scans.filter_map(|line| line.split_once(" on docs_")?.1.split(' ').next());
    let bins: std::collections::BTreeSet<_> = names.map(|name| name.trim_start_matches("bin_")).collect();
    Vec::from_iter(bins).join(" ")
}
