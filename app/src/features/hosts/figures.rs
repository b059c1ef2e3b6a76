//! How a host stands, as the list and its own page say it.

use crate::features::prelude::*;

pub fn state(host: &Host) -> (Tone, &'static str) {
    match host.state {
        HostState::Online if host.facts.problem.is_some() => (Tone::Warning, "Limited"),
        HostState::Online => (Tone::Good, "Online"),
        HostState::Offline => (Tone::Warning, "Offline"),
        HostState::Revoked => (Tone::Neutral, "Revoked"),
    }
}

pub fn state_badge(host: Memo<Host>) -> AnyView {
    live_badge(move || host.with(state))
}

/// The memory limits of its memcached processes, against all that it has.
pub fn promised_gauge(host: Memo<Host>) -> AnyView {
    gauge(move || host.with(|it| bytes_of(Some(it.promised_bytes), it.facts.memory_bytes)))
}

pub fn memcached_version(host: &Host) -> String {
    or_unknown(host.facts.memcached_version.clone(), String::from)
}
