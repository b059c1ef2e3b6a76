//! A console with two gateways, and the bucket `shop` with notifications.

use memdeck_client::{Cache, Event, Key, Subscription};
use tokio::time::timeout;

use crate::prelude::*;

pub struct Fixture {
    pub standalone: Run,
    pub memdeck: Memdeck,
    pub nodes: Vec<Memcached>,
    pub secret: String,
    /// The shared ports of the embedded and of the standalone gateway.
    pub ports: [u16; 2],
    data: TempDir,
}

impl Fixture {
    pub async fn start() -> Self {
        Self::with_copies(1).await
    }

    /// It has two nodes.
    pub async fn with_copies(copies: u8) -> Self {
        let (memdeck, nodes) = Memdeck::with_nodes(2).await;
        let bucket =
            json!({"name": "shop", "quota_mb": 16, "copies": copies, "notifications": true});
        let (secret, data) = (memdeck.api.create_login(bucket).await, tempdir().unwrap());
        let standalone = Run::gateway(&memdeck.api, data.path(), |command| command);
        let ports = [memdeck.launch.gateway_port, 0];
        let mut fixture = Self { standalone, memdeck, nodes, secret, ports, data };
        fixture.await_standalone().await;
        fixture
    }

    /// It gets another port.
    pub async fn start_standalone_again(&mut self) {
        self.standalone = Run::gateway(&self.memdeck.api, self.data.path(), |command| command);
        self.await_standalone().await;
    }

    async fn await_standalone(&mut self) {
        self.ports[1] = self.standalone.gateway_port().await;
        eventually("it serves", async || Client::log_in(self.ports[1], "shop", &self.secret)).await;
    }

    pub fn url(&self, ports: &[u16], options: &str) -> String {
        let gateways: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
        format!("memdeck://shop:{}@{}?timeout_ms=60000&{options}", self.secret, gateways.join(","))
    }

    pub async fn cache(&self, gateway: usize) -> Cache {
        Cache::connect(&self.url(&[self.ports[gateway]], "")).await.unwrap()
    }

    /// Returns once its local cache is in use.
    pub async fn local_cache(&self, port: u16) -> Cache {
        let cache = Cache::connect(&self.url(&[port], "local=1000")).await.unwrap();
        await_local(&cache, true).await;
        cache
    }

    /// The URL of a routing client, with a new token.
    pub async fn routing_url(&self, name: &str) -> String {
        let token = routing_token(&self.memdeck.api, name, "shop").await;
        routing_url(&self.memdeck.api, token["token"].text(), &format!("name={name}"))
    }

    pub fn plain(&self, gateway: usize) -> Client {
        Client::log_in(self.ports[gateway], "shop", &self.secret).unwrap()
    }

    pub async fn edit(&self, change: Value) {
        self.memdeck.api.change("/buckets/shop", change).await;
    }
}

pub async fn routing_token(api: &Api, name: &str, bucket: &str) -> Value {
    api.create("/tokens", json!({"name": name, "role": "gateway", "bucket": bucket})).await
}

pub fn routing_url(api: &Api, token: &str, options: &str) -> String {
    let console = api.base.replacen("://", &format!("://{token}@"), 1);
    format!("memdeck+{console}?timeout_ms=60000&{options}")
}

pub async fn await_local(cache: &Cache, in_use: bool) {
    let what = format!("the local cache's use is {in_use}");
    until(&what, async || cache.stats().local_in_use == in_use).await;
}

pub fn key(region: Option<&str>, name: &str) -> Key {
    Key { region: region.map(str::to_owned), name: name.to_owned() }
}

/// The events before `last`. Those about the feed's health, which a busy machine can cause at any
/// time, are left out.
pub async fn events_before(subscription: &mut Subscription, last: Event) -> Vec<Event> {
    let mut events = Vec::new();
    loop {
        match timeout(PATIENCE, subscription.next()).await {
            Ok(event) if event == last => return events,
            Ok(Event::Missed | Event::Resumed) => {}
            Ok(event) => events.push(event),
            Err(_) => panic!("{last:?} did not follow {events:?}"),
        }
    }
}
