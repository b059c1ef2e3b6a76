//! The admin port.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    process::{Command, Stdio},
    time::Duration,
};

use memdeck_gateway::GatewayConfig;

use crate::rig::{Client, Rig, SHOP, eventually, loopback};

pub fn with_admin_port(config: &mut GatewayConfig) {
    config.admin_listen = Some(loopback(0));
}

pub fn admin_of(rig: &Rig) -> SocketAddr {
    rig.gateway.as_ref().unwrap().admin_address().unwrap()
}

fn exchange(address: SocketAddr, request: &str) -> (u16, String) {
    let (mut client, mut answer) = (Client::connect(address), String::new());
    // A request that is too long is cut off, with a reset behind the answer.
    client.socket.write_all(request.as_bytes()).ok();
    client.stream.read_to_string(&mut answer).ok();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.to_owned())
}

pub fn get(address: SocketAddr, path: &str) -> (u16, String) {
    exchange(address, &format!("GET {path} HTTP/1.1\r\nHost: gateway\r\n\r\n"))
}

fn has_series(address: SocketAddr, line: &str) -> bool {
    get(address, "/metrics").1.contains(&format!("\nmemdeck_gateway_local_{line}\n"))
}

#[test]
fn metrics_are_true_and_accepted_by_promtool_while_the_console_is_down() {
    let rig = Rig::with(2, |config| {
        with_admin_port(config);
        config.identity.name = "a \"name\" \\".into();
    });
    let (admin, mut client) = (admin_of(&rig), rig.client(SHOP));
    rig.console.set(|state| state.down = true);
    client.set("k", "v").ask("get k k none\r\n", &("VALUE k 0 1\r\nv\r\n".repeat(2) + "END\r\n"));
    for line in [
        "in_contact 0",
        "ready 1",
        "gets_total{status=\"hit\"} 2",
        "gets_total{status=\"miss\"} 1",
        "writes_total{command=\"set\"} 1",
        "bucket_gets_total{bucket=\"shop\",status=\"hit\"} 2",
        "bucket_writes_total{bucket=\"shop\"} 1",
        "latency_seconds_count 4",
        "connections 1",
        "nodes_reachable 2",
        "snapshot_version 1",
    ] {
        eventually(line, || has_series(admin, line));
    }
    assert_eq!((get(admin, "/healthz").0, get(admin, "/readyz").0), (200, 200));

    let (text, mut promtool) = (get(admin, "/metrics").1, Command::new("promtool"));
    promtool.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut promtool = promtool.spawn().expect("./x test installs promtool");
    promtool.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
    let verdict = promtool.wait_with_output().unwrap();
    assert!(verdict.status.success(), "{}", String::from_utf8_lossy(&verdict.stderr));

    let manual = include_str!("../../../../docs/reference/admin-port.md");
    for line in text.lines().filter_map(|line| line.strip_prefix("# TYPE memdeck_gateway_local_")) {
        let (name, kind) = line.split_once(' ').unwrap();
        assert!(manual.contains(&format!("| `{name}` | {kind} |")), "the manual lacks {name}");
    }

    rig.console.set(|state| state.down = false);
    rig.console.change(|snapshot| snapshot.buckets.remove(snapshot.buckets[SHOP].id));
    assert!(has_series(admin, "gets_total{status=\"hit\"} 2"));
    assert!(!get(admin, "/metrics").1.contains("shop"));
}

#[test]
fn it_is_ready_only_with_a_snapshot_that_it_may_serve_and_until_it_drains() {
    let mut rig = Rig::start(1);
    rig.stop_gateway();
    rig.console.set(|state| state.down = true);
    with_admin_port(&mut rig.config);
    rig.config.engine.stop_after = Some(Duration::from_secs(3));
    rig.gateway = Some(rig.console.try_to_start(&rig.config).unwrap());
    let admin = admin_of(&rig);
    assert_eq!(get(admin, "/readyz"), (503, "The gateway has no snapshot yet.\n".into()));
    assert_eq!(get(admin, "/healthz").0, 200);

    for (down, words) in [(false, "ready"), (true, "--stop-after-seconds"), (false, "ready")] {
        rig.console.set(|state| state.down = down);
        eventually(words, || get(admin, "/readyz").1.contains(words));
    }

    rig.gateway.as_ref().unwrap().begin_to_drain();
    assert_eq!(get(admin, "/readyz"), (503, "The gateway is draining.\n".into()));
    assert!(get(admin, "/healthz").0 == 200 && has_series(admin, "draining 1"));
    eventually("it serves", || rig.client(SHOP).try_set("k", "v") == "STORED\r\n");
    eventually("the console knows", || rig.console.load().draining);
    assert_eq!(rig.console.load().admin_address, Some(admin.to_string()));
}

#[test]
fn bad_requests_and_silent_connections_keep_no_check_out() {
    let rig = Rig::with(0, with_admin_port);
    let admin = admin_of(&rig);
    assert_eq!(get(admin, "/snapshot.json").0, 404);
    assert_eq!(exchange(admin, "POST /readyz HTTP/1.1\r\nContent-Length: 9999\r\n\r\n").0, 405);
    assert_eq!(exchange(admin, "get k\r\n\r\n").0, 400);
    let long = format!("GET /healthz HTTP/1.1\r\nX: {}", "x".repeat(40_000));
    assert_eq!(exchange(admin, &long).0, 431);
    assert_eq!(exchange(admin, "HEAD /readyz HTTP/1.0\r\n\r\n"), (200, String::new()));

    let mut first = Client::connect(admin);
    let _silent: Vec<_> = (0..100).map(|_| TcpStream::connect(admin).unwrap()).collect();
    assert_eq!(get(admin, "/readyz?verbose").0, 200);
    first.expect_end();
}
