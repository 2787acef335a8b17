//! The functions that define, run and show layouts.

use pgrx::pg_sys::{self, Datum};

use crate::layout::Record;
use crate::manage::define::{self, BinChange};
use crate::manage::{advice, check, convert, preview, revert, status};
use crate::packing::resolve::{Arguments, Given};
use crate::pg::transaction::Procedure;
use crate::pg::{Call, Cell, Failure, sql_function};
use crate::run;

fn text(call: &mut Call, position: usize) -> Option<String> {
    call.text(position, pg_sys::TEXTOID)
}

sql_function!(sbp_convert_table, |call| {
    let options = call.text(2, pg_sys::JSONBOID);
    convert::convert(call.oid(0), text(call, 1).as_deref(), Given::parse(options.as_deref()));
    Datum::null()
});

sql_function!(sbp_check_table, |call| {
    let findings = advice::check(call.oid(0));
    list(call, &findings)
});

sql_function!(sbp_revert_table, |call| {
    revert::revert(call.oid(0));
    Datum::null()
});

fn list(call: &mut Call, problems: &[(&str, Failure)]) -> Datum {
    call.rows(|rows| {
        for (kind, problem) in problems {
            rows.push([Cell::Text(kind), Cell::Text(&problem.summary()), problem.hint.as_deref().into()]);
        }
    })
}

sql_function!(sbp_create_layout, |call| {
    let Some(name) = text(call, 0).filter(|name| !name.is_empty() && call.oid(1).is_some()) else {
        Failure::invalid("a layout needs a name and a parent_table")
            .hint("Pass them as the first two arguments.")
            .raise()
    };
    define::create(&name, Arguments::of(call, 1));
    Datum::null()
});

sql_function!(sbp_alter_layout, |call| {
    let options = Given::parse(call.text(3, pg_sys::JSONBOID).as_deref());
    define::alter(text(call, 0).as_deref(), call.text(1, pg_sys::NUMERICOID), text(call, 2), options);
    Datum::null()
});

sql_function!(sbp_set_bin, |call| {
    let change = BinChange {
        tablespace: text(call, 2),
        server: text(call, 3),
        capacity: call.text(4, pg_sys::NUMERICOID),
        draining: call.boolean(5),
    };
    define::set_bin(text(call, 0).as_deref(), call.integer(1), change);
    Datum::null()
});

sql_function!(sbp_drop_layout, |call| {
    define::remove(&Record::named(text(call, 0).as_deref()));
    Datum::null()
});

sql_function!(sbp_maintain, |call| {
    let name = text(call, 0);
    Procedure::run(call, |procedure| run::maintain(procedure, name.as_deref()));
    Datum::null()
});

sql_function!(sbp_plan, |call| {
    let record = Record::named(text(call, 0).as_deref());
    call.rows(|rows| preview::show(&record, rows))
});

sql_function!(sbp_check, |call| {
    let problems = check::check(&Record::named(text(call, 0).as_deref()));
    list(call, &problems)
});

sql_function!(sbp_layout_status, |call| call.rows(status::layouts));

sql_function!(sbp_bin_status, |call| call.rows(status::bins));

sql_function!(sbp_run_history, |call| call.rows(status::runs));
