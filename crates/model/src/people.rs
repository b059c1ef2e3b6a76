//! Users and API tokens.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::names::{Secret, TokenId};

/// The lengths that a password may have, in characters.
pub const PASSWORD_LENGTHS: std::ops::RangeInclusive<usize> = 8..=256;

/// How long an invitation's link works.
pub const INVITATION_DAYS: u32 = 7;

crate::word_enum! {
    /// What a user or token may do.
    Role {
        /// Everything.
        Admin = "admin",
        /// Manages clusters, nodes and buckets.
        Operator = "operator",
        /// Sees what an operator does, and changes nothing.
        Viewer = "viewer",
        /// Manages one tenant's buckets, and sees nothing else.
        TenantAdmin = "tenant-admin",
        /// Sees one tenant's buckets, and nothing else.
        TenantViewer = "tenant-viewer",
        /// What a gateway needs, and nothing else. For tokens only.
        Gateway = "gateway",
    }
}

/// Something that some roles may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    /// See buckets, tenants, applications and events. A tenant's roles see their own.
    ViewBuckets,
    /// Create, change, flush and delete buckets. A tenant's admin does so for their own.
    ManageBuckets,
    /// See clusters, nodes, operations and gateways.
    View,
    /// Change those; and set a bucket's tenant, port, traffic limits and suspension.
    Manage,
    /// Manage tenants, users and tokens, allow overcommit, and read the whole audit log.
    Administer,
    /// Follow snapshots, report counters, and pass on a client's flush.
    Serve,
}

impl Role {
    pub fn may(self, permission: Permission) -> bool {
        use Permission::{Manage, ManageBuckets, Serve, View, ViewBuckets};
        match self {
            Self::Admin => true,
            Self::Operator => matches!(permission, ViewBuckets | ManageBuckets | View | Manage),
            Self::Viewer => matches!(permission, ViewBuckets | View),
            Self::TenantAdmin => matches!(permission, ViewBuckets | ManageBuckets),
            Self::TenantViewer => permission == ViewBuckets,
            Self::Gateway => permission == Serve,
        }
    }

    /// Whether it is tied to one tenant.
    pub fn needs_tenant(self) -> bool {
        matches!(self, Self::TenantAdmin | Self::TenantViewer)
    }
}

/// Who is calling.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Identity {
    pub name: String,
    pub role: Role,
    pub tenant: Option<String>,
    /// Left out unless it is true.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub single_sign_on: bool,
}

crate::word_enum! {
    /// Whether a user can log in.
    UserState {
        /// They have not chosen a password yet.
        Invited = "invited",
        Active = "active",
        Disabled = "disabled",
    }
}

/// Someone who logs in to the console.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct User {
    pub name: String,
    pub role: Role,
    pub tenant: Option<String>,
    pub state: UserState,
    /// Such a user has no password, and their groups at the provider give their role.
    #[serde(default)]
    pub single_sign_on: bool,
    /// How many browsers they are logged in with.
    pub logins: u32,
    pub last_login_at: Option<DateTime<Utc>>,
    pub created_at: DateTime<Utc>,
}

/// A user to invite.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    /// Up to 64 letters, digits and `.`, `_`, `-`, `+` and `@`. It is stored in lower case.
    pub name: String,
    pub role: Role,
    /// For a tenant's roles, and only for those.
    pub tenant: Option<String>,
}

/// Changes to a user. What is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct UserChange {
    pub role: Option<Role>,
    pub tenant: Option<String>,
    /// True also ends their logins and voids their link.
    pub disabled: Option<bool>,
}

/// A one-time link with which a user chooses a password. It is shown this once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Invitation {
    pub name: String,
    /// The link is the console's `/join?code=` and this.
    pub code: Secret,
    pub expires_at: DateTime<Utc>,
}

/// An API token, without its secret.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Token {
    pub id: TokenId,
    pub name: String,
    pub role: Role,
    pub tenant: Option<String>,
    /// Set for a routing token: the one bucket that it serves.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bucket: Option<String>,
    pub expires_at: Option<DateTime<Utc>>,
    pub created_at: DateTime<Utc>,
    /// To the minute.
    pub last_used_at: Option<DateTime<Utc>>,
}

/// An API token to create.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub name: String,
    pub role: Role,
    /// For a tenant's roles, and only for those.
    pub tenant: Option<String>,
    /// With the role `gateway`, makes a routing token for this bucket. Its holder can reach the
    /// nodes, and so must be trusted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bucket: Option<String>,
    /// By default it does not expire.
    pub expires_at: Option<DateTime<Utc>>,
}

/// A new API token. The secret is shown this once, and stored only as a hash.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct IssuedToken {
    pub id: TokenId,
    pub name: String,
    pub token: Secret,
}
