//! Bins on other servers, as foreign partitions. docs/shards.md has the argument for each step's safety.

pub mod checks;
pub mod foreign;
pub mod lifecycle;
pub mod partition_setup;
pub mod relocation;
pub mod remote;
pub mod rows;
pub mod runnable;
pub mod steps;
pub mod transfer;
pub mod versions;
pub mod watch;

pub use checks::problems;
pub use checks::require_in_step;
pub use checks::require_room;
pub use checks::require_sound;
pub use foreign::announce;
pub use foreign::house;
pub use lifecycle::finish_now;
pub use lifecycle::prepare;
pub use remote::create_remote_table;
pub use remote::drop_spare_tables;
pub use remote::provide_dblink;
pub use remote::reserve;
pub use remote::spares_table;
pub use runnable::runnable;
pub use runnable::try_runnable;
pub use transfer::refuse_unfinished;
pub use transfer::unfinished;
