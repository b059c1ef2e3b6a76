//! The server functions of the heartbeat.

use leptos::{prelude::*, server_fn::codec::Json};
use memdeck_model::system::HeartbeatChange;

use super::Answer;
#[cfg(feature = "ssr")]
use crate::caller::Caller;

/// Without a change it removes the heartbeat.
#[server(prefix = "/actions", endpoint = "save-heartbeat", input = Json)]
pub async fn save_heartbeat(change: Option<HeartbeatChange>) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(match change {
        Some(change) => control.system.set_heartbeat(&actor, change).await.map(drop),
        None => control.system.remove_heartbeat(&actor).await,
    })
}
