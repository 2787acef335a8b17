//! Errors that say what is wrong and the way out, alone or in a list.

use pgrx::PgSqlErrorCode::{self, *};

use crate::pg::Failure;

/// Something that is wrong, and the way out.
pub fn problem(code: PgSqlErrorCode, what: impl Into<String>, hint: impl Into<String>) -> Failure {
    Failure::new(code, what).hint(hint)
}

pub fn not_ready(what: impl Into<String>, hint: impl Into<String>) -> Failure {
    problem(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, what, hint)
}

/// Raises one error that lists all these problems, if there are any.
pub fn refuse(subject: &str, problems: &[Failure]) {
    if !problems.is_empty() {
        listed(subject, problems).raise()
    }
}

pub fn listed(subject: &str, problems: &[Failure]) -> Failure {
    let (first, mut hints) = (&problems[0], Vec::new());
    for hint in problems.iter().filter_map(|problem| problem.hint.as_deref()) {
        hints.extend((!hints.contains(&hint)).then_some(hint));
    }
    if problems.len() == 1 {
        return first.reworded(format!("{subject}: {}", first.summary()));
    }
    let sentence = |problem: &Failure| {
        let text = problem.summary();
        let (initial, rest) = text.split_at(text.chars().next().map_or(0, char::len_utf8));
        format!("{}{rest}.", initial.to_uppercase())
    };
    first
        .reworded(format!("{subject}: {}, and {} more", first.summary(), problems.len() - 1))
        .detail(problems.iter().map(sentence).collect::<Vec<_>>().join("\n"))
        .hint(hints.join("\n"))
}
