//! A standalone gateway that drains, and one whose process is replaced while it serves.

use std::{
    io::{Read, Write},
    os::unix::net::{UnixDatagram, UnixStream},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use super::{is_alive, standalone::Fixture};
use crate::prelude::*;

async fn status_of(url: &str) -> u16 {
    web_client(None).get(url).send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn sigterm_fails_readiness_first_and_then_signs_off() {
    let fixture = Fixture::start().await;
    let flags = ["--admin-listen", "127.0.0.1:0", "--drain-seconds", "4"];
    let mut gateway = fixture.gateway(|command| command.args(flags));
    let admin = gateway.printed("Admin:").await;
    let (health, readiness) = (format!("{admin}/healthz"), format!("{admin}/readyz"));
    assert_eq!(status_of(&readiness).await, 200);

    gateway.process.signal(Signal::SIGTERM);
    until("it is unready", async || status_of(&readiness).await == 503).await;
    assert_eq!(status_of(&health).await, 200);
    fixture.client(&mut gateway).await.set("k", "v");
    assert!(gateway.process.wait(PATIENCE).unwrap().success());

    fixture.await_listed(|gateway| gateway["stopped"] == true).await;
    let node = Memcached::start().unwrap();
    fixture.memdeck.add_node(&node).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn new_processes_take_over_under_load_and_no_request_fails() {
    let (fixture, sockets) = (Fixture::start().await, tempdir().unwrap());
    let (port, secret) = (free_port().unwrap(), &fixture.secret);
    let start = |io: &str| {
        fixture.gateway(|command: &mut Command| {
            command.args(["--take-over", "--threads", "2", "--io", io]);
            command.args(["--listen", &format!("127.0.0.1:{port}")]);
            command.arg("--socket-dir").arg(sockets.path())
        })
    };
    let mut gateway = start("auto");
    fixture.client(&mut gateway).await.set("count", "0");
    let id = fixture.await_listed(|gateway| gateway["up_to_date"] == true).await["id"].clone();
    let mut local = UnixStream::connect(sockets.path().join("app.sock")).unwrap();
    local.set_read_timeout(Some(PATIENCE)).unwrap();
    local.write_all(b"set half 0 0 4\r\nha").unwrap();

    let sent = Arc::new(AtomicU64::new(0));
    let clients = [false, false, false, true].map(|reconnects| {
        let (sent, secret) = (Arc::clone(&sent), secret.clone());
        Background::start(Duration::ZERO, move |goes_on| {
            let connect = || Client::log_in(port, "app", &secret).unwrap();
            let mut client = connect();
            while goes_on() {
                let reply = client.ask("incr count 1");
                assert!(reply.parse::<u64>().is_ok(), "{reply:?}");
                sent.fetch_add(1, SeqCst);
                if reconnects {
                    client = connect();
                }
            }
        })
    });
    let await_traffic = async || {
        let enough = sent.load(SeqCst) + 200;
        let has_failed = || clients.iter().any(Background::has_ended);
        until("clients are served", async || sent.load(SeqCst) >= enough || has_failed()).await;
    };
    for io in ["epoll", "auto", "auto"] {
        await_traffic().await;
        let mut next = start(io);
        assert_eq!(next.printed("Replaces: process").await, gateway.process.id().to_string());
        std::mem::replace(&mut gateway, next).succeeds();
        let bucket = json!({"name": format!("b{}", sent.load(SeqCst)), "quota_mb": 1});
        fixture.memdeck.api.create("/buckets", bucket).await;
    }
    await_traffic().await;
    clients.into_iter().for_each(Background::stop);

    let count = fixture.client(&mut gateway).await.get("count");
    assert_eq!(count, Some(sent.load(SeqCst).to_string()));
    let mut reply = [0; 8];
    local.write_all(b"lf\r\n").and_then(|()| local.read_exact(&mut reply)).unwrap();
    assert_eq!(&reply, b"STORED\r\n");
    assert_eq!(fixture.await_listed(|gateway| gateway["up_to_date"] == true).await["id"], id);
}

#[tokio::test]
async fn a_reload_in_the_background_names_the_new_process_to_the_service_manager() {
    let (fixture, folder) = (Fixture::start().await, tempdir().unwrap());
    let notify = folder.path().join("notify");
    let manager = UnixDatagram::bind(&notify).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut old = fixture.gateway(|command| command.env("NOTIFY_SOCKET", &notify));
    let mut client = fixture.client(&mut old).await;
    client.set("k", "v");

    let reload = |flags: &[&str]| {
        fixture.gateway(|command| command.args(["--take-over", "--background"]).args(flags))
    };
    let missing = ["--tls-cert", "/missing.pem", "--tls-key", "/missing.pem"];
    reload(&missing).fails_with("the new gateway has ended");
    assert_eq!(client.get("k").as_deref(), Some("v"));

    let mistyped = |name: &str, value: &str| {
        fixture.gateway(|command| command.arg("--take-over").env(name, value))
    };
    mistyped("MEMDECK_TOKEN", "wrong").fails_with("refuses the token");
    let nobody = format!("http://127.0.0.1:{}", free_port().unwrap());
    mistyped("MEMDECK_CONSOLE", &nobody).fails_with("cannot be reached");
    fixture.gateway(|command| command).fails_with("add --take-over");
    assert_eq!(client.get("k").as_deref(), Some("v"));

    let mut command = reload(&[]);
    let pid: u32 = command.printed("Process:").await.parse().unwrap();
    let served = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        command.succeeds();
        old.succeeds();
        let mut message = [0; 64];
        let length = manager.recv(&mut message).unwrap();
        assert_eq!(&message[..length], format!("MAINPID={pid}\n").as_bytes());
        client.get("k")
    }));
    send_signal(pid, Signal::SIGKILL);
    until("it has ended", async || !is_alive(pid)).await;
    assert_eq!(served.unwrap().as_deref(), Some("v"));
}
