//! Buckets: isolated key spaces, one for each application.

use std::net::IpAddr;

use chrono::{DateTime, Utc};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{
    adoption::{Adoption, AdoptionState, NewAdoption},
    copies::Copies,
    limits::{BucketMode, LimitChanges, Limits},
    names::{BucketId, OperationId, Secret},
    patch::present,
    problem::Problem,
    sharing::Loan,
    usage::Usage,
};

/// The largest quota of a bucket or tenant: a pebibyte.
pub const MAX_QUOTA_MB: u64 = 1 << 30;
/// The most networks that a bucket's port can be limited to.
pub const MAX_NETWORKS: usize = 64;
/// The longest that a rotated secret can stay valid: 30 days.
pub const MAX_GRACE_SECONDS: u32 = 30 * 24 * 3600;

/// An isolated key space in one cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Bucket {
    pub id: BucketId,
    /// Also the login name on the shared port.
    pub name: String,
    pub tenant: String,
    pub cluster: String,
    pub application: String,
    pub quota_mb: u64,
    pub copies: Copies,
    pub limits: Limits,
    pub mode: BucketMode,
    pub usage: Usage,
    /// Zeros unless its cluster shares memory.
    #[serde(default)]
    pub loan: Loan,
    /// Its own port on every gateway, which needs no login.
    pub port: Option<u16>,
    /// The networks that may use `port`. Empty admits all.
    pub networks: Vec<String>,
    /// Whether clients of the shared port that do not log in get this bucket.
    pub anonymous: bool,
    /// Whether its clients can follow its changes.
    #[serde(default)]
    pub notifications: bool,
    /// Whether concurrent gets of one key share a trip to its node.
    #[serde(default)]
    pub coalesce_gets: bool,
    /// Whether it is protected from deletion.
    #[serde(default)]
    pub protected: bool,
    /// Until when the secret from before the last rotation still logs in.
    pub old_secret_expires_at: Option<DateTime<Utc>>,
    /// Its traffic in the last ten seconds. Null if no gateway reported in that time.
    pub activity: Option<Activity>,
    /// Null unless it is adopting keys from other servers.
    #[serde(default)]
    pub adoption: Option<Adoption>,
    /// The running operation that moves, copies or fills it. `cluster` and `copies` are already
    /// those that a move ends with.
    #[serde(default)]
    pub operation_id: Option<OperationId>,
    pub created_at: DateTime<Utc>,
}

impl Bucket {
    /// Whether its adopted keys are read from old servers, where `usage` does not count them.
    pub fn is_on_old_servers(&self) -> bool {
        self.adoption.as_ref().is_some_and(|adoption| adoption.state != AdoptionState::TakenOver)
    }
}

/// Recent traffic.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Activity {
    pub ops_per_second: f64,
    /// From 0 to 1. Null without gets.
    pub hit_ratio: Option<f64>,
}

/// Which buckets are wanted. Every given field must match.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct BucketFilter {
    pub cluster: Option<String>,
    pub tenant: Option<String>,
    pub application: Option<String>,
    /// Text in the name, the tenant or the application, in any letter case.
    pub search: Option<String>,
}

/// A bucket to create.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct NewBucket {
    pub name: String,
    pub quota_mb: i64,
    /// By default `default`.
    pub tenant: Option<String>,
    /// By default `default`.
    pub cluster: Option<String>,
    /// By default the bucket's name.
    pub application: Option<String>,
    pub port: Option<i64>,
    /// Addresses or CIDR blocks.
    pub networks: Option<Vec<String>>,
    /// By default 1.
    pub copies: Option<Copies>,
    pub limits: Option<Limits>,
    pub mode: Option<BucketMode>,
    pub anonymous: Option<bool>,
    /// By default off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub notifications: Option<bool>,
    /// Whether concurrent gets of one key share a trip to its node. By default not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub coalesce_gets: Option<bool>,
    /// Whether it is protected from deletion. By default not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protected: Option<bool>,
    /// Has it share the keys that clients keep on these servers. Only an admin may.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub adopt: Option<NewAdoption>,
    /// A bucket whose keys it starts with. It serves once they have been copied.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copy_from: Option<String>,
}

/// Changes to a bucket. What is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct BucketChange {
    pub quota_mb: Option<i64>,
    /// The bucket keeps its secret and its keys, unless `rotate_secret` and `flush` say otherwise.
    pub tenant: Option<String>,
    /// With a new `tenant`: ends the old secret in the same step. The answer has the new one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rotate_secret: Option<bool>,
    /// With a new `tenant`, `cluster` or `copies`: empties the bucket in the same step.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub flush: Option<bool>,
    pub application: Option<String>,
    /// Null closes the port.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub port: Option<Option<i64>>,
    pub networks: Option<Vec<String>>,
    /// An operation moves the keys. Together with a new `tenant`, or where a node or a gateway is
    /// too old for that, the bucket is flushed instead.
    pub copies: Option<Copies>,
    /// An operation moves the keys there. The bucket keeps its port and its secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<String>,
    /// Replaces all of them.
    pub limits: Option<Limits>,
    /// Changes some of them, and keeps the others.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limit_changes: Option<LimitChanges>,
    /// Whether it is protected from deletion.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protected: Option<bool>,
    pub mode: Option<BucketMode>,
    /// True takes the role from any other bucket.
    pub anonymous: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub notifications: Option<bool>,
    /// Whether concurrent gets of one key share a trip to its node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub coalesce_gets: Option<bool>,
}

/// How to replace a bucket's secret.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    /// How long the old secret stays valid. By default it ends at once, and its connections close.
    pub grace_seconds: Option<i64>,
}

/// A bucket's login. The secret is shown this once, and stored only as a hash.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct BucketLogin {
    pub name: String,
    pub secret: Secret,
    /// After `copy_from`, the operation that fills the bucket.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub operation_id: Option<OperationId>,
    #[serde(flatten)]
    pub applied: crate::gateways::Applied,
}

/// A bucket after a change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ChangedBucket {
    #[serde(flatten)]
    pub bucket: Bucket,
    /// After `rotate_secret`, the new one. It is shown this once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<Secret>,
    #[serde(flatten)]
    pub applied: crate::gateways::Applied,
}

/// Reads addresses and CIDR blocks into their canonical spelling.
pub fn parse_networks(typed: &[String]) -> Result<Vec<String>, Problem> {
    let invalid = |message: String| Problem::invalid("networks", message);
    if typed.len() > MAX_NETWORKS {
        return Err(invalid(format!("Give at most {MAX_NETWORKS} networks.")));
    }
    let parse = |text: &str| {
        let network = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        let fault = |_| format!("{text} is not a network. Write one as 10.0.0.0/8.");
        Ok(network.map_err(fault).map_err(invalid)?.trunc().to_string())
    };
    typed.iter().map(|text| text.trim()).filter(|text| !text.is_empty()).map(parse).collect()
}
