//! Alerts, the rules that raise them, and the channels that deliver them.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::{events::Severity, names::Secret};

/// In a `User-Agent`, tells a program that reads the kinds that came with hosts.
pub const KNOWS_HOSTS: &str = "(hosts)";
/// The longest that a rule may wait before it fires: a day.
pub const MAX_FOR_SECONDS: u32 = 24 * 3600;
/// The longest silence: 30 days.
pub const MAX_SILENCE_SECONDS: u32 = 30 * 24 * 3600;

crate::word_enum! {
    /// What a rule watches. Each kind but `threshold` has one rule, which is built in.
    RuleKind {
        NodeDown = "node-down",
        NodeConnectionLimit = "node-connection-limit",
        NodeRestarted = "node-restarted",
        NodeJoined = "node-joined",
        NodeLeft = "node-left",
        BucketCreated = "bucket-created",
        BucketDeleted = "bucket-deleted",
        LoginsFailed = "logins-failed",
        GatewayOutOfContact = "gateway-out-of-contact",
        CopiesMissing = "copies-missing",
        OperationFailed = "operation-failed",
        KeysLost = "keys-lost",
        PostgresDown = "postgres-down",
        ConsoleLost = "console-lost",
        WorkerStalled = "worker-stalled",
        DiskLow = "disk-low",
        DiskFull = "disk-full",
        NodeCrashing = "node-crashing",
        AgentOutOfContact = "agent-out-of-contact",
        HostSwapping = "host-swapping",
        HostOvercommitted = "host-overcommitted",
        HostLinkFull = "host-link-full",
        Threshold = "threshold",
    }
}

impl RuleKind {
    /// Whether it watches a state, which lasts and ends, and not something that happens at a moment.
    pub fn lasts(self) -> bool {
        matches!(
            self,
            Self::NodeDown
                | Self::NodeConnectionLimit
                | Self::GatewayOutOfContact
                | Self::CopiesMissing
                | Self::NodeCrashing
                | Self::AgentOutOfContact
                | Self::HostSwapping
                | Self::HostOvercommitted
                | Self::HostLinkFull
                | Self::Threshold
        ) || self.is_about_memdeck()
    }

    /// Whether it watches Memdeck itself, and so is sent from memory.
    pub fn is_about_memdeck(self) -> bool {
        use RuleKind::{ConsoleLost, DiskFull, DiskLow, PostgresDown, WorkerStalled};
        matches!(self, PostgresDown | ConsoleLost | WorkerStalled | DiskLow | DiskFull)
    }
}

crate::word_enum! {
    /// A figure that a rule can compare.
    RuleMetric {
        /// From 0 to 1.
        HitRatio = "hit-ratio",
        /// A second.
        Evictions = "evictions",
        /// The part of the quota or the memory limit that is used, from 0 to 1.
        Memory = "memory",
        /// At p99, in milliseconds.
        Latency = "latency",
        /// A second.
        Errors = "errors",
    }
}

impl RuleMetric {
    pub fn is_ratio(self) -> bool {
        matches!(self, Self::HitRatio | Self::Memory)
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::HitRatio => "hit ratio",
            Self::Evictions => "eviction rate",
            Self::Memory => "memory use",
            Self::Latency => "p99 latency",
            Self::Errors => "error rate",
        }
    }

    /// `value` with its unit.
    pub fn show(self, value: f64) -> String {
        let (value, unit) = match self {
            Self::HitRatio | Self::Memory => (value * 100.0, "%"),
            Self::Evictions | Self::Errors => (value, " a second"),
            Self::Latency => (value, " ms"),
        };
        format!("{}{unit}", (value * 100.0).round() / 100.0)
    }
}

crate::word_enum! {
    /// What an alert is about. A threshold is on a node, a bucket or a cluster.
    SubjectKind {
        Node = "node",
        Bucket = "bucket",
        Cluster = "cluster",
        Gateway = "gateway",
        Operation = "operation",
        Console = "console",
        Worker = "worker",
        Host = "host",
    }
}

crate::word_enum! {
    /// The side of a threshold that means trouble.
    Comparison {
        Above = "above",
        Below = "below",
    }
}

/// What a rule of your own compares.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Threshold {
    pub scope: SubjectKind,
    /// The name of one node, bucket or cluster. By default each is watched. The rule stays with
    /// that one through a rename, and does not pass to a later one of the same name.
    pub subject: Option<String>,
    pub metric: RuleMetric,
    pub comparison: Comparison,
    pub value: f64,
}

/// When to raise an alert.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct AlertRule {
    pub id: i64,
    pub kind: RuleKind,
    pub name: String,
    pub enabled: bool,
    pub severity: Severity,
    /// How long the trouble must last before the alert fires.
    pub for_seconds: u32,
    /// Null for a built-in rule.
    pub threshold: Option<Threshold>,
    /// Its one subject no longer exists, so it watches nothing until its threshold is given again.
    #[serde(default)]
    pub subject_gone: bool,
    /// For the control server: the ids that the threshold's `subject` stands for.
    #[serde(skip)]
    pub subject_ids: Option<Vec<i64>>,
}

/// A threshold rule to create, with `name` and `threshold`, or what to change in any rule.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct RuleChange {
    pub name: Option<String>,
    /// At first true.
    pub enabled: Option<bool>,
    /// At first `warning`.
    pub severity: Option<Severity>,
    /// At first 300.
    pub for_seconds: Option<i64>,
    pub threshold: Option<Threshold>,
}

/// One firing of a rule.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Alert {
    pub id: i64,
    pub kind: RuleKind,
    /// Its rule's name. This, the severity and the message follow the present while it fires.
    pub rule: String,
    pub severity: Severity,
    pub subject_kind: SubjectKind,
    /// The name of a bucket or a cluster, or the id of anything else.
    pub subject: String,
    pub cluster: Option<String>,
    pub message: String,
    pub fired_at: DateTime<Utc>,
    /// Null while it fires.
    pub resolved_at: Option<DateTime<Utc>>,
    /// How it ended.
    pub resolution: Option<String>,
    pub acknowledged_by: Option<String>,
    /// Until then nothing is sent about this rule and subject.
    pub silenced_until: Option<DateTime<Utc>>,
    /// Its node, host, bucket or cluster no longer exists, though another may have that name.
    #[serde(default)]
    pub subject_gone: bool,
    /// Why it still fires, while its trouble is not seen.
    pub note: Option<String>,
    /// Since when it has fired with no data to judge by.
    pub no_data_since: Option<DateTime<Utc>>,
    /// Whether it ended with a measured recovery. Null while it fires, and for one about a moment.
    pub recovered: Option<bool>,
    /// For one about a low hit ratio: why that fell, as it was told when the alert began to fire.
    pub explanation: Option<String>,
    /// The stretch of time that `explanation` is of.
    pub explained_from: Option<DateTime<Utc>>,
    pub explained_to: Option<DateTime<Utc>>,
}

/// Until it ends, nothing is sent about one rule and one subject.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Silence {
    pub id: i64,
    pub rule_id: i64,
    pub rule: String,
    pub subject_kind: SubjectKind,
    /// As in an alert.
    pub subject: String,
    pub subject_name: String,
    pub until: DateTime<Utc>,
    pub silenced_by: Option<String>,
}

/// Which silences are wanted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct SilenceFilter {
    pub subject_kind: Option<SubjectKind>,
    /// The name of a bucket or a cluster, or the id of anything else.
    pub subject: Option<String>,
}

/// Which alerts are wanted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct AlertFilter {
    /// Only those that fire, or only those that are resolved.
    pub firing: Option<bool>,
}

crate::word_enum! {
    /// How a channel delivers.
    ChannelKind {
        Email = "email",
        /// Signed JSON.
        Webhook = "webhook",
        /// A webhook in the form that Slack and Mattermost take.
        Slack = "slack",
    }
}

crate::word_enum! {
    /// How the connection to a mail server is protected.
    MailSecurity {
        /// It begins plain, and must change to TLS. By default on port 587.
        StartTls = "starttls",
        /// By default on port 465.
        Tls = "tls",
        /// For a relay nearby, with no login. By default on port 25.
        None = "none",
    }
}

/// A mail server, and the addresses to use.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct MailSettings {
    pub host: String,
    pub port: Option<i64>,
    pub security: MailSecurity,
    pub username: Option<String>,
    pub from: String,
    /// Up to 50.
    pub to: Vec<String>,
    /// The name to greet the server with. By default the control server's host name.
    // Left out when it is not set, as older programs refuse a field that they do not know.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hello_name: Option<String>,
}

/// Where alerts are sent. It holds no secret.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Channel {
    pub id: i64,
    pub name: String,
    pub kind: ChannelKind,
    pub enabled: bool,
    /// It gets the alerts of this severity and worse.
    pub min_severity: Severity,
    /// The recipients, or a webhook's host. The rest of a URL is often a secret, and is not shown.
    pub target: String,
    pub mail: Option<MailSettings>,
    pub tls_ca: Option<String>,
    /// Messages that have yet to be delivered.
    pub pending: u64,
    pub last_delivered_at: Option<DateTime<Utc>>,
    /// Why the last attempt failed, or which recipients it did not reach.
    pub problem: Option<String>,
}

/// A channel to create, with `name`, `kind` and `mail` or `url`, or what to change in one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct ChannelChange {
    pub name: Option<String>,
    /// It cannot be changed.
    pub kind: Option<ChannelKind>,
    /// At first true.
    pub enabled: Option<bool>,
    /// At first `info`, which is every alert.
    pub min_severity: Option<Severity>,
    pub mail: Option<MailSettings>,
    /// For the mail server. Give it again when the server, the user name or `tls_ca` changes.
    pub password: Option<Secret>,
    pub url: Option<Secret>,
    /// Signs a webhook. By default one is made.
    pub secret: Option<Secret>,
    /// PEM certificates to trust in place of the system's. Empty is none.
    pub tls_ca: Option<String>,
}

/// A new channel.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct CreatedChannel {
    #[serde(flatten)]
    pub channel: Channel,
    /// What a webhook is signed with. It is not shown again.
    pub secret: Option<Secret>,
}

crate::word_enum! {
    /// How far a message has come.
    DeliveryState {
        Pending = "pending",
        Delivered = "delivered",
        /// It was given up.
        Failed = "failed",
    }
}

/// A message in the outbox.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Delivery {
    pub id: i64,
    pub channel: String,
    pub title: String,
    pub state: DeliveryState,
    pub attempts: u32,
    pub created_at: DateTime<Utc>,
    /// When it was delivered or given up, or is tried next.
    pub at: DateTime<Utc>,
    /// Why the last attempt failed, or which recipients it did not reach.
    pub problem: Option<String>,
}
