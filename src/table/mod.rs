//! A converted table: one that is partitioned by list on its bin column, and yet behaves as the plain table did.
//!
//! Start at [`convert`], which makes one. [`keys`] then keeps its unique keys true across its bins, and [`access`]
//! passes its grants and policies on to its partitions. All three read the system catalogs through [`catalog`], and
//! find the converted tables in the [`registry`].
//!
//! All that sbp knows of such a table is stored in ordinary objects, so that a dump has it. Each of these formats is
//! described in one place:
//!
//! | Stored | Described in |
//! |---|---|
//! | the marks `follow_parent_access` and `keys_of` | [`marks`] |
//! | the argument of `follow_parent_access` | [`convert::undo`] |
//! | the key directory, with its columns and indexes | [`keys::directory`] |
//! | the seal of a key directory | [`keys::seal`] |
//! | the key triggers, `…sbp_keys_*` | [`keys::triggers`] |
//! | the statistics that load the library | [`loader`] |
//! | the triggers `guard` and `guard_rows`, and the names of sbp's own tables | [`own_tables`] |
//! | the copies of policies on partitions | [`access::policies`] |
//! | the hash of a key | [`mod@key_hash`] |

pub mod access;
pub mod catalog;
pub mod convert;
pub mod copying;
pub mod finding;
pub mod key_hash;
pub mod keys;
pub mod loader;
pub mod marks;
pub mod obstacles;
pub mod own_commands;
pub mod own_tables;
pub mod ownership;
pub mod problems;
pub mod registry;

pub use catalog::columns::Attribute;
pub use catalog::indexes::Index;
pub use catalog::partitions::{INBOX, Partition, Remote};
pub use catalog::relation::{Table, children, parent_of, printed};
pub use catalog::triggers::TriggerEntry;
pub use key_hash::{key_hash, name_hash, stored_hashes};
pub use problems::{listed, not_ready, problem, refuse};
