//! Tells sbp's own commands from its users'.

use crate::pg::Variable;

static IS_OWN: Variable<bool> = Variable::new(false);

/// Runs commands of sbp's own. They see to the key directory and to new partitions themselves, so the event triggers
/// do not.
pub fn as_own_command<T>(work: impl FnOnce() -> T) -> T {
    IS_OWN.with_value(true, work)
}

/// Whether the running command was started within [`as_own_command`].
pub fn is_own_command() -> bool {
    IS_OWN.get()
}
