//! The routing trigger of 0.1.0, which passes the route of each row to that release's `note_route`.

use std::ffi::CStr;

use foldhash::HashSet;
use pgrx::pg_sys::Datum;

use crate::layout::routing::REMEMBERED;
use crate::layout::state::routes::NULL_BIN;
use crate::pg::{Field, Kind, Trigger, Value, Version, call_privileged, sql_function};
use crate::table::key_hash;

const NOTE_ROUTE: &CStr = c"sbp_internal.note_route(pg_catalog.regclass, pg_catalog.int8, pg_catalog.int8)";

/// What `note_route` is told if the table no longer has the columns that the trigger names.
const COLUMNS_GONE: OldRoute = OldRoute { node: 0, bin: i64::MIN };

/// A route as `note_route` takes it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct OldRoute {
    node: i64,
    bin: i64,
}

/// The columns that the trigger's two arguments name.
#[derive(Clone, Copy)]
struct Columns {
    parent: Field,
    bin: Field,
}

/// What the trigger keeps for the rows that one statement writes in one partition.
struct Statement {
    columns: Option<Columns>,
    noted: HashSet<OldRoute>,
}

sql_function!(sbp_route_row, |call| {
    let mut trigger = Trigger::new(call);
    let statement = trigger.memo(|| Statement { columns: find_columns(&trigger), noted: HashSet::default() });
    let route = match statement.columns {
        Some(columns) => route_of_new_row(&mut trigger, columns),
        None => Some(COLUMNS_GONE),
    };
    if statement.noted.len() == REMEMBERED {
        statement.noted.clear();
    }
    if let Some(route) = route {
        let is_new = statement.noted.insert(route);
        if is_new {
            call_privileged(NOTE_ROUTE, [trigger.relation().to_u32().into(), route.node, route.bin]);
        }
    }
    Datum::null()
});

fn find_columns(trigger: &Trigger) -> Option<Columns> {
    let parent = trigger.field(0)?;
    let bin = trigger.field(1).filter(|bin| bin.of.kind == Kind::Integer)?;
    Some(Columns { parent, bin })
}

/// The route that the trigger's row needs. One without a parent needs none.
fn route_of_new_row(trigger: &mut Trigger, columns: Columns) -> Option<OldRoute> {
    let bin = trigger.get(Version::New, columns.bin).map_or(NULL_BIN, Value::word);
    let parent = trigger.get(Version::New, columns.parent)?;
    Some(OldRoute { node: key_hash(columns.parent.of, parent), bin })
}
