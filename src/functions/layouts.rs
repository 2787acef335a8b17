//! The functions that define, run and show layouts.

use pgrx::pg_sys::{self, Datum};

use crate::layout::Record;
use crate::manage::set_bin::{self, BinChange};
use crate::manage::{advice, alter, check, convert, create, preview, remove, revert, status};
use crate::packing::resolve::{Arguments, Given};
use crate::pg::{Call, Cell, Failure, Procedure, sql_function};
use crate::run;
use crate::table::finding::Finding;

sql_function!(sbp_convert_table, |call| {
    let options = call.text(2, pg_sys::JSONBOID);
    convert::convert_table(call.oid(0), text(call, 1).as_deref(), Given::parse(options.as_deref()));
    Datum::null()
});

sql_function!(sbp_check_table, |call| {
    let findings = advice::check_table(call.oid(0));
    list_findings(call, &findings)
});

sql_function!(sbp_revert_table, |call| {
    revert::revert_table(call.oid(0));
    Datum::null()
});

sql_function!(sbp_create_layout, |call| {
    let Some(name) = text(call, 0).filter(|name| !name.is_empty() && call.oid(1).is_some()) else {
        Failure::invalid("a layout needs a name and a parent_table")
            .hint("Pass them as the first two arguments.")
            .raise()
    };
    create::create_layout(&name, Arguments::of(call, 1));
    Datum::null()
});

sql_function!(sbp_alter_layout, |call| {
    let options = Given::parse(call.text(3, pg_sys::JSONBOID).as_deref());
    let name = text(call, 0);
    let capacity = call.text(1, pg_sys::NUMERICOID);
    let algo = text(call, 2);
    alter::alter_layout(name.as_deref(), capacity, algo, options);
    Datum::null()
});

sql_function!(sbp_set_bin, |call| {
    let change = BinChange {
        tablespace: text(call, 2),
        server: text(call, 3),
        capacity: call.text(4, pg_sys::NUMERICOID),
        draining: call.boolean(5),
    };
    set_bin::set_bin(text(call, 0).as_deref(), call.integer(1), change);
    Datum::null()
});

sql_function!(sbp_drop_layout, |call| {
    remove::drop_layout(&named_layout(call));
    Datum::null()
});

sql_function!(sbp_maintain, |call| {
    let name = text(call, 0);
    Procedure::run(call, |procedure| run::maintain(procedure, name.as_deref()));
    Datum::null()
});

sql_function!(sbp_plan, |call| {
    let record = named_layout(call);
    call.rows(|rows| preview::list_moves(&record, rows))
});

sql_function!(sbp_check, |call| {
    let findings = check::check_layout(&named_layout(call));
    list_findings(call, &findings)
});

sql_function!(sbp_layout_status, |call| call.rows(status::layouts));

sql_function!(sbp_bin_status, |call| call.rows(status::bins));

sql_function!(sbp_run_history, |call| call.rows(status::runs));

/// An argument of type `text`.
fn text(call: &mut Call, position: usize) -> Option<String> {
    call.text(position, pg_sys::TEXTOID)
}

/// The caller's layout that the first argument names.
fn named_layout(call: &mut Call) -> Record {
    Record::named(text(call, 0).as_deref())
}

fn list_findings(call: &mut Call, findings: &[Finding]) -> Datum {
    call.rows(|rows| {
        for Finding { kind, problem } in findings {
            rows.push([Cell::Text(kind), Cell::Text(&problem.summary()), problem.hint.as_deref().into()]);
        }
    })
}
