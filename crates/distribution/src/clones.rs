//! Tells apart gateways whose data folders are copies of one, and so hold the same id. No I/O.

use std::{collections::BTreeMap, time::Instant};

use memdeck_model::{consoles::is_embedded, link::GatewayIdentity};
use sha2::{Digest, Sha256};

use crate::contact::GatewayContact;

/// What a clone's id keeps of the one that it gave, which leaves room for its suffix.
const KEPT_CHARS: usize = 48;

/// The id under which `caller` is known: its own, unless another gateway has that.
pub(super) fn id_of(
    caller: &GatewayIdentity,
    contacts: &BTreeMap<String, GatewayContact>,
    now: Instant,
) -> String {
    let known = contacts.get(&caller.id).filter(|_| !is_embedded(&caller.id));
    let Some(known) = known.filter(|known| !is_same_instance(caller, &known.identity)) else {
        return caller.id.clone();
    };
    let own = id_of_clone(caller);
    if contacts.contains_key(&own) || !succeeds(caller, known, now) {
        own
    } else {
        caller.id.clone()
    }
}

/// A gateway that names no instance is told by its name and address.
fn is_same_instance(one: &GatewayIdentity, other: &GatewayIdentity) -> bool {
    match (&one.instance, &other.instance) {
        (Some(one), Some(other)) => one == other,
        _ => (&one.name, &one.address) == (&other.name, &other.address),
    }
}

/// Whether `caller` can be the `known` gateway after a reboot, or after a move of its folder.
fn succeeds(caller: &GatewayIdentity, known: &GatewayContact, now: Instant) -> bool {
    let descends = match (&known.identity.instance, &caller.instance) {
        (Some(instance), Some(_)) => caller.earlier_instances.contains(instance),
        _ => true,
    };
    known.stopped || (descends && !(known.heard && known.is_awaited(now)))
}

fn id_of_clone(caller: &GatewayIdentity) -> String {
    let GatewayIdentity { id, name, address, instance, .. } = caller;
    let hash = Sha256::digest(instance.clone().unwrap_or_else(|| format!("{name} {address}")));
    let suffix: String = hash[..4].iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{}-{suffix}", id.chars().take(KEPT_CHARS).collect::<String>())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn gateway(address: &str, instances: &[&str]) -> GatewayIdentity {
        GatewayIdentity {
            id: "a1".into(),
            address: address.into(),
            instance: instances.first().map(ToString::to_string),
            earlier_instances: instances.iter().skip(1).map(ToString::to_string).collect(),
            ..GatewayIdentity::default()
        }
    }

    #[test]
    fn a_restart_or_a_reboot_keeps_the_id_and_a_copy_gets_its_own() {
        let silent = GatewayContact {
            identity: gateway("x", &["b"]),
            heard: true,
            ..GatewayContact::default()
        };
        let now = Instant::now();
        let awaited_until = Some(now + Duration::from_secs(600));
        let calling = GatewayContact { awaited_until, ..silent.clone() };
        let stopped = GatewayContact { stopped: true, ..silent.clone() };
        let older = GatewayContact { identity: gateway("x", &[]), ..calling.clone() };
        for (case, known, caller, keeps_id) in [
            ("a restart on another port", &calling, gateway("y", &["b"]), true),
            ("a reboot after a crash", &silent, gateway("x", &["c", "b"]), true),
            ("a folder that was moved", &stopped, gateway("y", &["c"]), true),
            ("an upgrade", &older, gateway("x", &["b"]), true),
            ("a copy of one that runs", &calling, gateway("x", &["c", "b"]), false),
            ("a sibling of one that is cut off", &silent, gateway("x", &["c", "image"]), false),
            ("a copy of an older version", &older, gateway("y", &[]), false),
        ] {
            let mut contacts = BTreeMap::from([("a1".to_owned(), known.clone())]);
            let id = id_of(&caller, &contacts, now);
            assert_eq!(id == "a1", keeps_id, "{case}");
            // One that does not take up its new id keeps getting it, whatever the other does.
            contacts.insert("a1".into(), GatewayContact { stopped: true, ..known.clone() });
            contacts
                .insert(id.clone(), GatewayContact { identity: caller.clone(), ..calling.clone() });
            assert_eq!(id_of(&caller, &contacts, now), id, "{case}");
        }
    }
}
