//! A bucket that grows faster than it is swept.

use chrono::Utc;
use memdeck_model::{MB, expiries::Expiries, names::BucketId};
use tempfile::TempDir;

use crate::rig::{BLOG, Client, Rig, SHOP, eventually, packet::Packet};

const NO_ROOM: &str = "SERVER_ERROR out of memory storing object\r\n";
const SIZE: usize = 100_000;
/// So many values of [`SIZE`] fit the 2 MB of a bucket that is at its quota.
const ROOM: std::ops::RangeInclusive<usize> = 20..=21;

/// A sweep has found the shop at its quota.
fn full(rig: Rig) -> Rig {
    rig.console.count(|sweep| {
        (sweep.begun, sweep.finished, sweep.enforced) = (1, 1, true);
        (sweep.gateways, sweep.overshoot_percent) = (1, 5);
        sweep.used = vec![(BucketId(1), 10 * MB)];
    });
    rig
}

/// Stores new keys until one is refused, and gives how many were not.
fn fill(client: &mut Client, prefix: &str) -> usize {
    let value = "v".repeat(SIZE);
    let mut replies = (0..200).map(|n| client.try_set(&format!("{prefix}{n}"), &value));
    replies.position(|reply| reply == NO_ROOM).unwrap_or(200)
}

fn calls(rig: &Rig) -> usize {
    rig.console.read(|state| state.sweep_calls.len())
}

fn sweep(rig: &Rig) {
    rig.console.count(|sweep| sweep.begun += 1);
    rig.console.count(|sweep| sweep.finished = sweep.begun);
}

#[test]
fn without_room_whatever_grows_the_bucket_is_refused_and_all_else_is_served() {
    let (rig, mut client) = full(Rig::start(2)).with_client();
    client.set("small", "1").set("stale", "1");
    assert!(ROOM.contains(&fill(&mut client, "k")));
    assert_eq!(calls(&rig), 1);
    assert_eq!(rig.console.read(|state| state.sweep_calls[0].buckets.clone()), [BucketId(1)]);

    // Larger than what any thread has drawn ahead.
    let (value, shorter) = ("w".repeat(SIZE), "w".repeat(SIZE / 2));
    client.set("k0", &value).set("k1", &shorter);
    client.ask(&format!("add k0 0 0 {SIZE}\r\n{value}\r\n"), "NOT_STORED\r\n");
    for store in ["append small 0 0", "add new 0 0", "set stale 0 0", "ms new"] {
        client.ask(&format!("{store} {SIZE}\r\n{value}\r\n"), NO_ROOM);
    }
    assert_eq!(rig.client(SHOP).exchange(Packet::set("new", &value)).status, 0x82);
    client.ask("mg small v\r\nmg stale\r\nmg new\r\n", "VA 1\r\n1\r\nEN\r\nEN\r\n");
    rig.expect_count(|row| row.refused.quota, 6);
    for command in ["mg", "ma"] {
        assert!((0..1000).any(|n| client.say(&format!("{command} v{command}{n} N0")) == NO_ROOM));
    }
    client.ask("ma small N0\r\n", "HD\r\n");
    rig.client(BLOG).set("k", &value);

    client.ask("flush_all\r\n", "OK\r\n");
    assert_eq!(fill(&mut client, "flushed"), 0);
    sweep(&rig);
    assert!(ROOM.contains(&fill(&mut client, "swept")));
    assert_eq!(calls(&rig), 2);
}

#[test]
fn a_pipelined_flood_of_small_values_stops_at_the_room_with_its_copies_counted() {
    let (rig, mut client) = full(Rig::start(2).replicated()).with_client();
    let value = "v".repeat(300);
    let flood: String =
        (0..6000).map(|n| format!("set k{n} 0 0 300 noreply\r\n{value}\r\n")).collect();
    client.send(flood).ask("mn\r\n", "MN\r\n");
    let held = rig.nodes_stat("bytes");
    assert!(held.abs_diff(2 * MB) < MB / 10, "{held}");
}

#[test]
fn a_store_that_waits_goes_on_when_a_sweep_makes_room() {
    let (rig, mut client) = full(Rig::start(1)).with_client();
    let value = "v".repeat(900_000);
    client.set("a", &value).set("b", &value).set("c", &value);
    rig.console.count(|sweep| sweep.begun += 1);
    client.send(format!("set d 0 0 {SIZE}\r\n{}\r\nmg d\r\n", &value[..SIZE])).expect_silence();
    rig.console.count(|sweep| sweep.finished = sweep.begun);
    client.expect("STORED\r\nHD\r\n");
}

#[test]
fn overwriting_uses_up_no_room_and_shows_in_no_count_of_the_nodes() {
    let (rig, mut client) = full(Rig::start(2)).with_client();
    for size in [500, 20_000] {
        let value = "v".repeat(size);
        let round: String =
            (0..20).map(|n| format!("set k{n} 7 0 {size}\r\n{value}\r\n")).collect();
        for _ in 0..10_000_000 / round.len() {
            client.ask(&round, &"STORED\r\n".repeat(20));
        }
    }
    assert_eq!((calls(&rig), rig.nodes_stat("cmd_get")), (0, 0));
    assert_eq!(rig.nodes_stat("cmd_set"), client.stat("cmd_set"));
}

#[test]
fn a_bucket_that_no_sweep_has_counted_is_held_to_its_quota_from_the_first_store() {
    let mut rig = Rig::start(1);
    rig.console.set(|state| state.sweep = Default::default());
    rig.restart_gateway();
    // 10 MB, and 2 MB of overshoot.
    assert!((122..=128).contains(&fill(&mut rig.client(SHOP), "k")));
    assert_eq!(calls(&rig), 1);
}

#[test]
fn nothing_is_refused_where_the_nodes_refuse_sweeps_but_a_stalled_sweeper_lifts_no_quota() {
    let (rig, mut client) = full(Rig::start(1)).with_client();
    rig.console.count(|sweep| sweep.enforced = false);
    assert_eq!(fill(&mut client, "unenforced"), 200);
    rig.console.count(|sweep| sweep.stalled = true);
    assert_eq!(fill(&mut client, "stalled"), 0);
}

/// Returns once the gateway knows that the console is away: only then does it measure touches.
fn lose_console(rig: &Rig, client: &mut Client) {
    rig.console.set(|state| state.down = true);
    let (mut node, touches) = (rig.direct(0), "touch p 0\r\n".repeat(500));
    client.set("p", "v");
    eventually("the node answers an `me` for each touch", || {
        let before = node.stat("bytes_written");
        client.ask(&touches, &"TOUCHED\r\n".repeat(500));
        node.stat("bytes_written") - before > 500 * 55
    });
}

#[test]
fn without_the_console_the_room_holds_also_after_a_restart_and_overwriting_goes_on() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("snapshot.json");
    let mut rig = full(Rig::with(1, |config| config.snapshot_file = Some(file)));
    let mut client = rig.client(SHOP);
    lose_console(&rig, &mut client);
    assert!(ROOM.contains(&fill(&mut client, "k")));

    rig.restart_gateway();
    let (mut client, value) = (rig.client(SHOP), "w".repeat(SIZE));
    assert_eq!(fill(&mut client, "restarted"), 0);
    (0..200).for_each(|n| _ = client.set(&format!("k{}", n % 20), &value));
    rig.client(BLOG).set("k", &value);

    // A delete gives its room back, unless it leaves the item.
    for n in 0..10 {
        client.ask(&format!("md k{n} C1\r\nmd k{n} I\r\n"), "EX\r\nHD\r\n");
    }
    assert_eq!(fill(&mut client, "kept"), 0);
    (0..10).for_each(|n| _ = client.ask(&format!("delete k{n}\r\n"), "DELETED\r\n"));
    assert!((9..=11).contains(&fill(&mut client, "freed")));
}

#[test]
fn without_the_console_items_that_expire_give_their_room_back_unless_they_are_kept_alive() {
    let rig = full(Rig::start(1));
    let (mut client, value) = (rig.client(SHOP), "v".repeat(SIZE));
    lose_console(&rig, &mut client);
    for n in 0..18 {
        client.ask(&format!("set k{n} 0 8 {SIZE}\r\n{value}\r\n"), "STORED\r\n");
        match n {
            0..4 => _ = client.ask(&format!("touch k{n} 0\r\n"), "TOUCHED\r\n"),
            4..8 => _ = client.set(&format!("k{n}"), &value),
            _ => {}
        }
    }
    let (mut stored, last_expiry) = (fill(&mut client, "early"), Utc::now().timestamp() + 10);
    eventually("the ten others have expired", || Utc::now().timestamp() > last_expiry);
    stored += fill(&mut client, "late");
    assert!((11..=15).contains(&stored), "{stored}");
}

#[test]
fn without_the_console_what_the_last_sweep_counted_expires_too() {
    let rig = full(Rig::start(1));
    let (mut expiries, now) = (Expiries::default(), Utc::now().timestamp() as u32);
    expiries.add(now, 2 * MB as i64, now);
    expiries.add(now + 3600, 8 * MB as i64, now);
    rig.console.count(|sweep| sweep.expiries = vec![(BucketId(1), expiries)]);
    let mut client = rig.client(SHOP);
    lose_console(&rig, &mut client);
    assert!((40..=43).contains(&fill(&mut client, "k")));
}
