//! The pieces of work that a run could not do. It goes on with the rest, and reports these at its end.

use super::step::Step;
use crate::pg::Failure;

/// A piece of work that another session's lock holds up.
pub struct Blocked {
    pub step: Step,
    /// What is left undone, in the words of the run's last message.
    pub description: String,
}

#[derive(Default)]
pub struct Setbacks {
    /// The pieces that other sessions' locks have held up for good.
    pub blocked: Vec<Blocked>,
    /// The errors of pieces that do no harm by staying undone. They become warnings.
    pub harmless: Vec<Failure>,
    /// The first of the errors that fail the run at its end.
    first_failure: Option<Failure>,
    further_failures: u64,
}

impl Setbacks {
    pub fn add_blocked(&mut self, step: Step, description: String) {
        self.blocked.push(Blocked { step, description });
    }

    /// Notes an error that is to fail the run, once the rest of the work is done.
    pub fn fail_at_end(&mut self, cause: Failure) {
        if self.has_failures() {
            self.further_failures += 1;
        } else {
            self.first_failure = Some(cause);
        }
    }

    pub fn has_failures(&self) -> bool {
        self.first_failure.is_some()
    }

    /// One error that stands for all those that fail the run.
    pub fn failure(&self) -> Option<Failure> {
        let first = self.first_failure.as_ref()?;
        Some(match self.further_failures {
            0 => first.clone(),
            more => first.reworded(format!("{}, and {more} more", first.summary())),
        })
    }
}
