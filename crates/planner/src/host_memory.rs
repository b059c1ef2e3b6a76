//! How much of a host's memory its memcached processes may take.

use memdeck_model::{MB, agent_link::HostReport};

/// A tenth stays free for the system, and for what memcached takes beyond its limit.
const RESERVED_PART: u64 = 10;

/// The memory limits of all its memcached processes together, as far as they are known.
pub fn promised_bytes(report: &HostReport) -> u64 {
    let managed = report.processes.iter().map(|it| it.settings.memory_mb.saturating_mul(MB));
    let found = report.found.iter().filter_map(|it| it.memory_limit_bytes.or(it.resident_bytes));
    managed.chain(found).fold(0, u64::saturating_add)
}

/// What can still be promised. None if the host does not tell its memory.
pub fn spare_mb(report: &HostReport) -> Option<u64> {
    let all: u64 = report.facts.memory_bytes?;
    Some((all - all / RESERVED_PART).saturating_sub(promised_bytes(report)) / MB)
}
