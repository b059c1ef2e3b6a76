//! The event log: who changed what, and what happened to nodes.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

crate::word_enum! {
    /// Whether an event means trouble.
    Severity {
        Info = "info",
        Warning = "warning",
        Error = "error",
    }
}

/// One entry of the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Event))]
pub struct AuditEvent {
    pub id: i64,
    pub at: DateTime<Utc>,
    /// A user, a token or a bucket's client. Null for what Memdeck observed or did itself.
    pub actor: Option<String>,
    /// The kind of subject, a dot and what happened: `node.down`, `bucket.flushed`.
    pub kind: String,
    pub severity: Severity,
    pub cluster: Option<String>,
    /// A node's id, or the name of any other subject.
    pub subject: String,
    /// The bucket that is its subject, while that exists. A new bucket of the same name is not it.
    #[serde(default)]
    pub bucket: Option<String>,
    pub message: String,
    /// The address that the actor called from. Only admins see it.
    pub source: Option<String>,
    pub changes: Vec<FieldChange>,
}

/// A value before and after an event. Null is none, as before a creation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct FieldChange {
    pub field: String,
    pub before: Option<String>,
    pub after: Option<String>,
}

/// Which events are wanted. Every given field must match. A name means the cluster, tenant or
/// bucket that has it now, or else all that had it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct EventFilter {
    /// This cluster's events, and those that belong to no cluster.
    pub cluster: Option<String>,
    /// A whole kind, such as `node.down`, or its first part, such as `node`.
    pub kind: Option<String>,
    pub subject: Option<String>,
    /// All that touched this bucket: also changes of its keys, and flushes of its tenant or application.
    pub bucket: Option<String>,
    /// Text in the kind, the message, the actor, the source or the values, in any letter case.
    pub search: Option<String>,
    pub since: Option<DateTime<Utc>>,
    /// Up to this time, but not at it.
    pub until: Option<DateTime<Utc>>,
}
