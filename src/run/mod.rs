//! `sbp_maintain`: a run of a layout does all that it can, one committed step at a time.
//!
//! Start at `maintain.rs`, which has the phases of a run in their order. From the top down:
//!
//! | Files | Job |
//! |---|---|
//! | [`prepare`], [`recovery`] | restore what the layout lacks, and finish what an earlier run left |
//! | [`plan`], [`places`] | choose the moves, and a tablespace or a server for each bin |
//! | [`work`], [`notices`] | go through the moves and the partitions in rounds, and report the progress |
//! | [`batch`], [`local`], [`transfer`] | move a batch of rows: with an UPDATE, or to or from a shard |
//! | [`homes`], [`housing`], [`relocation`], [`retire`] | make, move and drop partitions |
//! | [`routes`], [`summary`], [`ending`] | mend the routes, count the result, and record the outcome |
//! | [`rebin`], [`default_partition`] | the statements that change the bin of local rows |
//! | [`claims`], [`waits`], [`session_locks`] | keep a run and the application out of each other's way |
//! | [`context`], [`step`], [`halt`], [`setbacks`] | a run in progress, which takes steps and notes what went wrong |

mod batch;
pub mod claims;
mod context;
mod default_partition;
mod ending;
mod halt;
mod homes;
mod housing;
mod local;
mod maintain;
mod notices;
mod places;
pub mod plan;
pub mod prepare;
mod rebin;
mod recovery;
mod relocation;
mod retire;
mod routes;
mod session_locks;
mod setbacks;
mod step;
mod summary;
mod transfer;
mod waits;
mod work;

pub use maintain::maintain;
