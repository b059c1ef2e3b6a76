//! Applications: the buckets that share a label, across tenants.

use serde::{Deserialize, Serialize};

use crate::{buckets::Activity, usage::Usage};

/// The most tenants that an [`Application`] names.
pub const MAX_NAMED_TENANTS: usize = 20;

/// An application, with the totals of its buckets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Application {
    pub name: String,
    /// The first 20, by name.
    pub tenants: Vec<String>,
    pub tenant_count: u32,
    pub buckets: u32,
    pub quota_mb: u64,
    pub usage: Usage,
    /// Its traffic in the last ten seconds. Null if no gateway reported in that time.
    pub activity: Option<Activity>,
}
