//! All that the library keeps for the scripts of earlier releases.
//!
//! - [`old_functions`] and [`old_routing`] have what the PL/pgSQL and the triggers of 0.1.0 call, so that a
//!   database works between installing the files and ALTER EXTENSION.
//! - [`update`] has the update from 0.1.0, and [`directories`] the update from 0.2.0.
//!
//! Start with the script in `sql/` that names a function, and look for that name in a `sql_function!` here.

mod directories;
mod old_functions;
mod old_routing;
mod update;
