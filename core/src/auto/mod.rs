//! `auto`: the best packing that the effort allows, under every rule, with a bound on the optimum.
//!
//! Never worse than `approx` or `range`, which it starts from. Up to [`exact::MOST_UNITS`] leaves
//! it is exact; beyond, each zone is searched until it meets its bound or its budget.
//!
//! Start at [`solve()`]. It sees the bins as [`slots`], and takes its bound from [`proof`]. [`zones`] makes a
//! first packing, which [`spread`], [`trade`] and [`level`] then improve.

mod allot;
mod exact;
mod level;
mod outline;
mod proof;
mod sets;
mod slots;
mod solve;
mod spread;
mod supply;
mod trade;
mod zones;

pub use proof::lower_bound;
pub use solve::{Solution, solve};
pub(crate) use supply::check_supply;
