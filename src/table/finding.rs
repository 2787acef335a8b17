//! A row of `sbp_check` or `sbp_check_table`.

use crate::pg::Failure;

pub struct Finding {
    /// What the problem is about, in a word or two that the user can filter by.
    pub kind: &'static str,
    pub problem: Failure,
}

impl Finding {
    pub fn new(kind: &'static str, problem: Failure) -> Self {
        Self { kind, problem }
    }

    /// A finding of one kind for each of these problems.
    pub fn each(
        kind: &'static str,
        problems: impl IntoIterator<Item = Failure>,
    ) -> impl Iterator<Item = Self> {
        problems.into_iter().map(move |problem| Self { kind, problem })
    }
}
