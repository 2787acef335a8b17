//! A call of a trigger.

use std::ffi::CStr;

use pgrx::PgSqlErrorCode::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED;
use pgrx::pg_sys::{self, Datum, NodeTag, Oid};

use super::call::Call;
use crate::pg::catalog::objects;
use crate::pg::runtime::boundary::guard;
use crate::pg::runtime::failure::Failure;
use crate::pg::values::fields::Field;
use crate::pg::values::name::Name;
use crate::pg::values::types::{Type, Value};

// Declared again so that its errors reach `guard` whole.
unsafe extern "C-unwind" {
    fn OidFunctionCall3Coll(
        function: Oid,
        collation: Oid,
        first: Datum,
        second: Datum,
        third: Datum,
    ) -> Datum;
}

/// One of the two rows of a trigger's event.
#[derive(Clone, Copy)]
pub enum Version {
    /// The row before an UPDATE or a DELETE.
    Old,
    /// The row after an INSERT or an UPDATE.
    New,
}

/// The event that a trigger function is called for.
pub struct Trigger<'a> {
    data: &'a pg_sys::TriggerData,
    call: &'a Call,
    /// The memory of the value that [`Self::get`] read last.
    buffer: Vec<u8>,
}

impl<'a> Trigger<'a> {
    /// Raises an error unless a trigger made the call.
    pub fn new(call: &'a Call) -> Self {
        // SAFETY: the context is cast to the type that its tag names.
        unsafe {
            let context = (*call.info).context;
            if !pgrx::is_a(context, NodeTag::T_TriggerData) {
                Failure::new(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, "function must be fired by a trigger")
                    .raise()
            }
            Self { data: &*context.cast(), call, buffer: Vec::new() }
        }
    }

    /// What a trigger returns to let its event go ahead.
    pub fn proceed(&self) -> Datum {
        let row =
            if self.data.tg_newtuple.is_null() { self.data.tg_trigtuple } else { self.data.tg_newtuple };
        row.into()
    }

    pub fn relation(&self) -> Oid {
        // SAFETY: the relation is open during the call.
        unsafe { (*self.data.tg_relation).rd_id }
    }

    /// The column that an argument names, if the table has it.
    pub fn field(&self, argument: usize) -> Option<Field> {
        // SAFETY: the trigger's description lasts for the call.
        let trigger = unsafe { &*self.data.tg_trigger };
        if argument >= trigger.tgnargs as usize {
            return None;
        }
        // SAFETY: the trigger has `tgnargs` C strings.
        let name = unsafe { CStr::from_ptr(*trigger.tgargs.add(argument)) };
        self.field_named(&Name::from_server(name.to_bytes()))
    }

    pub fn field_named(&self, name: &Name) -> Option<Field> {
        Field::find(self.relation(), name)
    }

    pub fn is_truncate(&self) -> bool {
        self.data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK == pg_sys::TRIGGER_EVENT_TRUNCATE
    }

    pub fn is_insert(&self) -> bool {
        self.data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK == pg_sys::TRIGGER_EVENT_INSERT
    }

    pub fn is_for_row(&self) -> bool {
        self.data.tg_event & pg_sys::TRIGGER_EVENT_ROW != 0
    }

    /// Whether the event is AFTER DELETE on a plain table.
    pub(in crate::pg) fn is_after_delete(&self) -> bool {
        let kind = pg_sys::TRIGGER_EVENT_OPMASK | pg_sys::TRIGGER_EVENT_TIMINGMASK;
        self.data.tg_event & kind == pg_sys::TRIGGER_EVENT_DELETE | pg_sys::TRIGGER_EVENT_AFTER
            && objects::kind_of(self.relation()) == b'r'
    }

    /// The tuple of OLD or NEW, or null if the event has no such row.
    pub(in crate::pg) fn tuple(&self, version: Version) -> pg_sys::HeapTuple {
        match (version, self.data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK) {
            (Version::New, pg_sys::TRIGGER_EVENT_UPDATE) => self.data.tg_newtuple,
            (Version::New, pg_sys::TRIGGER_EVENT_DELETE) | (Version::Old, pg_sys::TRIGGER_EVENT_INSERT) => {
                std::ptr::null_mut()
            }
            _ => self.data.tg_trigtuple,
        }
    }

    /// A column of OLD or NEW. `None` for NULL, and if the event has no such row.
    pub fn get(&mut self, version: Version, field: Field) -> Option<Value<'_>> {
        let mut is_null = false;
        // SAFETY: the field is of this relation, and the row outlives the call.
        unsafe {
            let row = self.tuple(version).as_mut()?;
            let columns = (*self.data.tg_relation).rd_att;
            field.require_in(columns);
            let datum = pg_sys::SPI_getbinval(row, columns, field.number, &mut is_null);
            if is_null { None } else { Some(field.of.value(datum, &mut self.buffer)) }
        }
    }

    /// State that lasts for this statement on this relation, as [`Call::memo`].
    pub fn memo<T>(&self, first: impl FnOnce() -> T) -> &'a mut T {
        self.call.memo(first)
    }
}

/// Calls `signature`, a function of three integers or OIDs that returns void. This skips the EXECUTE
/// privilege, which lets a trigger call what its users may not.
pub fn call_privileged(signature: &CStr, arguments: [i64; 3]) {
    let function = Oid::from(Type::input(pg_sys::REGPROCEDUREOID, signature).value() as u32);
    let [first, second, third] = arguments.map(Datum::from);
    // SAFETY: all three arguments are passed by value.
    unsafe { guard(|| OidFunctionCall3Coll(function, pg_sys::DEFAULT_COLLATION_OID, first, second, third)) };
}
