//! Errors that say what is wrong and the way out, alone or in a list.

use pgrx::PgSqlErrorCode::{self, ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE};

use crate::pg::Failure;

/// Something that is wrong, and the way out.
pub fn problem(code: PgSqlErrorCode, what: impl Into<String>, hint: impl Into<String>) -> Failure {
    Failure::new(code, what).hint(hint)
}

/// A problem with the state that an object is in.
pub fn not_ready(what: impl Into<String>, hint: impl Into<String>) -> Failure {
    problem(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, what, hint)
}

/// Raises one error that lists all these problems, if there are any.
pub fn refuse(subject: &str, problems: &[Failure]) {
    if !problems.is_empty() {
        listed(subject, problems).raise()
    }
}

/// One error for one or more problems. The first gives it its code and its message. If there are several, its
/// detail has them all, and its hint has each different hint once.
pub fn listed(subject: &str, problems: &[Failure]) -> Failure {
    let first = &problems[0];
    if problems.len() == 1 {
        return first.reworded(format!("{subject}: {}", first.summary()));
    }

    let sentences: Vec<_> = problems.iter().map(as_sentence).collect();
    let mut hints = Vec::new();
    for hint in problems.iter().filter_map(|problem| problem.hint.as_deref()) {
        if !hints.contains(&hint) {
            hints.push(hint);
        }
    }
    first
        .reworded(format!("{subject}: {}, and {} more", first.summary(), problems.len() - 1))
        .detail(sentences.join("\n"))
        .hint(hints.join("\n"))
}

/// The summary of a problem, with a capital letter and a full stop.
fn as_sentence(problem: &Failure) -> String {
    let text = problem.summary();
    let (initial, rest) = text.split_at(text.chars().next().map_or(0, char::len_utf8));
    format!("{}{rest}.", initial.to_uppercase())
}
