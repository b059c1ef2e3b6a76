//! A client's `flush_all`.

use chrono::{TimeDelta, Utc};

use crate::rig::{Rig, SHOP, eventually};

#[test]
fn a_flush_takes_its_place_in_a_pipeline_and_holds_for_every_gateway() {
    let rig = Rig::start(2);
    let second = rig.second_gateway();
    let (mut client, mut elsewhere) = (rig.client(SHOP), rig.client_of(&second, SHOP));
    for flush in ["flush_all\r\n", "flush_all noreply\r\n", "flush_all 0\r\n", "flush_all -1\r\n"] {
        client
            .send(format!("set before 0 0 1\r\nb\r\n{flush}set after 0 0 1\r\na\r\n"))
            .expect(if flush.contains("noreply") { "STORED\r\n" } else { "STORED\r\nOK\r\n" })
            .expect("STORED\r\n");
        elsewhere.ask("get before after\r\n", "VALUE after 0 1\r\na\r\nEND\r\n");
    }
}

#[test]
fn a_delay_is_seconds_from_now_or_a_unix_time() {
    let (rig, mut client) = Rig::start(1).with_client();
    client.set("k", "v");
    for (when, delay) in [(3600, 3600), (Utc::now().timestamp() + 7200, 7200)] {
        client.ask(&format!("flush_all {when}\r\n"), "OK\r\n");
        let at = rig.console.snapshot().buckets[SHOP].scheduled_flush.unwrap().at;
        assert!((at - Utc::now() - TimeDelta::seconds(delay)).abs() < TimeDelta::minutes(2));
        assert_eq!(client.get("k").unwrap(), "v");
    }
    client.ask(&format!("flush_all {}\r\n", Utc::now().timestamp() - 10), "OK\r\n");
    assert_eq!(client.get("k"), None);
}

#[test]
fn a_delayed_flush_comes_on_time_with_the_console_down() {
    let (rig, mut client) = Rig::start(1).with_client();
    client.set("k", "v").ask("flush_all 2\r\n", "OK\r\n");
    rig.console.set(|console| console.down = true);
    let at = rig.console.snapshot().buckets[SHOP].scheduled_flush.unwrap().at;
    eventually("the value is gone", || {
        let (asked_at, gone) = (Utc::now(), client.get("k").is_none());
        assert!(if gone { Utc::now() >= at } else { asked_at < at });
        gone
    });
    assert_eq!(client.set("k", "new").get("k").unwrap(), "new");
}

#[test]
fn a_flush_fails_while_the_console_is_down() {
    let (rig, mut client) = Rig::start(1).with_client();
    client.set("k", "v");
    rig.console.set(|console| console.down = true);
    client.ask("flush_all\r\n", "SERVER_ERROR the console did not confirm the flush\r\n");
    assert_eq!(client.get("k").unwrap(), "v");
}

#[test]
fn flushes_that_arrive_during_a_call_share_the_next_and_not_that_one() {
    let rig = Rig::start(1);
    let (mut first, before) = (rig.client(SHOP), rig.console.snapshot().version);
    rig.console.set(|console| console.holds_flushes = true);
    first.send("flush_all\r\n");
    eventually("the first is in force", || rig.console.position().released == before + 1);
    let mut later: Vec<_> = (0..20).map(|_| rig.client(SHOP)).collect();
    for client in &mut later {
        client.ask("set k 0 0 1\r\nv\r\nflush_all\r\n", "STORED\r\n");
    }
    later[19].expect_silence();
    rig.console.set(|console| console.holds_flushes = false);
    first.expect("OK\r\n");
    for client in &mut later {
        assert_eq!(client.expect("OK\r\n").get("k"), None);
    }
    assert_eq!(rig.console.snapshot().version, before + 2);
}
