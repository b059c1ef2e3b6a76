//! One gateway takes the listeners and the clients of another.

use std::{
    fs::{self, File},
    future::{pending, ready},
    io::{Read, Write},
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread,
};

use memdeck_gateway::{GatewayConfig, GatewayServer, HandoverConfig, Predecessor, TlsRelays};
use memdeck_local::Authority;
use memdeck_model::feed::FeedChange;
use tempfile::{TempDir, tempdir};

use crate::{
    admin::{self, admin_of, with_admin_port},
    feed,
    rig::{
        BLOG, Client, LOST, NODE_FAILED, NODE_TIMEOUT, RUNTIME, Rig, SHOP, TOO_LARGE, eventually,
        loopback, on, packet::*,
    },
    sockets::{files, sockets_in},
    tls::{tls_client, tls_files},
};

fn replaceable(nodes: usize, adjust: impl FnOnce(&mut GatewayConfig)) -> (Rig, TempDir) {
    let folder = tempdir().unwrap();
    // Too long for a socket's address.
    let data = folder.path().join("d".repeat(120));
    fs::create_dir(&data).unwrap();
    let rig = Rig::with(nodes, |config| {
        let lock = File::create(data.join("lock")).unwrap().into();
        config.handover = Some(HandoverConfig { socket: data.join("handover.sock"), lock });
        config.snapshot_file = Some(data.join("snapshot.json"));
        config.sockets = sockets_in(&folder.path().join("sockets"));
        config.engine.threads = 2;
        adjust(config);
    });
    (rig, folder)
}

fn try_to_take_over(rig: &Rig, config: GatewayConfig) -> Result<GatewayServer, String> {
    RUNTIME.block_on(async {
        let socket = &rig.config.handover.as_ref().unwrap().socket;
        let found = Predecessor::find(socket, "next").await.unwrap().unwrap();
        let taken = GatewayServer::take_over(config, rig.console.clone(), found).await;
        taken.map_err(|error| error.to_string())
    })
}

/// Gives the old gateway.
fn supersede(rig: &mut Rig) -> GatewayServer {
    let mut new = None;
    // A machine that is too busy makes it give up, which must cost the clients nothing either.
    eventually("it takes over", || {
        new = try_to_take_over(rig, rig.config.clone()).inspect_err(|it| eprintln!("{it}")).ok();
        new.is_some()
    });
    let old = std::mem::replace(&mut rig.gateway, new).unwrap();
    assert_eq!(RUNTIME.block_on(old.replaced()), Some(std::process::id().cast_signed()));
    old
}

fn take_over(rig: &mut Rig) -> TlsRelays {
    let old = supersede(rig);
    RUNTIME.block_on(old.retire())
}

fn replace(rig: &mut Rig) {
    RUNTIME.block_on(take_over(rig).finish(pending()));
}

#[test]
fn every_connection_goes_on_from_where_it_was() {
    let (mut rig, folder) = replaceable(2, |config| {
        with_admin_port(config);
        config.engine.limits.max_value_bytes = 200_000;
    });
    rig.console.change(|snapshot| snapshot.buckets[BLOG].anonymous = true);
    let (admin, socket) = (admin_of(&rig), folder.path().join("sockets/shop.sock"));
    let [mut text, mut binary, mut failed, mut anonymous, mut silent] =
        [(); 5].map(|()| rig.stranger());
    let [mut sending, mut refused, mut slow] = [SHOP; 3].map(|bucket| rig.client(bucket));
    let (mut local, large) = (Client::of_socket(&socket), "x".repeat(100_000));
    assert_eq!(text.log_in("shop", "shop-secret"), "STORED\r\n");
    assert_eq!(binary.exchange(Packet::login("shop", "shop-secret")).status, 0);
    assert!(failed.log_in("shop", "wrong").starts_with("CLIENT_ERROR"));
    anonymous.set("k", "blog");
    local.set("k", "shop").set("large", &large);
    sending.ask("mn\r\nset half 0 0 4\r\nha", "MN\r\n");
    refused.ask("add huge 0 0 200005\r\nxxxxx", TOO_LARGE);
    // Far more than the sockets hold, so it stalls amid its keys with replies unsent.
    slow.send(format!("gets{}\r\nmn\r\n", " large".repeat(400)));
    slow.socket.peek(&mut [0]).unwrap();

    for _ in 0..2 {
        replace(&mut rig);
    }
    assert!(!rig.console.position().leaving);
    assert_eq!((admin_of(&rig), admin::get(admin, "/readyz").0), (admin, 200));
    assert_eq!([text.get("k").unwrap(), local.get("k").unwrap()], ["shop", "shop"]);
    assert_eq!(binary.exchange(Packet::new(GET, "k")).value, b"shop");
    assert!(failed.say("get k").starts_with("CLIENT_ERROR"));
    assert_eq!(anonymous.get("k").unwrap(), "blog");
    assert_eq!(silent.log_in("shop", "shop-secret"), "STORED\r\n");
    assert_eq!(sending.ask("lf\r\n", "STORED\r\n").get("half").unwrap(), "half");
    refused.ask(&format!("{}\r\nmn\r\n", "x".repeat(200_000)), "MN\r\n");
    assert!(slow.values() == vec![("large".to_owned(), large); 400]);
    slow.expect("MN\r\n");
    assert_eq!(Client::of_socket(&socket).get("k"), rig.client(SHOP).get("k"));

    rig.console.change(|snapshot| snapshot.buckets[SHOP].secrets.clear());
    [text, binary, silent].iter_mut().for_each(Client::expect_end);
    let handover = fs::metadata(&rig.config.handover.as_ref().unwrap().socket).unwrap();
    assert_eq!(handover.permissions().mode() & 0o777, 0o600);
    rig.config.sockets.as_mut().unwrap().buckets = vec!["blog".into()];
    replace(&mut rig);
    assert_eq!(files(socket.parent().unwrap()), ["blog.sock"]);
    drop((failed, anonymous, sending, refused, slow, local));
    rig.stop_gateway();
    assert_eq!(files(socket.parent().unwrap()), [""; 0]);
    assert_eq!(rig.console.counted(SHOP, |row| row.hits), 406);
}

#[test]
fn under_load_and_changes_no_request_fails_or_runs_twice() {
    let authority = Authority::create().unwrap();
    let (rig, folder) = replaceable(2, |config| {
        with_admin_port(config);
        config.tls = Some(tls_files(&authority, false));
    });
    let mut rig = rig.replicated();
    let (port, admin, console) = (loopback(rig.port(SHOP)), admin_of(&rig), rig.console.clone());
    let blog = loopback(rig.port(BLOG));
    let connect = |kind: usize| match kind % 3 {
        0 => Client::connect(port),
        1 => Client::of_socket(&folder.path().join("sockets/shop.sock")),
        _ => tls_client(&authority, port),
    };
    let (is_done, rounds) = (&AtomicBool::new(false), &[const { AtomicU64::new(0) }; 8]);
    let repeat = |index: usize, round: &mut dyn FnMut(u64)| {
        while !is_done.load(SeqCst) {
            round(rounds[index].load(SeqCst));
            rounds[index].fetch_add(1, SeqCst);
        }
    };
    let mut relays = Vec::new();
    thread::scope(|scope| {
        let _stop = Finally(|| is_done.store(true, SeqCst));
        for kind in 0..6 {
            scope.spawn(move || {
                let (key, mut client) = (format!("count{kind}"), connect(kind));
                client.set(&key, "1000000");
                repeat(kind, &mut |round| {
                    // Half of them connect anew each time.
                    if kind >= 3 {
                        client = connect(kind);
                    }
                    let count = 1_000_001 + round;
                    let values = format!("VALUE {key} 0 7\r\n{count}\r\n").repeat(2);
                    let request = format!("incr {key} 1\r\nget {key} {key}\r\n");
                    client.ask(&request, &format!("{count}\r\n{values}END\r\n"));
                });
            });
        }
        scope.spawn(|| {
            let mut client = Client::connect(blog);
            repeat(6, &mut |_| {
                assert_eq!(client.set("k", "v").ask("flush_all\r\n", "OK\r\n").get("k"), None);
            });
        });
        scope.spawn(|| {
            repeat(7, &mut |_| {
                assert_eq!(admin::get(admin, "/readyz").0, 200);
                console.change(|snapshot| snapshot.buckets[BLOG].quota_mb += 1);
            });
        });
        for _ in 0..3 {
            let before = rounds.each_ref().map(|it| it.load(SeqCst));
            eventually("every client has worked", || {
                rounds.iter().zip(before).all(|(now, before)| now.load(SeqCst) > before + 2)
            });
            relays.push(take_over(&mut rig));
        }
    });
    // The clients have closed their connections.
    relays.into_iter().for_each(|it| RUNTIME.block_on(it.finish(pending())));
}

struct Finally<F: Fn()>(F);

impl<F: Fn()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}

#[test]
fn tls_is_relayed_until_its_time_is_up_also_for_a_client_that_shakes_hands_late() {
    let authority = Authority::create().unwrap();
    let (mut rig, _folder) = replaceable(1, |it| it.tls = Some(tls_files(&authority, false)));
    let port = loopback(rig.port(SHOP));
    let (mut late, mut plain) = (tls_client(&authority, port), rig.client(SHOP));
    let (mut secure, large) = (tls_client(&authority, port), "x".repeat(900_000));
    secure.set("k", &large).send("get k\r\n".repeat(20));
    secure.socket.peek(&mut [0]).unwrap();

    let relays = take_over(&mut rig);
    (0..20).for_each(|_| assert!(secure.values()[0].1 == large));
    assert!(late.get("k").unwrap() == large && plain.get("k").unwrap() == large);
    RUNTIME.block_on(relays.finish(ready(())));
    [secure, late].iter_mut().for_each(Client::expect_end);
    assert!(plain.get("k").unwrap() == large);
    tls_client(&authority, port).set("k", "v");
}

#[test]
fn the_old_gateway_serves_on_when_the_new_one_fails() {
    let authority = Authority::create().unwrap();
    let (mut rig, folder) = replaceable(1, |it| it.tls = Some(tls_files(&authority, false)));
    let socket = folder.path().join("sockets/shop.sock");
    let secure = tls_client(&authority, loopback(rig.port(SHOP)));
    let mut clients = [rig.client(SHOP), Client::of_socket(&socket), secure];
    let mut around = |failure: &mut dyn FnMut()| {
        clients.iter_mut().for_each(|client| _ = client.ask("mn\r\nset k 0 0 2\r\no", "MN\r\n"));
        failure();
        clients.iter_mut().for_each(|client| _ = client.ask("k\r\n", "STORED\r\n"));
        assert_eq!(Client::of_socket(&socket).get("k").unwrap(), "ok");
        rig.console.change(|snapshot| snapshot.buckets[SHOP].quota_mb += 1);
    };
    let fails_with = |config: GatewayConfig, words: &str| {
        let message = try_to_take_over(&rig, config).err().unwrap();
        assert!(message.contains(words), "{message}");
    };

    let taken = TcpListener::bind(loopback(0)).unwrap();
    let admin_listen = taken.local_addr().ok();
    around(&mut || {
        fails_with(GatewayConfig { admin_listen, ..rig.config.clone() }, "cannot listen")
    });
    around(&mut || {
        fs::remove_file(rig.config.snapshot_file.as_ref().unwrap()).unwrap();
        fails_with(rig.config.clone(), "snapshot in force cannot be read");
    });

    // Ones that die, talk nonsense or hang. The last is told so.
    let handover = folder.path().join("short.sock");
    std::os::unix::fs::symlink(&rig.config.handover.as_ref().unwrap().socket, &handover).unwrap();
    let frame =
        |json: &str| [&(json.len() as u32).to_be_bytes()[..], &[0; 8], json.as_bytes()].concat();
    let start = [frame(r#"{"hello":{"format":9,"version":"9"}}"#), frame(r#""start""#)].concat();
    for (bytes, answer) in [
        (start.clone(), r#"{"client":"#),
        (vec![0xff; 12], "does not understand"),
        ([start.clone(), frame(r#""commit""#)].concat(), "does not understand"),
        (start, "not prepared within 5 s"),
    ] {
        around(&mut || {
            let (mut peer, mut heard) = (Client::of_socket(&handover).socket, Vec::new());
            peer.write_all(&bytes).unwrap();
            while !String::from_utf8_lossy(&heard).contains(answer) {
                let mut more = [0; 1024];
                let length = peer.read(&mut more).unwrap();
                assert!(length > 0, "{}", String::from_utf8_lossy(&heard));
                heard.extend(&more[..length]);
            }
        });
    }

    rig.gateway.as_ref().unwrap().begin_to_drain();
    around(&mut || fails_with(rig.config.clone(), "is stopping"));
    drop(clients);
    rig.stop_gateway();
    eventually("there is none to take over from", || {
        matches!(RUNTIME.block_on(Predecessor::find(&handover, "next")), Ok(None))
    });
}

#[test]
fn a_write_in_doubt_holds_a_takeover_up_and_its_fence_is_passed_on() {
    let (mut rig, _folder) = replaceable(1, |it| it.engine.limits.node_timeout = NODE_TIMEOUT);
    let mut client = rig.client(SHOP);
    client.set("k", "first");
    rig.console.set(|console| (console.down, console.takes_fences) = (true, true));
    rig.nodes[0].pause().unwrap();
    client.ask("set k 0 0 4\r\nlate\r\n", NODE_FAILED);
    let message = try_to_take_over(&rig, rig.config.clone()).err().unwrap();
    assert!(message.contains("writes that timed out"), "{message}");

    rig.nodes[0].resume();
    let _old = supersede(&mut rig);
    assert_eq!(client.get("k"), None);
    rig.console.set(|console| console.down = false);
    eventually("the new one asks for the fence", || {
        rig.console.read(|state| state.fences.iter().any(|call| call.writes.len() == 1))
    });
}

#[test]
fn a_snapshot_that_is_not_released_holds_a_takeover_up_and_subscribers_get_a_gap() {
    let (rig, _folder) = replaceable(2, |_| {});
    let (mut rig, mut client) = rig.placed(&[0, 1], &[]).with_client();
    feed::switch_on(&rig);
    client.set("k", "1");
    feed::published_up_to(&rig, &FeedChange::Set("k".into()));
    rig.console.set(|console| console.releases_up_to = Some(console.snapshot.version));
    rig.console.change(on(&[1, 0], &[]));
    let refusal = try_to_take_over(&rig, rig.config.clone()).err().unwrap();
    assert!(refusal.contains("has not released the last snapshot"), "{refusal}");
    client.ask("incr k 1\r\n", LOST);
    rig.console.set(|console| console.releases_up_to = None);
    replace(&mut rig);
    client.ask("incr k 1\r\n", "2\r\n");
    assert!(rig.console.read(|state| state.publications.iter().all(|it| !it.last)));
    feed::published_up_to(&rig, &FeedChange::Gap);
}
