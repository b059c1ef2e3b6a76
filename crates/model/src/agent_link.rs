//! What an agent and the control server tell each other.
//!
//! The agent joins once, and then calls again and again with a [`HostReport`]. The answer is all
//! that should run on its host. Agents of other versions read this format, and keep it on disk. Only
//! add to it, with `#[serde(default)]`.

use std::{net::IpAddr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    memcached_settings::MemcachedSettings,
    names::{HostId, ProcessId, Secret},
};

/// Under `/api/v1`. The bearer is the join token.
pub const JOIN_PATH: &str = "/agent/join";
/// Under `/api/v1`. The bearer is the host's credential.
pub const REPORT_PATH: &str = "/agent/report";
/// The longest that a report waits for its answer, and so the period of an idle agent's reports.
pub const REPORT_WAIT: Duration = Duration::from_secs(5);
/// A host whose agent has not called for this long is offline.
pub const AGENT_CONTACT_LIMIT: Duration = Duration::from_secs(12);
/// The most managed processes on a host, and the most others that are reported.
pub const MAX_PROCESSES: usize = 256;
/// How much of the end of a process's output is reported.
pub const MAX_OUTPUT_BYTES: usize = 2000;

/// An agent's first call. Repeating it with the same credential does no harm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct JoinRequest {
    pub name: String,
    /// Random, and saved by the agent before it calls, so that a lost answer spends no token in vain.
    pub credential: Secret,
    pub facts: HostFacts,
    /// Those that it runs already. Joining as another host than theirs would stop them.
    #[serde(default)]
    pub processes: Vec<ProcessId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct JoinedHost {
    pub id: HostId,
    pub name: String,
}

/// What seldom changes about a host. Null is unknown.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct HostFacts {
    pub agent_version: String,
    /// Where its managed nodes listen.
    #[cfg_attr(feature = "openapi", schema(value_type = Option<String>))]
    pub node_address: Option<IpAddr>,
    /// Its memory, or the limit of the agent's control group if that is less.
    pub memory_bytes: Option<u64>,
    pub swap_bytes: Option<u64>,
    pub cpus: Option<u32>,
    /// The speed of the link that its nodes' traffic takes.
    pub link_bytes_per_second: Option<u64>,
    /// The version of the memcached that the agent would start now.
    pub memcached_version: Option<String>,
    /// Why it can start no node, with the remedy.
    pub problem: Option<String>,
}

/// A host's load: levels at the report, and rates since the last. Null is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct HostLoad {
    /// What programs could still take without swapping.
    pub memory_available_bytes: Option<u64>,
    pub swap_used_bytes: Option<u64>,
    /// Swapped in and out.
    pub swapped_bytes_per_second: Option<f64>,
    /// The busy part of all its CPUs, from 0 to 1.
    pub cpu: Option<f64>,
    pub bytes_in_per_second: Option<f64>,
    pub bytes_out_per_second: Option<f64>,
    /// TCP segments that were sent again.
    pub retransmits_per_second: Option<f64>,
}

crate::word_enum! {
    /// Where a managed process stands.
    ProcessState {
        /// It is being stopped or started, and does not answer yet.
        Starting = "starting",
        Running = "running",
        /// It ended by itself, and is started again after a pause.
        Crashed = "crashed",
        /// This run has never answered. It is tried again after a pause.
        Failed = "failed",
    }
}

/// A memcached that the agent runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ProcessStatus {
    pub id: ProcessId,
    /// The [`ProcessOrder::run`] that it has, or is being given.
    pub run: u32,
    pub state: ProcessState,
    /// Those of that run.
    pub settings: MemcachedSettings,
    pub port: Option<u16>,
    pub pid: Option<u32>,
    pub resident_bytes: Option<u64>,
    /// How often the agent has started it again after a crash.
    pub crashes: u32,
    /// Why it last crashed or could not start, with the remedy.
    pub problem: Option<String>,
    /// The field of a new node that is to blame for a start that failed: `port` or `memory_mb`.
    #[serde(default)]
    pub problem_field: Option<String>,
    /// The end of what it has printed.
    pub output: String,
}

impl ProcessStatus {
    /// With nothing measured, and no trouble reported.
    pub fn new(id: ProcessId, run: u32, state: ProcessState, settings: MemcachedSettings) -> Self {
        Self {
            id,
            run,
            state,
            settings,
            port: None,
            pid: None,
            resident_bytes: None,
            crashes: 0,
            problem: None,
            problem_field: None,
            output: String::new(),
        }
    }
}

/// A memcached on the host that the agent did not start, and leaves alone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct FoundProcess {
    pub pid: u32,
    /// Where it listens, as a node's address. Null if that is unknown.
    pub address: Option<String>,
    pub memory_limit_bytes: Option<u64>,
    pub resident_bytes: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct HostReport {
    /// The [`Assignment::digest`] that the agent has. Another is answered at once.
    pub assignment: Option<u64>,
    /// Random for each start of the agent, which tells it from one on a clone of its machine.
    pub instance: u32,
    /// The host's clock, in milliseconds of Unix time.
    pub clock_millis: i64,
    pub facts: HostFacts,
    pub load: HostLoad,
    pub processes: Vec<ProcessStatus>,
    pub found: Vec<FoundProcess>,
}

/// One memcached that should run.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ProcessOrder {
    /// Random, so that a restored database names no other process by it.
    pub id: ProcessId,
    /// None lets the agent choose one, which it then keeps.
    pub port: Option<u16>,
    pub settings: MemcachedSettings,
    /// Changes when it is to be restarted.
    pub run: u32,
    /// Whether gateways hold its requests. Only then may a process that runs be stopped for a new run.
    #[serde(default)]
    pub may_restart: bool,
}

/// All that should run on a host. The agent stops any other process that it has started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Assignment {
    /// Differs whenever `processes` do.
    pub digest: u64,
    pub processes: Vec<ProcessOrder>,
}
