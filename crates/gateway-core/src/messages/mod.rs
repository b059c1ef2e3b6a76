//! What passes between engines, their runtime and the control server.

mod backlog;
mod changes;
mod commands;
mod fences;
mod key_samples;
mod report;
mod shared;
mod usage;

pub use self::{
    backlog::ReportBacklog,
    changes::ChangeNotice,
    commands::{EngineCommand, EngineOutput, FlushJob, FlushOutcome, OutputQueue, ReplyTo},
    fences::{FENCE_CALL_LIMIT, FenceQueue, MAX_HOLD},
    report::ReportBuilder,
    shared::{ConnectionPermit, EngineSettings, GatewayLimits, GatewayShared, Ingress, NewClient},
    usage::{SavedUsage, UsageCache},
};
