//! The key browser, and what else looks inside the nodes.

mod browsing;
mod editing;
mod inside;
mod outside;

use crate::prelude::*;

/// `path` with `key` in its query.
fn with_key(path: &str, key: &str) -> String {
    let encoded: String = key.bytes().map(|byte| format!("%{byte:02X}")).collect();
    format!("{path}?key={encoded}")
}

/// Stores `count` keys that begin with `prefix`, in one write.
fn fill(client: &mut Client, prefix: &str, count: usize, ttl: u32, size: usize) {
    let value = "v".repeat(size);
    let sets: String = (0..count)
        .map(|n| format!("set {prefix}{n} 0 {ttl} {size} noreply\r\n{value}\r\n"))
        .collect();
    assert_eq!(client.ask(&format!("{sets}mn")), "MN");
}

impl Api {
    async fn start_job(&self, space: &str, kind: &str, prefix: &str) -> Reply {
        self.post(&format!("{space}/key-jobs"), json!({"kind": kind, "prefix": prefix})).await
    }

    /// Runs a job to its end.
    async fn job(&self, space: &str, kind: &str, prefix: &str) -> Value {
        self.await_job(&self.start_job(space, kind, prefix).await.expect(202)).await
    }

    async fn await_job(&self, started: &Value) -> Value {
        let path = format!("/key-jobs/{}", started["id"]);
        self.read_until(&path, "the job ends", |job| job["state"] != "running").await
    }

    /// The sorted keys that a search finds, read in small pages while it runs.
    async fn search(&self, space: &str, prefix: &str) -> Vec<String> {
        let id = self.start_job(space, "search", prefix).await.expect(202)["id"].clone();
        let (mut keys, mut cursor) = (Vec::new(), "0".to_owned());
        until("the search ends", async || {
            let page = self.read(&format!("/key-jobs/{id}/keys?limit=100&cursor={cursor}")).await;
            keys.extend(page["items"].list().iter().map(|item| item["key"].text().to_owned()));
            page["next"].as_str().map(|next| cursor = next.to_owned()).is_none()
        })
        .await;
        assert_eq!(self.get(&format!("/key-jobs/{id}")).await.body["state"], "done");
        keys.sort();
        keys
    }
}

impl Memdeck {
    async fn messages(&self, kind: &str) -> Vec<String> {
        let events = self.events(kind).await;
        let line = |it: &Value| format!("{} {}", it["actor"].text(), it["message"].text());
        events.iter().map(line).collect()
    }
}
