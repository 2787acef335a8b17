//! Bins on other servers, as foreign partitions. docs/shards.md has the argument for each step's safety.
//!
//! Start at [`steps`], which moves a batch of rows to or from a shard, and go on to [`watch`], which keeps the
//! application's statements right meanwhile. [`relocation`] moves a whole bin. [`remote`] makes the tables on the
//! shards, and [`foreign`] the partitions that point at them.
//!
//! Each stored format is described at the top of one file:
//!
//! | Format | File |
//! |---|---|
//! | the transfer table, which records a batch on its way | [`transfer`] |
//! | the table of versions, and the version of a remote table | [`versions`] |
//! | a remote table's name, constraint and comment | [`remote`] |
//! | the table of spare remote tables | [`spares`] |
//! | the table of changes, and the trigger that fills it | [`relocation`] |
//! | the statistics object and the trigger on a partition | [`partition_setup`] |

pub mod checks;
pub mod dblink;
pub mod foreign;
pub mod lifecycle;
pub mod obstacles;
pub mod partition_setup;
pub mod relocation;
pub mod remote;
pub mod rows;
pub mod runnable;
pub mod spares;
pub mod steps;
pub mod transfer;
pub mod versions;
pub mod watch;

pub use checks::{problems, require_in_step, require_room, require_sound};
pub use dblink::provide_dblink;
pub use foreign::{announce, create_partition};
pub use lifecycle::{finish_now, prepare};
pub use remote::create_remote_table;
pub use runnable::{runnable, try_runnable};
pub use spares::{drop_spare_tables, reserve, spares_table};
pub use transfer::{refuse_unfinished, unfinished};
