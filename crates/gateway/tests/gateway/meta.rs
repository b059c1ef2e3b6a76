//! The meta commands.

use base64::{Engine, engine::general_purpose::STANDARD};
use memdeck_protocol::dialect::release;

use crate::{
    bucket_limits::expect_ttl,
    rig::{Rig, SHOP},
};

#[test]
fn replies_echo_the_clients_key_and_opaque() {
    let (_rig, mut client) = Rig::start(2).with_client();
    client
        .ask("ms k 2 F5 T0 k Oa\r\n41\r\n", "HD kk Oa\r\n")
        .ask("mg k Ob k f s t v\r\n", "VA 2 Ob kk f5 s2 t-1\r\n41\r\n")
        .ask("ma k v k\r\n", "VA 2 kk\r\n42\r\n");
    let (cas, described) = (client.cas_of("k"), client.say("me k"));
    assert!(described.starts_with("ME k exp=-1 "), "{described}");
    assert!(described.contains(&format!(" cas={cas} ")), "{described}");
    client
        .ask(&format!("md k C{} k\r\n", cas + 1), "EX kk\r\n")
        .ask(&format!("md k C{cas} k Oc\r\n"), "HD kk Oc\r\n")
        .ask("md k k\r\nme k\r\n", "NF kk\r\nEN\r\n");
}

#[test]
fn a_command_with_too_long_an_opaque_has_no_effect() {
    let rig = Rig::start(1);
    rig.client(SHOP)
        .ask("ma k N0 J5 T1000 v\r\n", "VA 1\r\n5\r\n")
        .ask(&format!("ma k O{}\r\n", "o".repeat(32)), "CLIENT_ERROR opaque token too long\r\n")
        .ask("mg k v\r\n", "VA 1\r\n5\r\n");
}

#[test]
fn quiet_mode_leaves_out_the_usual_replies_across_nodes() {
    let rig = Rig::start(2);
    let (one, two) = (rig.key_on(0), rig.key_on(1));
    rig.client(SHOP)
        .send(format!("ms {one} 1 q\r\n1\r\nmg {two} v q\r\nma {one} q\r\nmg {one} v q O1\r\n"))
        .send(format!("md {two} q O2\r\nms {one} 1 q ME O3\r\nx\r\nmd {one} q\r\nmn\r\n"))
        .expect("VA 1 O1\r\n2\r\nNF O2\r\nNS O3\r\nMN\r\n");
}

#[test]
fn a_base64_key_may_hold_any_byte() {
    let (rig, mut client) = Rig::start(2).with_client();
    for key in [b"a b\r\nflush_all\r\n\0".to_vec(), (0..186).collect(), vec![b' '; 186]] {
        let key = STANDARD.encode(key);
        client
            .ask(&format!("ms {key} 1 b\r\nv\r\n"), "HD\r\n")
            .ask(&format!("mg {key} b k v\r\n"), &format!("VA 1 k{key} b\r\nv\r\n"));
        assert!(client.say(&format!("me {key} b")).starts_with(&format!("ME {key} exp=")));
    }
    client.set("plain", "p").ask("mg cGxhaW4= b v\r\n", "VA 1\r\np\r\n");
    client.ask("mg !!!! b v\r\n", "CLIENT_ERROR error decoding key\r\n");
    assert_eq!((rig.nodes_stat("curr_items"), rig.nodes_stat("cmd_flush")), (4, 0));
}

#[test]
fn one_client_wins_the_right_to_recache() {
    let (_rig, [mut first, mut second]) = Rig::start(2).with_clients();
    first.ask("mg k N1000 s\r\n", "HD s0 W\r\n");
    second.ask("mg k N1000 s\r\n", "HD s0 Z\r\n");

    first.ask("ms k 3 T1000\r\nold\r\n", "HD\r\n").ask("mg k R2000\r\n", "HD W\r\n");
    second.ask("mg k R2000\r\n", "HD Z\r\n");

    let before = first.cas_of("k");
    first.ask("md k I\r\n", "HD\r\n").ask("mg k v\r\n", "VA 3 X W\r\nold\r\n");
    second.ask("mg k v\r\n", "VA 3 Z X\r\nold\r\n");
    // A writer whose CAS value is out of date gets its value in, but it stays stale.
    second.ask(&format!("ms k 4 I C{before}\r\nlate\r\n"), "HD\r\n");
    assert!(first.say("mg k").contains(" X"));
    first.ask("ms k 3\r\nnew\r\nmg k v\r\n", "HD\r\nVA 3\r\nnew\r\n");
}

/// Which half runs depends on the memcached that is first on `PATH`.
#[test]
fn the_flags_of_1_6_27_work_where_the_node_has_them_and_are_named_where_not() {
    let (rig, mut client) = Rig::start(2).replicated().with_client();
    client
        .set("k", "v")
        .ask("ms k 2 E0\r\nhi\r\n", "CLIENT_ERROR invalid flag E: its value cannot be 0\r\n")
        .ask("md k x F2637853125\r\n", "CLIENT_ERROR that value of the flags is reserved\r\n");
    if release(&rig.direct(0).stats("stats")["version"]) < Some([1, 6, 27]) {
        for (command, flag) in [
            ("md k x", 'x'),
            ("md k I x T30 q", 'x'),
            ("ms k 2 E555\r\nmn", 'E'),
            ("md k I E555", 'E'),
            ("ma k E555", 'E'),
            ("mg k N30 E555", 'E'),
        ] {
            let cause = "the key's node is older than memcached 1.6.27";
            let refusal = format!("CLIENT_ERROR invalid flag {flag}: {cause}\r\n");
            assert_eq!(client.say(command), refusal);
        }
        assert_eq!(client.get("k").unwrap(), "v");
        return;
    }
    client
        .ask("ms k 2 E555 c\r\n41\r\n", "HD c555\r\n")
        .ask("ma k C555 E556 c v\r\n", "VA 2 c556\r\n42\r\n")
        .ask("ms k 1 C555\r\nx\r\n", "EX\r\n")
        .ask("mg k C556 v\r\n", "HD\r\n");
    assert_eq!(rig.held_by(1, "k").unwrap(), "42");

    rig.console.change(|snapshot| snapshot.buckets[SHOP].limits.max_ttl_seconds = Some(600));
    client.ask("md k x\r\nmg k v\r\n", "HD\r\nVA 0\r\n\r\n");
    assert_eq!(rig.held_by(1, "k").unwrap(), "");
    expect_ttl(&mut client, "k", 600);
    client.set("k", "v").ask("md k I x T300\r\nmg k v\r\n", "HD\r\nVA 0 X W\r\n\r\n");
    assert_eq!(rig.held_by(1, "k"), None);
    expect_ttl(&mut client, "k", 300);
}
