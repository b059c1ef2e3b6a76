//! The server functions of alerts, their rules and their channels.

use leptos::{prelude::*, server_fn::codec::Json};
use memdeck_model::{
    alerts::{ChannelChange, RuleChange},
    names::Secret,
};

use super::Answer;
#[cfg(feature = "ssr")]
use crate::caller::Caller;

#[server(prefix = "/actions", endpoint = "acknowledge-alert", input = Json)]
pub async fn acknowledge_alert(id: i64) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.alerts.acknowledge(&actor, id).await.map(drop))
}

#[server(prefix = "/actions", endpoint = "silence-alert", input = Json)]
pub async fn silence_alert(id: i64, seconds: i64) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.alerts.silence(&actor, id, seconds).await.map(drop))
}

#[server(prefix = "/actions", endpoint = "lift-silence", input = Json)]
pub async fn lift_silence(id: i64) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.alerts.lift_silence(&actor, id).await)
}

/// Without an id it creates one.
#[server(prefix = "/actions", endpoint = "save-alert-rule", input = Json)]
pub async fn save_alert_rule(id: Option<i64>, change: RuleChange) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(match id {
        Some(id) => control.alerts.update_rule(&actor, id, change).await.map(drop),
        None => control.alerts.create_rule(&actor, change).await.map(drop),
    })
}

#[server(prefix = "/actions", endpoint = "delete-alert-rule", input = Json)]
pub async fn delete_alert_rule(id: i64) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.alerts.delete_rule(&actor, id).await)
}

/// Without an id it creates one, and gives the secret of a webhook.
#[server(prefix = "/actions", endpoint = "save-channel", input = Json)]
pub async fn save_channel(id: Option<i64>, change: ChannelChange) -> Answer<Option<Secret>> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(match id {
        Some(id) => control.alerts.update_channel(&actor, id, change).await.map(|_| None),
        None => control.alerts.create_channel(&actor, change).await.map(|created| created.secret),
    })
}

#[server(prefix = "/actions", endpoint = "delete-channel", input = Json)]
pub async fn delete_channel(id: i64) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.alerts.delete_channel(&actor, id).await)
}

#[server(prefix = "/actions", endpoint = "test-channel", input = Json)]
pub async fn test_channel(id: i64) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.alerts.test_channel(&actor, id).await)
}
