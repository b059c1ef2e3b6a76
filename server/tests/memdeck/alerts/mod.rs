//! Alerts, from their cause to their receiver.

mod delivery;
mod endings;
pub mod receivers;
mod rules;
mod silences;
mod transports;

use self::receivers::{Call, Receiver};
use crate::prelude::*;

impl Api {
    pub async fn add_webhook(&self) -> Receiver<Call> {
        let hook = Receiver::listening().await;
        self.create("/channels", json!({"name": "hook", "kind": "webhook", "url": hook.url("/")}))
            .await;
        hook
    }
}

impl Memdeck {
    /// Waits for an alert of `kind` that passes `check`.
    pub async fn await_alert(&self, kind: &str, check: impl Fn(&Value) -> bool) -> Value {
        let what = format!("there is such an alert of the kind {kind}");
        self.api.await_item("/alerts", &what, |alert| alert["kind"] == kind && check(alert)).await
    }

    /// Waits until all that has happened so far has been turned into alerts, and those are delivered.
    async fn await_quiet(&self) {
        let is_quiet = "select not exists (select from alert_cues)
                        and not exists (select from alert_outbox where state = 'pending')";
        self.await_query("nothing is left to send", is_quiet).await;
    }

    /// A webhook that gets every alert from now on.
    pub async fn add_webhook(&self) -> Receiver<Call> {
        self.await_quiet().await;
        self.api.add_webhook().await
    }

    /// A rule that fires at once. Gives its path.
    pub async fn add_rule(&self, name: &str, threshold: Value) -> String {
        let rule = json!({"name": name, "for_seconds": 0, "threshold": threshold});
        format!("/alert-rules/{}", self.api.create("/alert-rules", rule).await["id"])
    }

    /// Takes their delays from the built-in rules of `kinds`.
    pub async fn fire_at_once(&self, kinds: &[&str]) {
        for kind in kinds {
            self.api.change(&self.rule_path(kind).await, json!({"for_seconds": 0})).await;
        }
    }

    pub async fn rule_path(&self, kind: &str) -> String {
        let rules = self.api.items("/alert-rules").await;
        format!("/alert-rules/{}", rules.iter().find(|rule| rule["kind"] == kind).unwrap()["id"])
    }
}

/// The titles of the messages that `hook` has got about alerts of `kind`.
pub fn titles(hook: &Receiver<Call>, kind: &str) -> Vec<String> {
    let messages = hook.got().into_iter().map(|call| call.json());
    let about_it = messages.filter(|message| message["alert"]["kind"] == kind);
    about_it.map(|message| message["title"].text().to_owned()).collect()
}

pub fn fires(alert: &Value) -> bool {
    alert["resolved_at"].is_null()
}

fn is_resolved(alert: &Value) -> bool {
    !fires(alert)
}
