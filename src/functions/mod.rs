//! The functions that `sql/` declares, one file for each kind of answer. Each reads its arguments, calls the
//! floors below, and turns what they return into rows.
//!
//! - Packing a table as it is, without changing it: [`partition`], [`rebalance`], [`bin_map`], [`report`],
//!   [`treemap`], [`node_dispersal`] and the aggregate in [`dispersal`]. [`estimates`] tells the planner how many
//!   rows they return, and [`key_types`] checks that their results can hold a table's keys.
//! - Layouts: [`layouts`] defines, runs and shows them, and [`routing`] looks up nodes in them.
//! - What the server calls by itself: [`triggers`], and [`events`] for the event triggers.
//!
//! Start with [`partition`], which shows the whole way from arguments to rows. To find any other function, look for
//! its name in a `sql_function!`.
//!
//! To add a function, write a `sql_function!` here, and declare it with a `COMMENT ON` in a file of `sql/`. Then
//! record the install script as docs/contributing.md says, and describe the function in docs/reference.md.

mod bin_map;
mod dispersal;
mod estimates;
mod events;
mod key_types;
mod layouts;
mod node_dispersal;
mod partition;
mod rebalance;
mod report;
mod routing;
mod treemap;
mod triggers;
