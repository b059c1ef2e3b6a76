//! The schemes against their real clients, and detection against made-up pools.

mod detection;
mod names;
mod real_clients;
mod schemes;

use memdeck_hashing::{AdoptedKeys, ServerLabels};

fn routing(scheme: &str, labels: &ServerLabels) -> AdoptedKeys {
    let servers: Vec<_> = labels.iter().map(|(label, weight)| (label.as_str(), *weight)).collect();
    AdoptedKeys::new(scheme, "", &servers).expect(scheme)
}
