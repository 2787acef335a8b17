//! The PostgreSQL side of sbp. A call flows one way: [`resolve`] the arguments, [`read`] the rows,
//! [`solve`] in the core, and emit the answer in [`functions`]. A [`layout`] stores such a
//! problem and keeps it solved. The [`planner`] has queries make use of it. Only [`pg`] is unsafe.

#![deny(unsafe_code)]

mod compat;
mod functions;
mod layout;
#[allow(unsafe_code)]
mod load;
mod packing;
#[allow(unsafe_code)]
mod pg;
mod planner;
mod schema;
