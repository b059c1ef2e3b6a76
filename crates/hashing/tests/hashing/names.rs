//! The schemes' names, and routing with any input.

use memdeck_hashing::{AdoptedKeys, Hashing};
use memdeck_protocol::keys::KeyPrefix;
use proptest::{prelude::*, sample::select, test_runner::RngSeed};

#[test]
fn stored_names_keep_their_meaning() {
    for (typed, stored) in [
        (" Twemproxy-Ketama ", "twemproxy-ketama-fnv1a_64"),
        ("twemproxy-modula-md5+hash_tag=++", "twemproxy-modula-md5+hash_tag=++"),
        ("libmemcached-ketama-md5", "libmemcached-ketama"),
        ("pymemcache+key_prefix=A=b+", "pymemcache+key_prefix=A=b+"),
    ] {
        assert_eq!(typed.parse::<Hashing>().unwrap().to_string(), stored);
    }
    for bad in
        ["", "twemproxy-random", "dalli-md5", "dalli+", "dalli+hash_tag=é", "dalli+key_prefix="]
    {
        assert!(bad.parse::<Hashing>().is_err(), "{bad}");
    }
    for scheme in Hashing::all() {
        assert_eq!(scheme.to_string().parse(), Ok(scheme));
    }
}

#[test]
fn only_plain_keys_under_the_prefix_are_adopted() {
    let keys = |prefix| AdoptedKeys::new("dalli", prefix, &[("a", 1)]).unwrap();
    let mut stored = Vec::new();
    KeyPrefix { namespace: 7, slot: 3, epoch: 1 }.write_key(b"key", &mut stored);
    for key in [&b""[..], b"a b", b"a\r\n", b"a\x7f", &stored] {
        assert_eq!(keys("").server_of(key), None);
    }
    assert_eq!([b"app:1", b"api:1"].map(|key| keys("app:").server_of(key)), [Some(0), None]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn any_list_is_refused_or_gives_every_key_one_of_its_servers(
        scheme in select(Hashing::all()),
        option in select(&["", "+hash_tag={}", "+key_prefix=k"]),
        servers in prop::collection::vec((".{0,8}", select(&[0, 1, 1, 1, 2, 999, u32::MAX, u32::MAX])), 0..5),
        keys in prop::collection::vec(prop::collection::vec(prop_oneof![b'{'..=b'}', 0x80..=0xff_u8], 0..60), 8),
    ) {
        let servers: Vec<_> = servers.iter().map(|(label, weight)| (label.as_str(), *weight)).collect();
        let built = AdoptedKeys::new(&format!("{scheme}{option}"), "", &servers);
        prop_assert_eq!(built.is_err(), servers.is_empty() || servers.iter().any(|it| it.1 == 0));
        for (routes, key) in built.iter().cycle().zip(keys) {
            prop_assert!(routes.server_of(&[b"k", &key[..]].concat()).unwrap() < servers.len());
        }
    }
}
