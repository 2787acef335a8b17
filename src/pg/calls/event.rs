//! A call of an event trigger.

use pgrx::pg_sys;

use super::call::Call;
use crate::pg::ddl::command::Command;

/// The start or the end of a command.
pub struct Event {
    pub is_start: bool,
    pub tag: String,
    /// The same for both, and for no other command that is under way.
    pub id: usize,
    pub command: Command,
}

impl Call {
    /// What has happened, if this is the call of an event trigger.
    pub fn event(&self) -> Option<Event> {
        // SAFETY: the context is cast to the type that its tag names, whose texts are C strings.
        unsafe {
            let context = (*self.info).context;
            let data = pgrx::is_a(context, pg_sys::NodeTag::T_EventTriggerData)
                .then(|| &*context.cast::<pg_sys::EventTriggerData>())?;
            let text = |text| std::ffi::CStr::from_ptr(text).to_string_lossy().into_owned();
            let (is_start, tag) =
                (text(data.event) == "ddl_command_start", text(pg_sys::GetCommandTagName(data.tag)));
            Some(Event { is_start, tag, id: data.parsetree as usize, command: Command::new(data.parsetree) })
        }
    }
}
