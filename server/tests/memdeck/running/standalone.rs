//! `memdeck gateway`, with a console that comes and goes.

use std::{
    fs,
    io::Write,
    net::TcpStream,
    os::unix::fs::PermissionsExt,
    path::Path,
    process::{Command, Stdio},
    sync::{Arc, atomic::Ordering::SeqCst},
};

use super::relay;
use crate::prelude::*;

/// A console with a node and the bucket `app`, and what a gateway needs to follow it.
pub struct Fixture {
    pub memdeck: Memdeck,
    node: Memcached,
    pub secret: String,
    token: String,
    data: TempDir,
}

impl Fixture {
    pub async fn start() -> Self {
        let (memdeck, mut nodes) = Memdeck::with_nodes(1).await;
        let secret = memdeck.api.create_login(json!({"name": "app"})).await;
        let token = memdeck.api.create_token("edge", "gateway").await;
        Self { memdeck, node: nodes.remove(0), secret, token, data: tempdir().unwrap() }
    }

    pub fn gateway(&self, configure: impl FnOnce(&mut Command) -> &mut Command) -> Run {
        Run::gateway(&self.memdeck.api, self.data.path(), |command| {
            configure(command.args(["--name", "edge 1"]).env("MEMDECK_TOKEN", &self.token))
        })
    }

    pub async fn client(&self, gateway: &mut Run) -> Client {
        gateway.log_in("app", &self.secret).await
    }

    /// Waits until the console lists a standalone gateway that passes `check`, and no other.
    pub async fn await_listed(&self, check: impl Fn(&Value) -> bool) -> Value {
        eventually("the gateway is listed", async || {
            let mut gateways = self.memdeck.api.items("/gateways").await;
            gateways.retain(|gateway| gateway["embedded"] == false);
            assert!(gateways.len() <= 1, "{gateways:?}");
            gateways.pop().filter(&check)
        })
        .await
    }
}

#[tokio::test]
async fn it_follows_the_console_with_a_token_that_can_do_nothing_else() {
    let fixture = Fixture::start().await;
    let mut gateway = fixture.gateway(|command| command.args(["--threads", "2", "--log", "trace"]));
    let mut client = fixture.client(&mut gateway).await;
    let mut embedded = fixture.memdeck.log_in("app", &fixture.secret).unwrap();
    client.set("k", "v");
    assert_eq!(embedded.get("k").as_deref(), Some("v"));
    assert_eq!(client.ask("flush_all"), "OK");
    assert_eq!(embedded.get("k"), None);

    let listed = fixture.await_listed(|gateway| gateway["load"]["connections"] == 1).await;
    assert_eq!(listed["name"], "edge 1");
    assert_eq!(listed["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!(listed["address"], gateway.printed("Gateway:").await);

    let as_gateway = fixture.memdeck.api.with_token(Some(&fixture.token));
    as_gateway.get("/buckets").await.expect(403);
    as_gateway.get("/gateways").await.expect(403);
    as_gateway.post("/tokens", json!({"name": "more", "role": "admin"})).await.expect(403);
    assert!(!gateway.output().contains(&fixture.token));
    assert!(!gateway.output().contains(&fixture.secret));
}

#[tokio::test]
async fn it_serves_and_restarts_while_the_console_is_down() {
    let mut fixture = Fixture::start().await;
    let mut gateway = fixture.gateway(|command| command);
    let mut client = fixture.client(&mut gateway).await;
    client.set("before", "1");
    let id = fixture.await_listed(|gateway| gateway["up_to_date"] == true).await["id"].clone();

    fixture.memdeck.stop(Signal::SIGKILL);
    client.set("during", "2");
    assert!(client.ask("flush_all").starts_with("SERVER_ERROR"));
    gateway.stop(Signal::SIGKILL);
    let snapshot = fs::metadata(fixture.data.path().join("gateway/snapshot.json")).unwrap();
    assert_eq!(snapshot.permissions().mode() & 0o077, 0);

    let mut gateway = fixture.gateway(|command| command.env("MEMDECK_TOKEN", ADMIN_TOKEN));
    let mut client = fixture.client(&mut gateway).await;
    assert_eq!([client.get("before").unwrap(), client.get("during").unwrap()], ["1", "2"]);

    fixture.memdeck.start_again().await;
    let listed = fixture.await_listed(|gateway| gateway["load"]["connections"] == 1).await;
    assert_eq!(listed["id"], id);
    fixture.memdeck.api.post("/buckets/app/flush", json!({})).await.expect(200);
    fixture.await_listed(|gateway| gateway["up_to_date"] == true).await;
    assert_eq!(client.get("before"), None);
}

#[tokio::test]
async fn it_can_be_told_to_stop_serving_while_it_is_out_of_contact() {
    let mut fixture = Fixture::start().await;
    let mut gateway = fixture.gateway(|command| command.args(["--stop-after-seconds", "3"]));
    let mut client = fixture.client(&mut gateway).await;
    client.set("k", "v");

    fixture.memdeck.stop(Signal::SIGKILL);
    until("writes are refused", async || client.try_set("other", "v").starts_with("SERVER_ERROR"))
        .await;
    assert!(!client.ask("get k").starts_with("VALUE"));
    fixture.memdeck.start_again().await;
    until("it serves again", async || client.try_set("other", "v") == "STORED").await;
    assert_eq!(client.get("k").as_deref(), Some("v"));
}

#[tokio::test]
async fn each_gateway_reads_a_bucket_with_all_copies_in_its_own_zone() {
    let memdeck = Memdeck::start_with(&["--gateway-zone", "east"]).await;
    let nodes = [(); 2].map(|()| Memcached::start().unwrap());
    for (node, zone) in nodes.iter().zip(["east", "west"]) {
        let new = json!({"address": node.address(), "zone": zone});
        memdeck.operate(NODES, new).await;
    }
    let secret = memdeck.api.create_login(json!({"name": "app", "copies": "all"})).await;
    let mut west = Run::new_gateway(&memdeck.api, |run| run.args(["--zone", "west"]));

    let hits = || nodes.each_ref().map(|node| stat_of(node, "get_hits"));
    for (port, expected) in
        [(memdeck.launch.gateway_port, [40, 0]), (west.gateway_port().await, [0, 40])]
    {
        let mut client = Client::log_in(port, "app", &secret).unwrap();
        client.set_many("k", 40, "v");
        let before = hits();
        assert_eq!(client.count_hits("k", 40), 40);
        assert_eq!([0, 1].map(|node| hits()[node] - before[node]), expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn its_counters_are_neither_lost_nor_doubled() {
    let mut fixture = Fixture::start().await;
    let faults = Arc::new(relay::Faults::default());
    let relay = relay::start(fixture.memdeck.launch.console_port, None, faults.clone()).await;
    let mut gateway = fixture
        .gateway(|command| command.env("MEMDECK_CONSOLE", format!("http://127.0.0.1:{relay}/")));
    let mut client = fixture.client(&mut gateway).await;
    client.set("k", "v");
    let mut read = |hits: usize, misses: usize| {
        (0..hits).for_each(|_| assert!(client.get("k").is_some()));
        (0..misses).for_each(|_| assert!(client.get("absent").is_none()));
    };
    let await_hits = async |memdeck: &Memdeck, hits: u64| {
        let check = async || sum(&memdeck.points("/buckets/app", "5m").await, "hits") >= hits;
        until("the hits are counted", check).await;
    };

    // Sent again and again, also to a console that has crashed since it stored them.
    faults.losing_receipts.store(true, SeqCst);
    read(400, 100);
    await_hits(&fixture.memdeck, 400).await;
    let lost = faults.lost_receipts.load(SeqCst);
    until("reports are repeated", async || faults.lost_receipts.load(SeqCst) >= lost + 2).await;
    fixture.memdeck.stop(Signal::SIGKILL);
    // Kept while there is no console.
    read(200, 100);
    faults.losing_receipts.store(false, SeqCst);
    fixture.memdeck.start_again().await;
    await_hits(&fixture.memdeck, 600).await;
    // Sent on the way out.
    read(100, 100);
    assert!(gateway.stop(Signal::SIGTERM).success());

    let points = fixture.memdeck.await_samples("/buckets/app").await;
    assert_eq!(["hits", "misses", "sets"].map(|field| sum(&points, field)), [700, 300, 1]);
    fixture.await_listed(|gateway| gateway["stopped"] == true).await;
}

#[tokio::test]
async fn its_warnings_about_ports_go_when_it_stops() {
    let fixture = Fixture::start().await;
    // The console's own gateway has the port, on the same host.
    fixture.memdeck.create_bucket("shop").await;
    let mut gateway = fixture.gateway(|command| command);
    fixture.await_listed(|gateway| gateway["problems"][0].is_string()).await;
    assert!(gateway.stop(Signal::SIGTERM).success());
    let stopped = fixture.await_listed(|gateway| gateway["stopped"] == true).await;
    assert_eq!(stopped["problems"], json!([]));
}

#[tokio::test]
async fn sigterm_lets_requests_in_flight_finish() {
    let mut fixture = Fixture::start().await;
    let mut gateway = fixture.gateway(|command| command);
    let (mut client, port) = (fixture.client(&mut gateway).await, gateway.gateway_port().await);
    client.set("k", "v");
    // Without the console, nobody declares the hung node down.
    fixture.memdeck.stop(Signal::SIGKILL);
    fixture.node.pause().unwrap();

    // The two go in one packet, so the first one's reply shows that the second has been read.
    assert!(client.ask("version\r\nget k").starts_with("VERSION "));
    gateway.process.signal(Signal::SIGTERM);
    eventually("the port closes", async || TcpStream::connect(("127.0.0.1", port)).err()).await;
    fixture.node.resume();
    assert_eq!([(); 4].map(|()| client.line()), ["VALUE k 0 1", "v", "END", ""]);
    assert!(gateway.process.wait(PATIENCE).unwrap().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn it_speaks_tls_to_its_console_and_its_clients() {
    let fixture = Fixture::start().await;
    let [ours, other] = [(); 2].map(|()| Authority::create().unwrap());
    let (cert, key) = ours.server();
    let acceptor = Some(relay::tls(&cert, &key));
    let relay = relay::start(fixture.memdeck.launch.console_port, acceptor, Arc::default()).await;
    let start = |trusted: &Path| {
        fixture.gateway(|command| {
            command.env("MEMDECK_CONSOLE", format!("https://127.0.0.1:{relay}"));
            command.arg("--console-ca").arg(trusted).arg("--tls-required");
            command.arg("--tls-cert").arg(&cert).arg("--tls-key").arg(&key)
        })
    };
    start(&other.file()).printed("invalid peer certificate").await;

    let (mut gateway, login) = (start(&ours.file()), format!("app {}", fixture.secret));
    let port = gateway.gateway_port().await;
    assert!(Client::log_in(port, "app", &fixture.secret).is_none(), "TLS is required");
    let mut client = Command::new("openssl");
    client.args(["s_client", "-quiet", "-verify_return_error"]);
    client.args(["-connect", &format!("127.0.0.1:{port}")]);
    client.arg("-CAfile").arg(ours.file()).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut client = client.stderr(Stdio::piped()).spawn().unwrap();
    let script = format!("set a 0 0 {}\r\n{login}\r\nget absent\r\nquit\r\n", login.len());
    client.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
    assert_eq!(client.wait_with_output().unwrap().stdout, b"STORED\r\nEND\r\n");
}

#[tokio::test]
async fn a_gateway_that_cannot_work_says_why() {
    let fixture = Fixture::start().await;
    let fails = |name: &str, value: &str, words: &str| {
        let said = fixture.gateway(|command| command.env(name, value)).fails_with(words);
        assert!(!said.contains("hunter2"));
    };
    fails("MEMDECK_TOKEN", "", "set MEMDECK_TOKEN");
    fails("MEMDECK_TOKEN", "hunter2\nx", "characters that no token has");
    fails("MEMDECK_CONSOLE", "localhost:1", "must be a URL");
    let with_login = fixture.memdeck.api.base.replace("//", "//me:hunter2@");
    fails("MEMDECK_CONSOLE", &with_login, "leave the login out");
    fails("MEMDECK_STOP_AFTER_SECONDS", "2", "2 is not in 3..");
    fails("MEMDECK_CONSOLE_CA", "ca.pem", "needs an https URL");

    let mut waiting = fixture.gateway(|command| command.env("MEMDECK_TOKEN", "hunter2"));
    waiting.printed("refuses the token in MEMDECK_TOKEN").await;
    fails("MEMDECK_THREADS", "1", "another Memdeck is using");
    assert!(waiting.stop(Signal::SIGTERM).success());
}
