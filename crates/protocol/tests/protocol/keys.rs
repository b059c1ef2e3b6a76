//! Stored keys, slots and CAS values.

use memdeck_protocol::keys::{KeyPrefix, StoredKey, cas_for_client, cas_for_node, slot};
use proptest::{collection::vec, prelude::*};

use crate::invariants;

fn stored(key: &[u8]) -> Vec<u8> {
    let mut stored = Vec::new();
    KeyPrefix { namespace: 1, slot: 2, epoch: 3 }.write_key(key, &mut stored);
    stored
}

/// Items outlive releases. The slot is the low 14 bits of XXH64's published value for `a`.
#[test]
fn the_format_never_changes() {
    assert_eq!(stored(b"user:7"), b"~AAAAAAABAAgDuser:7");
    assert_eq!(stored(b"a b%"), b"~AAAAAAABAAkDa%20b%25");
    assert_eq!(slot(0, b"a"), (0xd24e_c4f1_a98c_6e5b_u64 % 16_384) as u16);
}

#[test]
fn only_a_region_counts_for_the_slot() {
    assert_eq!(slot(1, b"a{user}b{c}"), slot(1, b"user"));
    assert_ne!(slot(1, b"a{}b"), slot(1, b"c{}d"));
    assert_ne!(slot(1, b"user"), slot(2, b"user"));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_key_reads_back(
        key in prop_oneof![vec(any::<u8>(), 1..=250), vec(b'!'..=b'~', 1..=250)],
        epoch: u32,
        shift in 0..32_u32,
    ) {
        invariants::key(&key, epoch >> shift);
        invariants::key(&stored(&key), epoch);
    }

    #[test]
    fn no_key_can_spell_the_stored_form_of_another(key in vec(any::<u8>(), 1..=250)) {
        let original = stored(&key);
        let body = StoredKey::parse(&original).unwrap().body;
        prop_assert!(body == key || stored(body) != original);
    }

    #[test]
    fn a_cas_value_holds_at_its_own_replica_alone(
        cas in 1..1_u64 << 35,
        epoch in 1..100_000_u32,
        later in 1..60_000_u32,
    ) {
        let seen = cas_for_client(cas, epoch);
        prop_assert!(seen < 1 << 53);
        prop_assert_eq!(cas_for_node(seen, epoch), cas);
        prop_assert!(cas_for_node(seen, epoch + later) >= 1 << 36);
    }

    #[test]
    fn a_cas_value_that_a_client_chose_reads_back(
        chosen in prop_oneof![1..1000_u64, (1..4_u64).prop_map(|n| n << 36), 1..=u64::MAX],
        epoch in 0..4_u32,
    ) {
        prop_assert_ne!(cas_for_node(chosen, epoch), 0);
        prop_assert_eq!(cas_for_client(cas_for_node(chosen, epoch), epoch), chosen);
    }
}
