//! A call of a trigger.

use std::ffi::CStr;

use pgrx::PgSqlErrorCode::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED;
use pgrx::pg_sys::{self, Datum, NodeTag, Oid};
use pgrx::{PgMemoryContexts, PgTupleDesc};

use super::boundary::guard;
use super::nodes::string;
use super::{Call, Failure, Name, Type, Value};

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

/// Which row of a trigger's event.
#[derive(Clone, Copy)]
pub enum Version {
    /// That before an UPDATE or a DELETE.
    Old,
    /// That after an INSERT or an UPDATE.
    New,
}

pub struct Trigger<'a> {
    data: &'a pg_sys::TriggerData,
    function: *mut pg_sys::FmgrInfo,
    buffer: Vec<u8>,
}

impl<'a> Trigger<'a> {
    pub fn new(call: &'a Call) -> Self {
        // SAFETY: the context is cast to the type that its tag names.
        unsafe {
            let context = (*call.info).context;
            if !pgrx::is_a(context, NodeTag::T_TriggerData) {
                Failure::new(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, "function must be fired by a trigger")
                    .raise()
            }
            Self { data: &*context.cast(), function: (*call.info).flinfo, buffer: Vec::new() }
        }
    }

    /// What a trigger returns to let its event go ahead.
    pub fn proceed(&self) -> Datum {
        if self.data.tg_newtuple.is_null() { self.data.tg_trigtuple } else { self.data.tg_newtuple }.into()
    }

    pub fn relation(&self) -> Oid {
        // SAFETY: the relation is open during the call.
        unsafe { (*self.data.tg_relation).rd_id }
    }

    /// The column that an argument names, if the table has it.
    pub fn field(&self, argument: usize) -> Option<Field> {
        // SAFETY: the trigger has `tgnargs` C strings.
        let name = unsafe {
            let trigger = &*self.data.tg_trigger;
            (argument < trigger.tgnargs as usize).then(|| CStr::from_ptr(*trigger.tgargs.add(argument)))?
        };
        self.field_named(&Name::from_server(name.to_bytes()))
    }

    pub fn field_named(&self, name: &Name) -> Option<Field> {
        // SAFETY: the number is that of a user column.
        unsafe {
            let columns = (*self.data.tg_relation).rd_att;
            let number =
                Some(pg_sys::SPI_fnumber(columns, string(&name.bytes))).filter(|&number| number > 0)?;
            let columns = PgTupleDesc::from_pg_unchecked(pg_sys::CreateTupleDescCopy(columns));
            let column = columns.get(number as usize - 1)?;
            Some(Field { number, of: Type::new(column.atttypid, column.attcollation) })
        }
    }

    /// `None` for NULL, and where the event has no such row.
    pub fn get(&mut self, version: Version, field: Field) -> Option<Value<'_>> {
        let row = match (version, self.data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK) {
            (Version::New, pg_sys::TRIGGER_EVENT_UPDATE) => self.data.tg_newtuple,
            (Version::New, pg_sys::TRIGGER_EVENT_DELETE) | (Version::Old, pg_sys::TRIGGER_EVENT_INSERT) => {
                return None;
            }
            _ => self.data.tg_trigtuple,
        };
        let mut is_null = false;
        // SAFETY: the field is of this relation, and the row outlives the call.
        unsafe {
            let datum = pg_sys::SPI_getbinval(
                row.as_mut()?,
                (*self.data.tg_relation).rd_att,
                field.number,
                &mut is_null,
            );
            (!is_null).then(|| field.of.value(datum, &mut self.buffer))
        }
    }

    /// State that lasts for this statement on this relation. One function must always ask for the same `T`.
    pub fn memo<T>(&self, first: impl FnOnce() -> T) -> &'a mut T {
        // SAFETY: `fn_extra` is ours, and lives as long as `fn_mcxt`.
        unsafe {
            if (*self.function).fn_extra.is_null() {
                let outer = pg_sys::MemoryContextSwitchTo((*self.function).fn_mcxt);
                let state = first();
                pg_sys::CurrentMemoryContext = outer;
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
