//! Alerts, from their cause to their receiver.

mod delivery;
mod endings;
pub mod receivers;
mod rules;
mod silences;
mod transports;

use self::receivers::{Call, Receiver};
use crate::prelude::*;

impl Memdeck {
    /// Waits for an alert of `kind` that passes `check`.
    pub async fn await_alert(&self, kind: &str, check: impl Fn(&Value) -> bool) -> Value {
        let what = format!("there is such an alert of the kind {kind}");
        self.api.await_item("/alerts", &what, |alert| alert["kind"] == kind && check(alert)).await
    }

    /// Waits until all that has happened so far has been turned into alerts, and those are delivered.
    async fn await_quiet(&self) {
        let mut db = self.database().await;
        until("nothing is left to send", async || { let query = "select exists (select from alert_cues) or exists (select from alert_outbox where state = 'pending')";
            !sqlx::query_scalar::<_, bool>(query).fetch_one(&mut db).await.unwrap() })
        .await;
    }

    /// A webhook that gets every alert from now on.
    pub async fn add_webhook(&self) -> Receiver<Call> {
        let hook = Receiver::<Call>::closed();
        hook.open().await;
        self.await_quiet().await;
        let body = json!({"name": "hook", "kind": "webhook", "url": hook.url("/")});
        self.api.create("/channels", body).await;
        hook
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

fn fires(alert: &Value) -> bool {
    alert["resolved_at"].is_null()
}

fn is_resolved(alert: &Value) -> bool {
    !fires(alert)
}
