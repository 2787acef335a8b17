//! The key directory: a narrow table that makes the unique keys of a converted table hold across its bins.
//!
//! It has an *entry* for each row, with the bin and the columns that those keys read. Each key is there twice: as
//! a *global* index of the directory, which foreign keys point at, and as a *local* one of the table, which ends
//! in the bin and serves queries and `ON CONFLICT`. They are paired by their definitions, so both may be renamed.
//!
//! The local index has the key's name, unless it is deferrable: then the global one has, for SET CONSTRAINTS.

pub mod build;
pub mod directory;
pub mod foreign;
pub mod mend;
pub mod migrations;
pub mod triggers;
pub mod truncate;
pub mod upkeep;

pub use directory::Directory;
pub use directory::Key;
pub use directory::local_indexes;
pub use foreign::OwnKey;
pub use foreign::Referrer;
