//! The server functions of alerts, their rules and their channels.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "acknowledge-alert" fn acknowledge_alert(id: i64) -> () {
        control.alerts.acknowledge(&actor, id).await.map(drop)
    }

    "silence-alert" fn silence_alert(id: i64, seconds: i64) -> () {
        control.alerts.silence(&actor, id, seconds).await.map(drop)
    }

    "lift-silence" fn lift_silence(id: i64) -> () {
        control.alerts.lift_silence(&actor, id).await
    }

    /// Without an id it creates one.
    "save-alert-rule" fn save_alert_rule(id: Option<i64>, change: RuleChange) -> () {
        match id {
            Some(id) => control.alerts.update_rule(&actor, id, change).await.map(drop),
            None => control.alerts.create_rule(&actor, change).await.map(drop),
        }
    }

    "delete-alert-rule" fn delete_alert_rule(id: i64) -> () {
        control.alerts.delete_rule(&actor, id).await
    }

    /// Without an id it creates one, and gives the secret of a webhook.
    "save-channel" fn save_channel(id: Option<i64>, change: ChannelChange) -> Option<Secret> {
        match id {
            Some(id) => control.alerts.update_channel(&actor, id, change).await.map(|_| None),
            None => control.alerts.create_channel(&actor, change).await.map(|created| created.secret),
        }
    }

    "delete-channel" fn delete_channel(id: i64) -> () {
        control.alerts.delete_channel(&actor, id).await
    }

    "test-channel" fn test_channel(id: i64) -> () {
        control.alerts.test_channel(&actor, id).await
    }
}
