//! Adopting from servers that have no meta commands.

use memdeck_local::OldMemcached;

use super::{HASHING, HashingClient};
use crate::prelude::*;

const KEYS: usize = 40;
const UNKNOWN_TTL: i64 = 5000;
const TOO_OLD: &str = "SERVER_ERROR the key's node is too old for this command";
const GET: u8 = 0x00;
const SET: u8 = 0x01;
const DELETE: u8 = 0x04;
const INCREMENT: u8 = 0x05;
const GET_AND_TOUCH: u8 = 0x1d;
const NOT_FOUND: u16 = 1;
const EXISTS: u16 = 2;

/// Uses each kind of command through the bucket, and looks for its effect on the old servers.
fn use_every_command(bucket: &Bucket, direct: &mut HashingClient, key: &str) {
    let (mut text, mut binary) = (bucket.client(), bucket.client());
    assert_eq!(text.ask(&format!("set {key} 4000000000 0 1\r\n5")), "STORED");
    assert_eq!(text.ask(&format!("incr {key} 2")), "7");
    assert_eq!([text.ask(&format!("mg {key} f v")), text.line()], ["VA 1 f4000000000", "7"]);
    let touched = [text.ask(&format!("gat 900 {key}")), text.line(), text.line()];
    assert_eq!(touched, [&format!("VALUE {key} 4000000000 1"), "7", "END"]);
    assert_eq!(direct.get(key).as_deref(), Some("7"));

    let (status, cas, body) = binary.packet(GET, key, [&[], &[]], 0);
    assert_eq!((status, &body[4..]), (0, &b"7"[..]));
    assert_eq!(binary.packet(SET, key, [&[0; 8], b"new"], cas).0, 0);
    assert_eq!(binary.packet(SET, key, [&[0; 8], b"late"], cas).0, EXISTS);
    assert_eq!(binary.packet(DELETE, key, [&[], &[]], cas).0, EXISTS);
    assert_eq!(direct.get(key).as_deref(), Some("new"));
    let (status, cas, body) = binary.packet(GET_AND_TOUCH, key, [&900_u32.to_be_bytes(), &[]], 0);
    assert_eq!((status, &body[4..]), (0, &b"new"[..]));
    assert_eq!(binary.packet(DELETE, key, [&[], &[]], cas).0, 0);
    assert_eq!((binary.packet(GET, key, [&[], &[]], 0).0, direct.get(key)), (NOT_FOUND, None));

    let count = [&3_u64.to_be_bytes()[..], &20_u64.to_be_bytes(), &[0; 4]].concat();
    for expected in [20_u64, 23] {
        let (status, _, body) = binary.packet(INCREMENT, key, [&count, &[]], 0);
        assert_eq!((status, body), (0, expected.to_be_bytes().to_vec()));
    }
    assert_eq!(direct.get(key).as_deref(), Some("23"));
}

async fn adopt_from(version: &str) {
    let (memdeck, _nodes) = Memdeck::with_nodes(2).await;
    let old = [version; 2].map(|version| OldMemcached::start(version).unwrap());
    let lists_keys = old[0].release() >= [1, 4, 31];
    let mut direct = HashingClient::connect(old.iter().map(OldMemcached::port));
    direct.fill("k", KEYS, "v");
    assert_eq!(direct.to("unread").ask("set unread 0 2000 1\r\nx"), "STORED");
    let servers: Vec<String> = old.iter().map(OldMemcached::address).collect();
    let adopt = json!({"servers": servers, "hashing": HASHING});
    let shop = memdeck.create_bucket_with(json!({"name": "shop", "adopt": adopt})).await;
    let mut client = shop.client();
    let read_all = |client: &mut Client| {
        (0..KEYS).for_each(|n| assert_eq!(client.get(&format!("k{n}")), Some(format!("v{n}"))));
    };
    let read_until_taken_over = async |client: &mut Client, answer: &Value| {
        until("it has taken over", async || {
            read_all(client);
            memdeck.adoption_state("shop").await == "taken_over"
        })
        .await;
        memdeck.await_operation(answer).await;
    };

    read_all(&mut client);
    use_every_command(&shop, &mut direct, "sharing");
    assert_eq!(client.ask("mg k1 f t"), "HD f1");
    assert_eq!([client.ask("mg k1 v N30"), client.ask("me k1")], [TOO_OLD; 2]);

    let warm = json!({"warm_seconds": 8, "unknown_ttl_seconds": UNKNOWN_TTL});
    let answer = memdeck.ask_step("shop", "take-over", warm).await.expect(202);
    memdeck.operation_where(&answer, "it copies", |it| it["phase"] == "copying").await;
    assert_eq!(client.ask("set written 0 300 1\r\nx"), "STORED");
    use_every_command(&shop, &mut direct, "copying");
    read_until_taken_over(&mut client, &answer).await;

    read_all(&mut client);
    assert_eq!(client.ask("mg k7 f"), "HD f7");
    assert!((200..=302).contains(&client.seconds_left("written")));
    if lists_keys {
        assert!((1900..=2003).contains(&client.seconds_left("unread")));
    } else {
        assert_eq!(client.get("unread"), None);
        assert!((UNKNOWN_TTL - 100..=UNKNOWN_TTL).contains(&client.seconds_left("k0")));
    }
    use_every_command(&shop, &mut direct, "taken_over");
    assert_eq!(client.ask("set brief 0 2 1\r\nx"), "STORED");
    until("it expires on the old server too", async || direct.get("brief").is_none()).await;

    memdeck.step("shop", "go-back").await;
    read_all(&mut client);
    assert_eq!(client.get("taken_over").as_deref(), Some("23"));
    assert_eq!(client.get("unread").as_deref(), Some("x"));

    let answer =
        memdeck.ask_step("shop", "take-over", json!({"warm_seconds": 5})).await.expect(202);
    read_until_taken_over(&mut client, &answer).await;
    memdeck.step("shop", "finish").await;
    read_all(&mut client);
    client.set("k0", "after");
    assert_eq!(direct.get("k0").as_deref(), Some("v0"));
}

#[tokio::test]
async fn a_bucket_adopts_from_memcached_1_4_by_warming_on_reads() {
    adopt_from("1.4.15").await;
}

#[tokio::test]
async fn a_bucket_adopts_from_memcached_1_5_with_the_times_that_it_lists() {
    adopt_from("1.5.22").await;
}
