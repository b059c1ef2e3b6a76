//! Who is acting, and what they may do.

use std::net::IpAddr;

use memdeck_model::{
    names::BucketId,
    people::{Identity, Permission, Role},
    problem::{Problem, ProblemKind},
};
use memdeck_store::{
    Author, ConfigTransaction, Db, Principal, Result, Store, pool::PooledConnection, tenants,
};

/// Whoever a call is made for. Only a checked login or token gives one, or [`Actor::system`].
#[derive(Clone, Debug, PartialEq)]
pub struct Actor {
    pub(super) principal: Principal,
    pub(super) source: Option<IpAddr>,
}

impl Actor {
    pub(super) fn new(principal: Principal) -> Self {
        Self { principal, source: None }
    }

    /// A part of this program, which may do anything and is logged as `name`.
    pub fn system(name: &str) -> Self {
        Self::new(Principal {
            name: name.to_owned(),
            role: Role::Admin,
            tenant_id: None,
            tenant: None,
            user_id: None,
            single_sign_on: false,
            bucket: None,
            routed_bucket: None,
        })
    }

    /// Gives the audit log the address.
    pub fn calling_from(self, source: IpAddr) -> Self {
        Self { source: Some(source.to_canonical()), ..self }
    }

    pub fn name(&self) -> &str {
        &self.principal.name
    }

    pub(crate) fn author(&self) -> Author {
        Author { source: self.source, ..Author::named(self.name()) }
    }

    /// Authorizes, and gives a connection.
    pub(crate) async fn read(&self, store: &Store, to: Permission) -> Result<PooledConnection> {
        self.require(to)?;
        store.connect().await
    }

    /// Authorizes, and begins a change of the configuration.
    pub(crate) async fn change(&self, store: &Store, to: Permission) -> Result<ConfigTransaction> {
        self.require(to)?;
        store.change(self.author()).await
    }

    pub fn role(&self) -> Role {
        self.principal.role
    }

    pub fn identity(&self) -> Identity {
        let Principal { name, role, tenant, single_sign_on, .. } = self.principal.clone();
        Identity { name, role, tenant, single_sign_on }
    }

    /// The one tenant that it sees. None sees all.
    pub(crate) fn tenant(&self) -> Option<&str> {
        self.principal.tenant.as_deref()
    }

    pub(crate) fn tenant_id(&self) -> Option<i64> {
        self.principal.tenant_id
    }

    pub(crate) fn holds_secret_of(&self, bucket: &str) -> bool {
        self.principal.bucket.as_deref() == Some(bucket)
    }

    pub(crate) fn may(&self, permission: Permission) -> bool {
        let Principal { bucket, routed_bucket, role, .. } = &self.principal;
        bucket.is_none() && routed_bucket.is_none() && role.may(permission)
    }

    /// Authorizes a gateway's call that names `buckets`. Gives the bucket of a routing token.
    pub(crate) fn require_serving(
        &self,
        buckets: impl IntoIterator<Item = BucketId>,
    ) -> Result<Option<BucketId>> {
        match self.principal.routed_bucket.map(BucketId) {
            Some(own) if buckets.into_iter().all(|bucket| bucket == own) => Ok(Some(own)),
            _ => self.require(Permission::Serve).map(|()| None),
        }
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
        let message = match self.principal.role {
            _ if self.principal.bucket.is_some() => {
                "A bucket's secret can only flush that bucket.".to_owned()
            }
            _ if self.principal.routed_bucket.is_some() => {
                "A routing token can only serve its own bucket.".to_owned()
            }
            Role::Gateway => "A gateway token can only run a gateway.".to_owned(),
            role => format!("The role {role} may not do this. It takes {needed}."),
        };
        Err(Problem::new(ProblemKind::Forbidden, message))
    }
}

/// The id of the tenant that goes with `role`, which has one if and only if it is a tenant's role.
pub(crate) async fn tenant_for(db: &mut Db, role: Role, name: Option<&str>) -> Result<Option<i64>> {
    let refuse = |message: String| Problem::invalid("tenant", message);
    match name.map(str::trim).filter(|name| !name.is_empty()) {
        None if role.needs_tenant() => Err(refuse(format!("The role {role} needs a tenant."))),
        None => Ok(None),
        Some(_) if !role.needs_tenant() => {
            Err(refuse(format!("The role {role} is not tied to a tenant. Leave the tenant out.")))
        }
        Some(name) => {
            let id: Option<i64> = tenants::id_of(db, name).await?;
            id.map(Some).ok_or_else(|| refuse(format!("There is no tenant named {name}.")))
        }
    }
}
