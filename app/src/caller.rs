//! Who is asking, on the server.

use leptos::prelude::use_context;
use memdeck_control::{Actor, Control};
use memdeck_model::{
    names::Secret,
    problem::{Problem, ProblemKind},
};

use crate::actions::Failure;

/// A logged-in user, and the control plane to act on as that user.
#[derive(Clone)]
pub struct Caller {
    pub control: Control,
    pub actor: Actor,
    pub login: Secret,
}

impl Caller {
    /// The caller of the running server function. There is no other way to the control plane,
    /// so a function cannot forget to check the login.
    pub(crate) fn current() -> Result<Self, Failure> {
        use_context()
            .ok_or_else(|| Failure(Problem::new(ProblemKind::Unauthenticated, "Log in first.")))
    }
}
