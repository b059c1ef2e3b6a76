//! Who is acting, and what they may do.

mod passwords;
pub(crate) mod secrets;
mod throttle;
mod tokens;
mod users;

use memdeck_model::{
    people::Role,
    problem::{Problem, ProblemKind},
};

use crate::Result;

pub use users::LOGIN_LIFETIME;

/// Whoever a call is made for. Only a checked login or token gives one, or [`Actor::system`].
#[derive(Clone, Debug)]
pub struct Actor {
    /// None is Memdeck's own workers.
    name: Option<String>,
    role: Role,
}

#[derive(Clone, Copy)]
pub(crate) enum Permission {
    View,
    Manage,
    /// Follow snapshots, report counters, and pass on a client's flush.
    Serve,
}

impl Actor {
    pub(crate) const WORKER: Self = Self { name: None, role: Role::Admin };

    /// A part of this program, which may do anything and is logged as `name`.
    pub fn system(name: &str) -> Self {
        Self { name: Some(name.to_owned()), role: Role::Admin }
    }

    pub fn name(&self) -> &str {
        self.logged_name().unwrap_or("Memdeck")
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub(crate) fn logged_name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub(crate) fn require(&self, permission: Permission) -> Result<()> {
        match (self.role, permission) {
            (Role::Admin, _) | (Role::Gateway, Permission::Serve) => Ok(()),
            (Role::Gateway, Permission::View | Permission::Manage) => Err(Problem::new(
                ProblemKind::Forbidden,
                "A gateway token can only run a gateway. Use an admin token.",
            )),
        }
    }
}

/// What guards the login form.
#[derive(Default)]
pub(crate) struct Door {
    throttle: throttle::Throttle,
    hasher: passwords::Hasher,
}
