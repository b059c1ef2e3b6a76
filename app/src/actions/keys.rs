//! The server functions of the key browser and of captures.

use leptos::{prelude::*, server_fn::codec::Json};
use memdeck_model::{
    keys::{Item, ItemChange, ItemValue, KeyJob, KeyJobKind, KeySpace},
    names::NodeId,
};

use super::Answer;
#[cfg(feature = "ssr")]
use crate::caller::Caller;

#[server(prefix = "/actions", endpoint = "look-up-key", input = Json)]
pub async fn look_up_key(space: KeySpace, key: String) -> Answer<Option<Item>> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.keys.look_up_key(&actor, &space, &key).await)
}

#[server(prefix = "/actions", endpoint = "read-value", input = Json)]
pub async fn read_value(space: KeySpace, key: String) -> Answer<ItemValue> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.keys.read_value(&actor, &space, &key).await)
}

#[server(prefix = "/actions", endpoint = "write-item", input = Json)]
pub async fn write_item(space: KeySpace, change: ItemChange) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.keys.write_item(&actor, &space, change).await)
}

#[server(prefix = "/actions", endpoint = "delete-item", input = Json)]
pub async fn delete_item(space: KeySpace, key: String) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.keys.delete_item(&actor, &space, &key).await)
}

#[server(prefix = "/actions", endpoint = "start-key-job", input = Json)]
pub async fn start_key_job(space: KeySpace, kind: KeyJobKind, prefix: String) -> Answer<KeyJob> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.keys.start_key_job(&actor, &space, kind, &prefix).await)
}

#[server(prefix = "/actions", endpoint = "delete-outside-keys", input = Json)]
pub async fn delete_outside_keys(cluster: String, confirm: String) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.keys.delete_outside_keys(&actor, &cluster, &confirm).await.map(drop))
}

#[server(prefix = "/actions", endpoint = "cancel-key-job", input = Json)]
pub async fn cancel_key_job(id: i64) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.keys.cancel_key_job(&actor, id).await.map(drop))
}

#[server(prefix = "/actions", endpoint = "start-capture", input = Json)]
pub async fn start_capture(id: NodeId, seconds: i64) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.keys.start_capture(&actor, id, seconds).await.map(drop))
}

#[server(prefix = "/actions", endpoint = "stop-capture", input = Json)]
pub async fn stop_capture(id: NodeId) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.keys.stop_capture(&actor, id).await)
}
