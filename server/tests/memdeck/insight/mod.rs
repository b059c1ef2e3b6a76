//! Top keys, sizing, findings and failed logins.

mod findings;
mod sizing;
mod top_keys;

use std::net::Ipv4Addr;

use memdeck_local::{ZipfClient, ZipfWorkload};

use crate::harness::{Bucket, Client, Memdeck, eventually};

impl Bucket {
    fn zipf_client(&self, workload: &ZipfWorkload) -> ZipfClient {
        ZipfClient::connect((Ipv4Addr::LOCALHOST, self.port).into(), workload, 1).unwrap()
    }
}

#[tokio::test]
async fn failed_logins_are_logged_once_a_minute_without_what_was_typed() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    for name in ["shop", "blog"] {
        memdeck.create_bucket(name).await;
    }
    let subjects_after = async |names: &[&str], count: usize| {
        for name in names {
            assert!(Client::log_in(memdeck.launch.gateway_port, name, "hunter2").is_none());
        }
        let events = eventually("they are logged", async || {
            let events = memdeck.api.items("/events?kind=bucket.logins_failed").await;
            (events.len() >= count).then_some(events)
        })
        .await;
        for event in &events {
            assert_eq!(event["severity"], "warning");
            assert!(!["hunter2", "s3cret"].iter().any(|word| event.to_string().contains(word)));
        }
        let mut subjects: Vec<String> =
            events.iter().map(|event| event["subject"].as_str().unwrap().to_owned()).collect();
        subjects.sort();
        subjects
    };
    assert_eq!(subjects_after(&["shop", "s3cret"], 2).await, ["shop", "unknown"]);
    assert_eq!(subjects_after(&["shop", "s3cret", "blog"], 3).await, ["blog", "shop", "unknown"]);
}
