//! An application's SQL means on a converted table what it meant on the plain one.

mod dependents;
mod directory;
mod foreign_keys;
mod migrations;
mod races;
mod replication;
mod revert;
mod twin;
mod unique;
mod upserts;

use super::*;
