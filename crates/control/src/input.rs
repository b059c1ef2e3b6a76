//! Reading what users have typed.

use memdeck_model::problem::{Problem, ProblemKind};

/// An optional field that was left blank counts as not given.
pub(crate) fn given(text: &Option<String>) -> Option<&str> {
    text.as_deref().map(str::trim).filter(|text| !text.is_empty())
}

/// Something that `field` names and that is missing is a fault in the form, not a missing page.
pub(crate) fn blame(field: &'static str) -> impl Fn(Problem) -> Problem {
    move |problem| match problem.kind {
        ProblemKind::NotFound => Problem::invalid(field, problem.message),
        _ => problem,
    }
}
