//! The control servers that share one database.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::system::Disk;

/// A run of `memdeck serve`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Console))]
pub struct ControlServer {
    /// The id of the gateway inside it.
    pub gateway: String,
    pub host: String,
    /// Where the other control servers reach it.
    pub address: String,
    pub version: String,
    /// Whether it runs the workers, and answers for the others.
    pub leads: bool,
    /// Whether it has called on Postgres in the last four seconds.
    pub present: bool,
    pub last_seen_at: DateTime<Utc>,
    /// The disk of its data folder. Null until it is measured.
    #[serde(default)]
    pub disk: Option<Disk>,
}

const FIRST_GATEWAY: &str = "embedded";

/// The id of the gateway inside the control server with this number.
pub fn embedded_id(server: i32) -> String {
    match server {
        1 => FIRST_GATEWAY.to_owned(),
        number => format!("{FIRST_GATEWAY}-{number}"),
    }
}

/// Whether `id` is that of a gateway inside `memdeck serve`.
pub fn is_embedded(id: &str) -> bool {
    id.strip_prefix(FIRST_GATEWAY).is_some_and(|rest| {
        rest.is_empty() || rest.strip_prefix('-').is_some_and(|rest| rest.parse::<u32>().is_ok())
    })
}
