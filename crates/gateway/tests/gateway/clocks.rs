//! Nodes whose clocks are not the gateway's.

use chrono::Utc;
use memdeck_local::Memcached;

use crate::{
    bucket_limits::{expect_ttl, with_ttl},
    rig::{Rig, SHOP, packet::*},
};

const HOUR: i32 = 3600;
const DAY: i64 = 86_400;

/// Node 0 is an hour ahead, and node 1 an hour behind.
fn drifting() -> Rig {
    let start = |offset: i32| Memcached::builder().clock_offset(offset).start().unwrap();
    let rig = Rig::on_nodes(vec![start(HOUR), start(-HOUR)], |_| {});
    let ahead = rig.direct(0).stat("time").cast_signed() - Utc::now().timestamp();
    assert!(ahead > 3000, "libfaketime has no effect. ./x test installs it");
    rig
}

#[test]
fn a_unix_time_is_judged_by_the_gateways_clock_in_every_command() {
    let (rig, mut client) = drifting().with_client();
    for key in [rig.key_on(0), rig.key_on(1)] {
        for seconds in [900, 30 * DAY, 40 * DAY] {
            let at = || Utc::now().timestamp() + seconds;
            for command in [
                "set KEY 0 TIME 1\r\n1",
                "touch KEY TIME",
                "gat TIME KEY",
                "ms KEY 1 TTIME\r\n1",
                "mg KEY TTIME",
                "ma KEY TTIME",
                "md KEY\r\nma KEY NTIME",
                "md KEY\r\nmg KEY NTIME",
            ] {
                let command = command.replace("KEY", &key).replace("TIME", &at().to_string());
                client.set(&key, "1").run(&command);
                expect_ttl(&mut client, &key, seconds);
            }
            let mut binary = rig.client(SHOP);
            client.set(&key, "1");
            assert_eq!(binary.exchange(with_ttl(TOUCH, &key, 0, at() as u32)).status, 0);
            expect_ttl(&mut client, &key, seconds);
            client.ask(&format!("md {key}\r\n"), "HD\r\n");
            assert_eq!(binary.exchange(with_ttl(INCREMENT, &key, 16, at() as u32)).status, 0);
            expect_ttl(&mut client, &key, seconds);
        }
        let past = Utc::now().timestamp() - 900;
        client.ask(&format!("set {key} 0 {past} 1\r\nv\r\n"), "STORED\r\n");
        assert_eq!(client.get(&key), None);
    }
}

#[test]
fn a_copy_expires_with_its_primary_whatever_their_clocks_say() {
    let (rig, mut client) = drifting().placed(&[0, 1], &[]).with_client();
    client.set("k", "v");
    for seconds in [900, 40 * DAY] {
        let at = Utc::now().timestamp() + seconds;
        client.ask(&format!("set k 0 {at} 1\r\nv\r\n"), "STORED\r\n");
        for node in [0, 1] {
            expect_ttl(&mut rig.direct(node), &rig.stored_key(node, "k"), seconds);
        }
    }
}
