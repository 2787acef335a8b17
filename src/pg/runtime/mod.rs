//! What all the rest needs of a backend: errors, memory, encodings, settings, transactions and locks on tables.
//!
//! Start at [`boundary`], through which every call between C and Rust goes.

mod allocator;
pub mod boundary;
pub mod failure;
pub mod locks;
pub mod memory;
pub mod phase;
pub mod settings;
pub mod text;
pub mod transaction;
pub mod variable;
