//! What passes between engines, their runtime and the control server.

mod backlog;
mod changes;
mod client_state;
mod commands;
mod fences;
mod follower_state;
mod key_samples;
mod report;
mod shared;
mod usage;

pub use self::{
    backlog::ReportBacklog,
    changes::ChangeNotice,
    client_state::{ClientLogin, ClientState},
    commands::{EngineCommand, EngineOutput, FlushJob, FlushOutcome, OutputQueue, ReplyTo},
    fences::{FENCE_CALL_LIMIT, FenceQueue, MAX_HOLD},
    follower_state::FollowerState,
    report::ReportBuilder,
    shared::{ConnectionPermit, EngineSettings, GatewayLimits, GatewayShared, Ingress, NewClient},
    usage::{SavedUsage, UsageCache},
};
