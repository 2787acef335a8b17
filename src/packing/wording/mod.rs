//! Turns the core's answers into messages for the user.
//!
//! Start at [`of_packing`], which words each error of the core. The phrases that messages share are in
//! [`phrases`](super::phrases).

mod packing;
mod unmended;

pub use packing::of_packing;
pub use unmended::of_unmended;
