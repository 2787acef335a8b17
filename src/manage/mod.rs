//! The commands with which an owner sets up a table and its layout, and the reports on both.
//!
//! | File | SQL |
//! |---|---|
//! | [`advice`] | `sbp_check_table` |
//! | [`convert`], [`revert`] | `sbp_convert_table`, `sbp_revert_table` |
//! | [`create`], [`alter`], [`remove`] | `sbp_create_layout`, `sbp_alter_layout`, `sbp_drop_layout` |
//! | [`set_bin`] | `sbp_set_bin` |
//! | [`preview`] | `sbp_plan` |
//! | [`check`] | `sbp_check` |
//! | [`status`] | the views `sbp_layout_status`, `sbp_bin_status` and `sbp_run_history` |
//!
//! Start at [`create`], and go on to [`validation`], which every command that makes or changes a layout ends
//! with. None of them changes the bin of a row. That is left to [`run`](crate::run).

pub mod advice;
pub mod alter;
pub mod check;
pub mod convert;
pub mod create;
mod loading;
pub mod preview;
mod pruning;
pub mod remove;
pub mod revert;
pub mod set_bin;
pub mod status;
mod validation;
