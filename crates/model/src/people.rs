//! Users and API tokens.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::names::{Secret, TokenId};

/// The lengths that a password may have, in characters.
pub const PASSWORD_LENGTHS: std::ops::RangeInclusive<usize> = 8..=256;

crate::word_enum! {
    /// What a user or token may do.
    Role {
        /// Everything.
        Admin = "admin",
        /// What a gateway needs, and nothing else.
        Gateway = "gateway",
    }
}

/// An API token, without its secret.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Token {
    pub id: TokenId,
    pub name: String,
    pub role: Role,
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
}

/// A new API token. The secret is shown this once, and stored only as a hash.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct IssuedToken {
    pub id: TokenId,
    pub name: String,
    pub token: Secret,
}
