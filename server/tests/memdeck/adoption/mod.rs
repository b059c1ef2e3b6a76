//! Adopting the keys of other servers, and moving and copying buckets while they serve.

mod cli;
mod clients;
mod direct_traffic;
mod faults;
mod flushing;
mod moves;
mod old_versions;
mod schemes;
mod sharing;
mod taking_over;

pub use self::clients::{HashingClient, busy_client, server_of};
use crate::prelude::*;

/// The scheme of [`HashingClient`].
pub const HASHING: &str = "gomemcache";

/// The servers that applications use before there is a bucket.
pub struct OldFleet(pub Vec<Memcached>);

impl OldFleet {
    /// Three servers.
    pub fn start() -> Self {
        Self::with_flags(&[])
    }

    pub fn with_flags(flags: &[&str]) -> Self {
        Self((0..3).map(|_| node_with(flags)).collect())
    }

    pub fn addresses(&self) -> Vec<String> {
        self.0.iter().map(Memcached::address).collect()
    }

    /// A client that goes to the servers directly.
    pub fn direct(&self) -> HashingClient {
        HashingClient::connect(self.0.iter().map(Memcached::port))
    }

    /// The field `adopt` of a new bucket.
    pub fn adoption(&self, prefix: &str) -> Value {
        json!({"servers": self.addresses(), "hashing": HASHING, "prefix": prefix})
    }
}

impl Bucket {
    /// The same client as goes to old servers, with the bucket's port as its only server.
    pub fn keys(&self) -> HashingClient {
        HashingClient::connect([self.port])
    }
}

impl Memdeck {
    /// Creates a bucket that shares the keys of `fleet` that begin with `prefix`.
    pub async fn adopt(&self, name: &str, fleet: &OldFleet, prefix: &str) -> Bucket {
        self.create_bucket_with(json!({"name": name, "adopt": fleet.adoption(prefix)})).await
    }

    /// Null if the bucket adopts nothing.
    pub async fn adoption_state(&self, bucket: &str) -> Value {
        self.api.read(&format!("/buckets/{bucket}")).await["adoption"]["state"].clone()
    }

    /// Asks for `take-over`, `go-back` or `finish`.
    pub async fn ask_step(&self, bucket: &str, step: &str, body: Value) -> Reply {
        self.api.post(&format!("/buckets/{bucket}/adoption/{step}"), body).await
    }

    /// Takes such a step, and gives its operation once that is done.
    pub async fn step(&self, bucket: &str, step: &str) -> Value {
        self.operate(&format!("/buckets/{bucket}/adoption/{step}"), json!({})).await
    }

    /// Starts a take-over at 5 keys a second, and waits until some have been copied.
    pub async fn take_over_slowly(&self, bucket: &str) -> Value {
        let throttle = json!({"keys_per_second": 5});
        let answer = self.ask_step(bucket, "take-over", throttle).await.expect(202);
        self.await_copying(&answer).await;
        answer
    }

    /// Gives the operation once it has copied some keys.
    pub async fn await_copying(&self, answer: &Value) -> Value {
        let copies = |it: &Value| {
            assert_eq!(it["state"], "running", "{it}");
            it["phase"] == "copying" && it["keys_done"].as_u64() > Some(0)
        };
        self.operation_where(answer, "it copies", copies).await
    }

    /// Creates a cluster of new nodes.
    pub async fn add_cluster(&self, name: &str, nodes: usize, memory_mb: u64) -> Vec<Memcached> {
        self.api.create("/clusters", json!({"name": name})).await;
        let nodes: Vec<_> = (0..nodes).map(|_| node_of(memory_mb)).collect();
        let add: Vec<_> = nodes.iter().map(|node| json!({"address": node.address()})).collect();
        self.operate(&format!("/clusters/{name}/rebalances"), json!({"add": add})).await;
        nodes
    }

    /// Has operations on buckets begin with a throttle. One that was set through the API might
    /// come too late for a move of a few keys.
    pub async fn throttle_new_moves(&self, keys_per_second: Option<u32>) {
        let rate = json!(keys_per_second);
        let body = format!("new.keys_per_second = coalesce(new.keys_per_second, {rate});");
        self.trigger("throttle", "insert", &body).await;
    }

    /// Has Postgres refuse every step that takes an operation on a bucket out of one of `phases`.
    pub async fn hold_moves_in(&self, phases: &[&str]) {
        let body = format!(
            "if old.phase = any('{{{}}}') and new.phase is distinct from old.phase then
                 raise 'held by a test';
             end if;",
            phases.join(",")
        );
        self.trigger("hold", "update", &body).await;
    }

    async fn trigger(&self, name: &str, event: &str, body: &str) {
        self.execute(&format!(
            "create or replace function {name}() returns trigger language plpgsql
                 as $$ begin {body} return new; end $$;
             create or replace trigger {name} before {event} on operations for each row
                 when (new.bucket_order is not null) execute function {name}()"
        ))
        .await;
    }
}
