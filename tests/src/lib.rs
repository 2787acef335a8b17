//! Runs SQL against throw-away PostgreSQL clusters that have sbp installed.
//!
//! Works under `scripts/with-postgres`, which supplies the installation and stops every server
//! afterwards. Everything here panics on failure, showing the SQL or the server's log.

mod backend;
mod cluster;
mod data;
mod db;
mod failure;
mod fleet;
mod hostile;
mod library;
mod traffic;
mod tree;

pub use backend::Backend;
pub use cluster::{Cluster, Stop};
pub use data::{DataDir, Target};
pub use db::Db;
pub use failure::{Failure, sqlstate};
pub use fleet::Fleet;
pub use hostile::Hostile;
pub use library::Library;
pub use traffic::{Counts, Traffic};
pub use tree::Tree;

/// The algorithms that pack leaves of any weights.
pub const ALGORITHMS: [&str; 5] = ["auto", "approx", "simple", "range", "ffd"];
