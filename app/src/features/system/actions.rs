//! The server functions of the heartbeat.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    /// Without a change it removes the heartbeat.
    "save-heartbeat" fn save_heartbeat(change: Option<HeartbeatChange>) -> () {
        match change {
            Some(change) => control.system.set_heartbeat(&actor, change).await.map(drop),
            None => control.system.remove_heartbeat(&actor).await,
        }
    }
}
