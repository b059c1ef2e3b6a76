//! What is known of one gateway.

use std::time::Instant;

use chrono::{DateTime, Utc};
use memdeck_model::{gateways::GatewayLoad, link::GatewayIdentity, names::NodeId};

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

#[derive(Clone, Default)]
pub struct GatewayContact {
    pub identity: GatewayIdentity,
    pub acknowledged: u64,
    /// Changes wait for it until then.
    pub awaited_until: Option<Instant>,
    /// False for one that is only remembered from before this control server started.
    pub heard: bool,
    pub stopped: bool,
    pub last_contact_at: DateTime<Utc>,
    pub problems: Vec<String>,
    /// The nodes that answer it.
    pub reaches: Vec<NodeId>,
    pub load: Option<GatewayLoad>,
}

impl GatewayContact {
    /// Whether changes wait for it.
    pub fn is_awaited(&self, now: Instant) -> bool {
        self.awaited_until.is_some_and(|until| now < until)
    }

    /// Whether it is out of contact, and may still be serving.
    pub fn is_lost(&self, now: Instant) -> bool {
        !self.stopped && !self.is_awaited(now)
    }
}
