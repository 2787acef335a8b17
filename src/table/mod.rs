//! TODO

pub mod access;
pub mod catalog;
pub mod convert;
pub mod copying;
pub mod key_hash;
pub mod keys;
pub mod marks;
pub mod obstacles;
pub mod own_commands;
pub mod own_tables;
pub mod ownership;
pub mod problems;
pub mod registry;

pub use catalog::indexes::Index;
pub use catalog::partitions::INBOX;
pub use catalog::partitions::Partition;
pub use catalog::partitions::Remote;
pub use catalog::parts::Attribute;
pub use catalog::parts::Constraint;
pub use catalog::parts::TriggerEntry;
pub use catalog::relation::Table;
pub use catalog::relation::children;
pub use catalog::relation::parent_of;
pub use catalog::relation::printed;
pub use key_hash::key_hash;
pub use problems::listed;
pub use problems::not_ready;
pub use problems::problem;
pub use problems::refuse;
