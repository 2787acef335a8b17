//! A call of an event trigger.

use std::ffi::CStr;

use pgrx::pg_sys::{self, NodeTag};

use super::call::Call;
use crate::pg::ddl::command::Command;
use crate::pg::values::nodes::cast;

/// The start or the end of a command.
pub struct Event {
    pub is_start: bool,
    /// The command's tag, such as `ALTER TABLE`.
    pub tag: String,
    /// A number that the start and the end of a command share, and that no other running command has.
    pub id: usize,
    pub command: Command,
}

impl Call {
    /// What has happened, if this is the call of an event trigger.
    pub fn event(&self) -> Option<Event> {
        // SAFETY: the context is cast to the type that its tag names, whose texts are C strings.
        unsafe {
            let data = cast::<pg_sys::EventTriggerData>((*self.info).context, NodeTag::T_EventTriggerData)?;
            Some(Event {
                is_start: CStr::from_ptr(data.event) == c"ddl_command_start",
                tag: CStr::from_ptr(pg_sys::GetCommandTagName(data.tag)).to_string_lossy().into_owned(),
                id: data.parsetree as usize,
                command: Command::new(data.parsetree),
            })
        }
    }
}
