//! The server functions of the key browser.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "look-up-key" fn look_up_key(space: KeySpace, key: String) -> Option<Item> {
        control.keys.look_up_key(&actor, &space, &key).await
    }

    "read-value" fn read_value(space: KeySpace, key: String) -> ItemValue {
        control.keys.read_value(&actor, &space, &key).await
    }

    "write-item" fn write_item(space: KeySpace, change: ItemChange) -> () {
        control.keys.write_item(&actor, &space, change).await
    }

    "delete-item" fn delete_item(space: KeySpace, key: String) -> () {
        control.keys.delete_item(&actor, &space, &key).await
    }

    "start-key-job" fn start_key_job(space: KeySpace, kind: KeyJobKind, prefix: String) -> KeyJob {
        control.keys.start_key_job(&actor, &space, kind, &prefix).await
    }

    "delete-outside-keys" fn delete_unmanaged_keys(cluster: String, confirm: String) -> () {
        control.keys.delete_outside_keys(&actor, &cluster, &confirm).await.map(drop)
    }

    "cancel-key-job" fn cancel_key_job(id: i64) -> () {
        control.keys.cancel_key_job(&actor, id).await.map(drop)
    }
}
