//! When a scheme is named, and when it is not.

use memdeck_hashing::{Detection, HashingHint, KeySighting, ServerSpelling, detect};

use crate::routing;

fn servers(weights: &[u32]) -> Vec<ServerSpelling> {
    let server = |(at, weight): (usize, &u32)| ServerSpelling {
        host: format!("Cache{at}"),
        port: Some(11212),
        weight: *weight,
        ..Default::default()
    };
    weights.iter().enumerate().map(server).collect()
}

/// The keys `numbers`, where `scheme` puts them.
fn placed(scheme: &str, weights: &[u32], numbers: std::ops::Range<u32>) -> Vec<KeySighting> {
    let labels =
        servers(weights).iter().map(|it| (format!("{}:11212", it.host), it.weight)).collect();
    let routes = routing(scheme, &labels);
    let keys = numbers.map(|n| format!("key-{n}").into_bytes());
    keys.filter_map(|key| routes.server_of(&key).map(|at| (key, at))).collect()
}

fn detected(weights: &[u32], sample: &[KeySighting]) -> Detection {
    detect(&servers(weights), sample, "", &HashingHint::Unknown).expect("a good list")
}

#[track_caller]
fn assert_unnamed(found: Detection, words: &str) {
    assert!(found.hashing.is_none() && found.notes[0].contains(words), "{found:?}");
}

#[test]
fn a_third_of_the_keys_may_be_leftovers() {
    let mut sample = placed("dalli", &[1; 3], 0..1500);
    for (_, server) in sample.iter_mut().step_by(3) {
        *server = (*server + 1) % 3;
    }
    let found = detected(&[1; 3], &sample);
    assert_eq!((found.hashing, found.matched), ("dalli".parse().ok(), 2.0 / 3.0));
    assert!(found.notes[0].starts_with("500 of the 1500"));
}

#[test]
fn keys_that_are_placed_at_random_have_no_scheme() {
    let mut state: u64 = 1;
    for (count, keys) in [(2, 20), (2, 40), (2, 100), (2, 2000), (3, 30), (3, 1000), (7, 500)] {
        let mut sample = placed("dalli", &[1], 0..keys);
        for (_, server) in &mut sample {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            *server = (state >> 33) as usize % count;
        }
        let found = detected(&vec![1; count], &sample);
        assert!(found.hashing.is_none() && found.matched < 1.0, "{found:?}");
    }
}

#[test]
fn two_applications_that_hash_differently_have_no_scheme() {
    let mut sample = placed("dalli", &[1; 2], 0..1000);
    sample.extend(placed("pymemcache", &[1; 2], 1000..2000));
    assert_unnamed(detected(&[1; 2], &sample), "Both");
}

#[test]
fn too_little_evidence_names_nothing() {
    assert_unnamed(detected(&[1; 3], &[]), "too few");
    assert_unnamed(detected(&[1; 3], &placed("dalli", &[1; 3], 0..19)), "too few");
    assert_unnamed(detected(&[1; 3], &placed("twemproxy-ketama-crc32", &[1; 3], 0..500)), "chance");
}

#[test]
fn a_list_with_a_server_too_many_or_without_its_weights_is_caught() {
    assert_unnamed(detected(&[1; 4], &placed("dalli", &[1; 3], 0..2000)), "Cache3:11212");
    let weighted = placed("libmemcached-ketama", &[1, 2, 1], 0..2000);
    assert_unnamed(detected(&[1; 3], &weighted), "Cache1:11212 has more weight");
}

#[test]
fn a_file_holds_unless_the_keys_speak_against_it_and_the_operator_always_does() {
    let scheme = || "twemproxy-ketama".parse().unwrap();
    let (list, other) = (servers(&[1; 3]), placed("dalli", &[1; 3], 0..600));
    let stated = |sample| detect(&list, sample, "", &HashingHint::Stated(scheme())).unwrap();
    assert_eq!(stated(&[]).hashing, Some(scheme()));
    assert_eq!(stated(&other).notes[1], "The keys fit dalli.");
    assert_unnamed(stated(&other), "Only");
    let chosen = detect(&list, &other, "", &HashingHint::Chosen(scheme())).unwrap();
    assert!(chosen.hashing == Some(scheme()) && chosen.notes[0].starts_with("Only"));
}

#[test]
fn one_server_needs_no_scheme() {
    assert_eq!(detected(&[1], &[]).hashing.unwrap().to_string(), "single-server");
    let hint = HashingHint::Chosen("single-server".parse().unwrap());
    assert!(detect(&servers(&[1; 2]), &[], "", &hint).is_err());
}
