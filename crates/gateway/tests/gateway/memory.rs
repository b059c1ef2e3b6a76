//! The budget for clients' buffers, and the ends of connections that are idle or dead.

use std::{
    fs,
    io::{Read, Write},
    time::Duration,
};

use memdeck_model::{MB, gateways::BufferMemory};

use crate::rig::{BLOG, Client, Rig, SHOP, eventually};

const BUDGET: u64 = 16 * MB;

fn start() -> Rig {
    Rig::with(1, |config| config.engine.limits.memory_bytes = BUDGET as usize)
}

fn memory(rig: &Rig) -> BufferMemory {
    rig.console.load().memory.unwrap_or_default()
}

fn most_reported(rig: &Rig) -> u64 {
    let seconds = rig.console.seconds();
    seconds.iter().map(|second| second.load.memory.unwrap().used_bytes).max().unwrap()
}

#[test]
fn clients_that_stop_reading_stay_within_the_budget_and_cost_another_bucket_nothing() {
    let rig = start();
    let (value, mut neighbour) = ("v".repeat(500_000), rig.client(BLOG));
    rig.client(SHOP).set("k", &value);
    // The neighbour is slow too, and has been so for longer, but holds less than its share.
    neighbour.set("k", &value).send("get k\r\n".repeat(12));
    eventually("its replies have come", || rig.nodes_stat("get_hits") == 12);
    let mut deaf: Vec<Client> = (0..40).map(|_| rig.client(SHOP)).collect();
    deaf.iter_mut().for_each(|client| _ = client.send("get k\r\n".repeat(30)));

    eventually("some are closed", || memory(&rig).closed_connections > 0);
    eventually("values are dropped", || memory(&rig).dropped_replies > 0);
    assert!((BUDGET / 2..=BUDGET).contains(&most_reported(&rig)), "{}", most_reported(&rig));
    (0..12).for_each(|_| assert!(neighbour.values()[0].1 == value));
    assert!(rig.client(SHOP).get("k").unwrap() == value);
    drop(deaf);
    eventually("all is free again", || memory(&rig).used_bytes == 0);
    assert!(most_reported(&rig) <= BUDGET);
}

#[test]
fn half_sent_requests_count_and_the_bucket_that_holds_the_most_gives_way() {
    let rig = start();
    let half: String = format!("set k 0 0 1000000\r\n{}", "v".repeat(900_000));
    let mut neighbour = rig.client(BLOG);
    neighbour.send(&half);
    let mut stuck: Vec<Client> = (0..40).map(|_| rig.client(SHOP)).collect();
    stuck.iter_mut().for_each(|client| _ = client.socket.write_all(half.as_bytes()));

    eventually("those that do not fit are closed", || memory(&rig).closed_connections >= 23);
    assert!((BUDGET / 2..=BUDGET).contains(&most_reported(&rig)), "{}", most_reported(&rig));
    neighbour.ask(&format!("{}\r\n", "v".repeat(100_000)), "STORED\r\n");
    // They are closed for good, though nothing more arrives, so that their bucket is not slowed.
    eventually("the bucket is within its share", || memory(&rig).used_bytes <= BUDGET * 3 / 4);
}

#[test]
fn the_idle_timeout_closes_a_silent_client_and_none_that_waits_for_a_node() {
    let mut rig =
        Rig::with(1, |config| config.engine.limits.idle_timeout = Some(Duration::from_secs(2)));
    let mut waiting = rig.client(SHOP);
    waiting.set("k", "v");
    rig.nodes[0].pause().unwrap();
    waiting.send("get k\r\n");
    let (mut silent, mut halfway) = (rig.client(SHOP), rig.client(SHOP));
    halfway.send("set k 0 0 5\r\nv");
    assert_eq!(silent.socket.read(&mut [0]).unwrap(), 0);
    halfway.expect_end();
    rig.nodes[0].resume();
    assert_eq!(waiting.values().len(), 1);
    waiting.expect_end();
    eventually("they are counted", || rig.console.load().idle_closed == Some(3));
}

#[test]
#[cfg(target_os = "linux")]
fn a_clients_socket_has_keepalive() {
    let (_rig, mut client) = Rig::start(1).with_client();
    client.set("k", "v");
    let ports = [client.socket.peer_addr(), client.socket.local_addr()];
    let [own, peer] = ports.map(|address| format!(":{:04X}", address.unwrap().port()));
    eventually("the kernel runs its keepalive timer", || {
        fs::read_to_string("/proc/net/tcp").unwrap().lines().any(|line| {
            let fields: Vec<&str> = line.split_whitespace().collect();
            fields[1].ends_with(&own) && fields[2].ends_with(&peer) && fields[5].starts_with("02:")
        })
    });
}
