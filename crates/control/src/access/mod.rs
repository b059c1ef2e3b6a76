//! Who is acting, and what they may do.

mod gateway_tokens;
mod invitations;
mod logins;
mod passwords;
pub(crate) mod secrets;
mod sign_on;
mod throttle;
mod tokens;
mod users;

use std::{net::IpAddr, sync::OnceLock};

pub(crate) use memdeck_model::people::Permission;
use memdeck_model::{
    names::Secret,
    people::{Identity, Role},
    problem::{Problem, ProblemKind},
};
use sqlx::{FromRow, PgConnection};

pub use self::{
    invitations::reset_password,
    logins::LOGIN_LIFETIME,
    sign_on::{Grant, Visitor},
};
use crate::{Result, store::OrProblem};

/// Whoever a call is made for. Only a checked login or token gives one, or [`Actor::system`].
#[derive(Clone, Debug, PartialEq, FromRow)]
pub struct Actor {
    /// None is Memdeck's own workers.
    name: Option<String>,
    #[sqlx(try_from = "String")]
    role: Role,
    tenant_id: Option<i64>,
    tenant: Option<String>,
    #[sqlx(default)]
    user_id: Option<i64>,
    #[sqlx(default)]
    single_sign_on: bool,
    /// Set for the holder of a bucket's secret, who may flush that bucket and do nothing else.
    #[sqlx(default)]
    bucket: Option<String>,
    #[sqlx(skip)]
    source: Option<IpAddr>,
}

impl Actor {
    pub(crate) const WORKER: Self = Self {
        name: None,
        role: Role::Admin,
        tenant_id: None,
        tenant: None,
        user_id: None,
        single_sign_on: false,
        bucket: None,
        source: None,
    };

    /// A part of this program, which may do anything and is logged as `name`.
    pub fn system(name: &str) -> Self {
        Self { name: Some(name.to_owned()), ..Self::WORKER }
    }

    /// Gives the audit log the address.
    pub fn calling_from(self, source: IpAddr) -> Self {
        Self { source: Some(source.to_canonical()), ..self }
    }

    pub fn name(&self) -> &str {
        self.logged_name().unwrap_or("Memdeck")
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn identity(&self) -> Identity {
        Identity {
            name: self.name().to_owned(),
            role: self.role,
            tenant: self.tenant.clone(),
            single_sign_on: self.single_sign_on,
        }
    }

    pub(crate) fn logged_name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub(crate) fn source(&self) -> Option<IpAddr> {
        self.source
    }

    /// The one tenant that it sees. None sees all.
    pub(crate) fn tenant(&self) -> Option<&str> {
        self.tenant.as_deref()
    }

    pub(crate) fn tenant_id(&self) -> Option<i64> {
        self.tenant_id
    }

    pub(crate) fn holds_secret_of(&self, bucket: &str) -> bool {
        self.bucket.as_deref() == Some(bucket)
    }

    pub(crate) fn may(&self, permission: Permission) -> bool {
        self.bucket.is_none() && self.role.may(permission)
    }

    pub(crate) fn require(&self, permission: Permission) -> Result<()> {
        if self.may(permission) {
            return Ok(());
        }
        let needed = match permission {
            Permission::ViewBuckets | Permission::View => "a role that sees all tenants",
            Permission::ManageBuckets | Permission::Manage => "an operator",
            Permission::Administer => "an admin",
            Permission::Serve => "a gateway",
        };
        let message = match self.role {
            _ if self.bucket.is_some() => {
                "A bucket's secret can only flush that bucket.".to_owned()
            }
            Role::Gateway => "A gateway token can only run a gateway.".to_owned(),
            role => format!("The role {role} may not do this. It takes {needed}."),
        };
        Err(Problem::new(ProblemKind::Forbidden, message))
    }
}

/// The id of the tenant that goes with `role`, which has one if and only if it is a tenant's role.
async fn tenant_for(
    db: &mut PgConnection,
    role: Role,
    tenant: Option<&str>,
) -> Result<Option<i64>> {
    let refuse = |message: String| Problem::invalid("tenant", message);
    match tenant.map(str::trim).filter(|name| !name.is_empty()) {
        None if role.needs_tenant() => Err(refuse(format!("The role {role} needs a tenant."))),
        None => Ok(None),
        Some(_) if !role.needs_tenant() => {
            Err(refuse(format!("The role {role} is not tied to a tenant. Leave the tenant out.")))
        }
        Some(name) => {
            let query = sqlx::query_scalar("select id from tenants where name = $1").bind(name);
            let id: Option<i64> = query.fetch_optional(db).await.or_problem()?;
            id.map(Some).ok_or_else(|| refuse(format!("There is no tenant named {name}.")))
        }
    }
}

/// What guards the login form.
#[derive(Default)]
pub(crate) struct Door {
    throttle: throttle::Throttle,
    hasher: passwords::Hasher,
    console_token: OnceLock<Secret>,
    gateway_tokens: gateway_tokens::GatewayTokens,
}
