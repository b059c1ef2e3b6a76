//! Tenants: the teams or customers that own buckets.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{patch::present, usage::Usage};

/// A team or customer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Tenant {
    pub name: String,
    /// What its buckets' quotas may add up to. Null is no limit.
    pub quota_mb: Option<u64>,
    /// The sum of its buckets' quotas.
    pub allocated_mb: u64,
    pub buckets: u32,
    pub usage: Usage,
    pub created_at: DateTime<Utc>,
}

/// A tenant to create.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct NewTenant {
    pub name: String,
    pub quota_mb: Option<i64>,
}

/// Changes to a tenant. What is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct TenantChange {
    pub name: Option<String>,
    /// Null lifts the limit.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub quota_mb: Option<Option<i64>>,
}
