//! The server functions of hosts.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "create-host-token" fn create_host_token() -> HostToken {
        control.hosts.create_token(&actor).await
    }

    "revoke-host" fn revoke_host(id: HostId) -> () {
        control.hosts.revoke(&actor, id).await.map(drop)
    }

    "remove-host" fn remove_host(id: HostId) -> () {
        control.hosts.remove(&actor, id).await
    }
}
