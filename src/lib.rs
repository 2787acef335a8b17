//! The PostgreSQL side of sbp, built in floors. Each imports only from those below it:
//!
//! | Floor | Holds |
//! |---|---|
//! | [`functions`], [`compat`] | the SQL entry points, and the event triggers' dispatch |
//! | [`planner`] | what is done to the application's statements |
//! | [`manage`] | convert, create, alter, drop, check and status |
//! | [`run`] | `sbp_maintain`: the plan, its steps and its moves |
//! | [`shards`] | remote tables, and rows on their way to or from them |
//! | [`layout`] | a stored layout: its definition, bins, routes and lookups |
//! | [`table`] | a converted table: its conversion, keys and access |
//! | [`packing`] | the read-only job: arguments, rows and a placement |
//! | [`pg`] | safe wrappers over the server, and all unsafe code |
//!
//! Start at [`functions`], with the SQL function that you want to follow. docs/contributing.md has the tour.

#![deny(unsafe_code)]

mod compat;
mod functions;
mod layout;
#[allow(unsafe_code)]
mod load;
mod manage;
mod packing;
#[allow(unsafe_code)]
mod pg;
mod planner;
mod run;
mod schema;
mod shards;
mod table;
