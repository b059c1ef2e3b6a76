//! Causes of misses, top keys, sizing, findings and failed logins.

mod capacity;
mod causes;
mod direct_sampling;
mod explained_alerts;
mod findings;
mod past_times;
mod sizing;
mod top_keys;

use crate::prelude::*;

#[tokio::test]
async fn failed_logins_are_logged_once_a_minute_without_what_was_typed() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    for name in ["shop", "blog"] {
        memdeck.create_bucket(name).await;
    }
    let subjects_after = async |names: &[&str], count: usize| {
        for name in names {
            assert!(memdeck.log_in(name, "hunter2").is_none());
        }
        let logged = async || memdeck.events("bucket.logins_failed").await;
        let enough = async || Some(logged().await).filter(|it| it.len() >= count);
        let events = eventually("they are logged", enough).await;
        for event in &events {
            assert_eq!(event["severity"], "warning");
            assert!(!["hunter2", "s3cret"].iter().any(|word| event.to_string().contains(word)));
        }
        let mut subjects: Vec<String> =
            events.iter().map(|event| event["subject"].text().to_owned()).collect();
        subjects.sort();
        subjects
    };
    assert_eq!(subjects_after(&["shop", "s3cret"], 2).await, ["shop", "unknown"]);
    assert_eq!(subjects_after(&["shop", "s3cret", "blog"], 3).await, ["blog", "shop", "unknown"]);
}
