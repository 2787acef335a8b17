//! Reads, writes and locks rows without a statement. Temporary files and sbp's own kind of lock are here too.
//!
//! Start at [`probe`] for reading, and at [`direct`] for writing.

pub mod direct;
pub mod heap;
pub mod index_scan;
pub mod internal_lock;
pub mod probe;
pub mod serializable;
pub mod spool;
pub mod writing_command;
