//! What is said about an alert, in whatever form it is sent.

use chrono::{DateTime, Utc};
use memdeck_model::{alerts::Alert, keys::to_hex};
use serde::{Deserialize, Serialize};

const MAX_TITLE_CHARS: usize = 150;

/// A webhook's body, and the form in which the outbox keeps a message. Only add to it.
#[derive(Serialize, Deserialize)]
pub struct AlertMessage {
    /// The same at every attempt, so that a receiver can tell a repeat.
    pub id: String,
    /// `alert.fired`, `alert.resolved` or `test`.
    pub r#type: String,
    pub timestamp: DateTime<Utc>,
    pub title: String,
    pub text: String,
    /// Null in a test.
    pub alert: Option<Alert>,
}

impl AlertMessage {
    pub fn about(alert: Alert) -> Self {
        let time = |at: DateTime<Utc>| at.format("%F %T UTC");
        let mut facts = format!("Rule: {}\nSeverity: {}\n", alert.rule, alert.severity);
        facts.extend(alert.cluster.as_ref().map(|cluster| format!("Cluster: {cluster}\n")));
        facts += &format!("Fired: {}", time(alert.fired_at));
        let headline: String = first_sentence(&alert.message);
        let (kind, title, text) = match alert.resolved_at.zip(alert.resolution.as_ref()) {
            Some((at, resolution)) => {
                let (opening, label) = match alert.recovered {
                    Some(true) => ("Resolved", "Resolved"),
                    _ => ("Ended without recovery", "Ended"),
                };
                let text = format!("{resolution}\n\n{facts}\n{label}: {}", time(at));
                ("alert.resolved", format!("{opening}: {headline}"), text)
            }
            None => {
                let note = alert.note.as_ref().map(|note| format!("\nSince then: {note}"));
                let why = alert.explanation.as_ref().map(|why| format!("\n{why}"));
                let [why, note] = [why, note].map(Option::unwrap_or_default);
                let text = format!("{}{why}{note}\n\n{facts}", alert.message);
                ("alert.fired", headline, text)
            }
        };
        Self::new(kind, title, text, Some(alert))
    }

    pub fn test(channel: &str, sender: &str) -> Self {
        let text = format!(
            "{sender} sent this to test the channel {channel}. Alerts will arrive the same way."
        );
        Self::new("test", "A test from Memdeck".to_owned(), text, None)
    }

    fn new(kind: &str, title: String, text: String, alert: Option<Alert>) -> Self {
        let id = format!("msg_{}", to_hex(&rand::random::<[u8; 16]>()));
        Self { id, r#type: kind.to_owned(), timestamp: Utc::now(), title, text, alert }
    }
}

fn first_sentence(text: &str) -> String {
    let sentence = text.split_once(". ").map_or(text, |(first, _)| first).trim_end_matches('.');
    sentence.chars().filter(|c| !c.is_control()).take(MAX_TITLE_CHARS).collect()
}

/// The last of an error's chain of causes, which says best why a message did not arrive.
pub(super) fn deepest_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(cause) = error.source() {
        error = cause;
    }
    error.to_string()
}
