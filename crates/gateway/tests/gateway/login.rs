//! Choosing a bucket on the shared port, and losing the right to it.

use std::time::Duration;

use chrono::{TimeDelta, Utc};
use memdeck_model::routing::SecretHash;
use memdeck_protocol::decoder::{MAX_KEYS_LINE, MAX_LINE};

use crate::rig::{BLOG, Client, Rig, SHOP, hashed, packet::*};

const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated\r\n";
const WRONG: &str = "CLIENT_ERROR authentication failure\r\n";

fn logged_in(rig: &Rig, name: &str, secret: &str) -> Client {
    let mut client = rig.stranger();
    assert_eq!(client.log_in(name, secret), "STORED\r\n");
    client
}

#[test]
fn the_text_login_picks_the_bucket() {
    let rig = Rig::start(1);
    rig.client(SHOP).set("k", "shop's");
    let mut client = rig.stranger();
    client.ask("get k k\r\nflush_all\r\nstats\r\nmg k v\r\n", &UNAUTHENTICATED.repeat(4));
    assert_eq!(client.log_in("shop", "blog-secret"), WRONG);
    assert_eq!(client.log_in("nobody", "shop-secret"), WRONG);
    assert_eq!(client.log_in("shop", ""), "CLIENT_ERROR bad authentication token format\r\n");
    client.send("set x 0 0 16\r\nshop shop-secret\r\nget k\r\n");
    client.expect("STORED\r\nVALUE k 0 6\r\nshop's\r\nEND\r\n");
    assert_eq!(logged_in(&rig, "blog", "blog-secret").get("k"), None);
    assert_eq!(rig.nodes_stat("cmd_set"), 1, "a login was stored as a value");
}

#[test]
fn a_long_get_before_a_login_is_refused_once_and_not_kept() {
    let rig = Rig::start(1);
    let mut client = rig.stranger();
    client.ask(&format!("get{}", " k".repeat(MAX_LINE / 2)), UNAUTHENTICATED);
    client.send(" k".repeat(MAX_KEYS_LINE)).send("\r\n");
    assert_eq!(client.log_in("shop", "shop-secret"), "STORED\r\n");
    client.ask(&format!("get{}\r\n", " k".repeat(MAX_LINE * 8)), "END\r\n");
}

#[test]
fn sasl_plain_picks_the_bucket() {
    let rig = Rig::start(1);
    rig.client(SHOP).set("k", "v");
    let mut client = rig.stranger();
    assert_eq!(client.exchange(Packet::new(VERSION, "")).value, b"1.6.18");
    assert_eq!(client.exchange(Packet::new(MECHANISMS, "")).value, b"PLAIN");
    assert_eq!(client.exchange(Packet::new(GET, "k")).status, 0x20);
    assert_eq!(client.exchange(Packet::login("shop", "wrong")).status, 0x20);
    let right = Packet::login("shop", "shop-secret");
    assert_eq!(client.exchange(Packet { key: b"CRAM-MD5".into(), ..right.clone() }).status, 0x20);
    assert_eq!(client.exchange(right).status, 0);
    assert_eq!(client.exchange(Packet::new(GET, "k")).value, b"v");

    assert_eq!(client.exchange(Packet::login("blog", "wrong")).status, 0x20);
    assert_eq!(client.exchange(Packet::new(GET, "k")).status, 0x20);
}

#[test]
fn a_buckets_port_takes_its_own_login_and_no_other() {
    let rig = Rig::start(1);
    assert_eq!(rig.client(SHOP).log_in("shop", "shop-secret"), "STORED\r\n");
    assert_eq!(rig.client(SHOP).exchange(Packet::login("shop", "shop-secret")).status, 0);
    let mut astray = rig.client(SHOP);
    assert_eq!(astray.log_in("blog", "blog-secret"), WRONG);
    astray.expect_end();
    assert_eq!(rig.nodes_stat("cmd_set"), 0);
}

#[test]
fn the_anonymous_bucket_serves_those_who_try_no_login() {
    let rig = Rig::start(1);
    rig.console.change(|snapshot| snapshot.buckets[BLOG].anonymous = true);
    let mut anonymous = rig.stranger();
    anonymous.set("k", "two words");
    assert_eq!(rig.client(BLOG).get("k").unwrap(), "two words");
    assert_eq!(logged_in(&rig, "shop", "shop-secret").get("k"), None);

    let mut mistaken = rig.stranger();
    assert_eq!(mistaken.log_in("shop", "wrong"), WRONG);
    mistaken.ask("get k\r\n", UNAUTHENTICATED);

    rig.console.change(|snapshot| snapshot.buckets[BLOG].anonymous = false);
    anonymous.expect_end();
}

#[test]
fn an_old_secret_works_until_its_grace_ends() {
    let rig = Rig::start(1);
    let mut old = logged_in(&rig, "shop", "shop-secret");
    let grant = |grace: TimeDelta| {
        let old = SecretHash { expires_at: Some(Utc::now() + grace), ..hashed("shop-secret") };
        rig.console.change(|snapshot| snapshot.buckets[SHOP].secrets = vec![hashed("new"), old]);
    };
    grant(TimeDelta::hours(1));
    old.set("k", "v");
    let (mut late, mut new) =
        (logged_in(&rig, "shop", "shop-secret"), logged_in(&rig, "shop", "new"));

    grant(TimeDelta::milliseconds(500));
    rig.console.set(|console| console.down = true);
    old.expect_end();
    late.expect_end();
    assert_eq!(rig.stranger().log_in("shop", "shop-secret"), WRONG);
    assert_eq!(new.get("k").unwrap(), "v");
}

#[test]
fn revoking_a_secret_closes_the_connections_that_used_it() {
    let rig = Rig::start(1);
    let (mut revoked, mut by_port) = (logged_in(&rig, "shop", "shop-secret"), rig.client(SHOP));
    by_port.set("k", "v");
    rig.console.change(|snapshot| snapshot.buckets[SHOP].secrets = vec![hashed("new")]);
    revoked.expect_end();
    assert_eq!(by_port.get("k").unwrap(), "v");
}

#[test]
fn deleting_a_bucket_closes_its_connections() {
    let rig = Rig::with(1, |config| config.engine.threads = 2);
    let mut doomed = [logged_in(&rig, "blog", "blog-secret"), rig.client(BLOG)];
    let mut other = rig.client(SHOP);
    doomed[1].set("k", "v");
    rig.console.change(|snapshot| snapshot.buckets.remove(snapshot.buckets[BLOG].id));
    doomed.iter_mut().for_each(Client::expect_end);
    assert_eq!(rig.stranger().log_in("blog", "blog-secret"), WRONG);
    other.set("k", "v");
}

#[test]
fn a_client_has_only_so_long_to_log_in() {
    let rig =
        Rig::with(1, |config| config.engine.limits.login_timeout = Duration::from_millis(300));
    let mut needs_none = rig.client(SHOP);
    rig.stranger().expect("CLIENT_ERROR no login in the time allowed\r\n").expect_end();
    needs_none.set("k", "v");
}
