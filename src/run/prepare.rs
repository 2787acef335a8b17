//! Gives a layout what it needs before it can run.

use crate::layout::state::routes;
use crate::layout::{Layout, Part, partitions};
use crate::pg::sql;
use crate::shards;
use crate::table::keys::mend;
use crate::table::own_commands::as_own_command;
use crate::table::{INBOX, access, own_tables};

/// Gives a layout what it lacks: tables for its state, an inbox that new rows go to, triggers, and grants.
pub fn prepare(layout: Layout) -> Layout {
    as_own_command(|| provide(layout))
}

fn provide(mut layout: Layout) -> Layout {
    if layout.table.is_partitioned() {
        layout = layout.reread().with_table(routes::table()).open();
        layout = shards::prepare(layout);
        if layout.table.partition_of(Some(INBOX)).is_none() {
            partitions::create(&layout, INBOX, None, None);
        }
        if !layout.bin.has_default {
            layout.table.alter(sql!("ALTER {bin} SET DEFAULT {inbox}", bin = layout.bin.name, inbox = INBOX));
        }
        if !layout.triggers_are_current() || layout.has_old_triggers() {
            layout.install_triggers();
        }
        mend::restore_triggers(&layout.table);
        own_tables::guard_rows(&layout.required(Part::Routes));
    }
    access::pass_on(&layout.table, &layout.state_tables());
    layout
}
