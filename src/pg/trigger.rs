//! A call of a row trigger.

use std::ffi::CStr;

use pgrx::PgSqlErrorCode::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED;
use pgrx::pg_sys::{self, Datum, NodeTag, Oid};
use pgrx::{PgMemoryContexts, PgTupleDesc};

use super::boundary::guard;
use super::{Call, Failure, Type, Value};

// Declared again so that its errors reach `guard` whole.
unsafe extern "C-unwind" {
    fn OidFunctionCall3Coll(function: Oid, collation: Oid, a: Datum, b: Datum, c: Datum) -> Datum;
}

/// A column that one of the trigger's arguments names.
#[derive(Clone, Copy)]
pub struct Field {
    number: i32,
    pub of: Type,
}

/// An AFTER INSERT or AFTER UPDATE row trigger.
pub struct Trigger<'a> {
    data: &'a pg_sys::TriggerData,
    function: *mut pg_sys::FmgrInfo,
    buffer: Vec<u8>,
}

impl<'a> Trigger<'a> {
    pub fn new(call: &'a Call) -> Self {
        // SAFETY: the context is cast to the type that its tag names.
        let data = unsafe {
            let context = (*call.info).context;
            pgrx::is_a(context, NodeTag::T_TriggerData).then(|| &*context.cast::<pg_sys::TriggerData>())
        };
        let after_row = |event| {
            event & pg_sys::TRIGGER_EVENT_ROW != 0
                && event & pg_sys::TRIGGER_EVENT_TIMINGMASK == pg_sys::TRIGGER_EVENT_AFTER
        };
        let Some(data) = data.filter(|data| after_row(data.tg_event)) else {
            Failure::new(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, "function must be fired AFTER each row")
                .raise()
        };
        Self { data, function: unsafe { (*call.info).flinfo }, buffer: Vec::new() }
    }

    pub fn relation(&self) -> Oid {
        // SAFETY: the relation is open during the call.
        unsafe { (*self.data.tg_relation).rd_id }
    }

    /// The column that an argument names, if the table has it.
    pub fn field(&self, argument: usize) -> Option<Field> {
        // SAFETY: the trigger has `tgnargs` C strings, and the number is that of a user column.
        unsafe {
            let (trigger, columns) = (&*self.data.tg_trigger, (*self.data.tg_relation).rd_att);
            let name = (argument < trigger.tgnargs as usize).then(|| *trigger.tgargs.add(argument))?;
            let number = Some(pg_sys::SPI_fnumber(columns, name)).filter(|&number| number > 0)?;
            let columns = PgTupleDesc::from_pg_unchecked(pg_sys::CreateTupleDescCopy(columns));
            let column = columns.get(number as usize - 1)?;
            Some(Field { number, of: Type::new(column.atttypid, column.attcollation) })
        }
    }

    /// A field of the new row.
    pub fn get(&mut self, field: Field) -> Option<Value<'_>> {
        let (row, mut is_null) = (
            if self.data.tg_newtuple.is_null() { self.data.tg_trigtuple } else { self.data.tg_newtuple },
            false,
        );
        // SAFETY: the field is of this relation, and the row outlives the call.
        unsafe {
            let datum =
                pg_sys::SPI_getbinval(row, (*self.data.tg_relation).rd_att, field.number, &mut is_null);
            (!is_null).then(|| field.of.value(datum, &mut self.buffer))
        }
    }

    /// State that lasts for this statement on this relation. One function must always ask for the same `T`.
    pub fn memo<T>(&self, first: impl FnOnce() -> T) -> &'a mut T {
        // SAFETY: `fn_extra` is ours, and lives as long as `fn_mcxt`.
        unsafe {
            if (*self.function).fn_extra.is_null() {
                let state = first();
                (*self.function).fn_extra =
                    PgMemoryContexts::For((*self.function).fn_mcxt).leak_and_drop_on_delete(state).cast();
            }
            &mut *(*self.function).fn_extra.cast()
        }
    }
}

/// Calls `signature`, a function of three integers or OIDs that returns void. This skips the EXECUTE
/// privilege, which lets a trigger call what its users may not.
pub fn call_privileged(signature: &CStr, arguments: [i64; 3]) {
    let function = Oid::from(Type::input(pg_sys::REGPROCEDUREOID, signature).value() as u32);
    let [a, b, c] = arguments.map(Datum::from);
    // SAFETY: all three arguments are passed by value.
    unsafe { guard(|| OidFunctionCall3Coll(function, pg_sys::DEFAULT_COLLATION_OID, a, b, c)) };
}
