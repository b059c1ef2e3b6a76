//! The calls to the control server, and the loops that make them.

mod calls;
mod publisher;
mod reports;
mod server;
mod subscriptions;

pub use self::{
    calls::ControlCalls,
    publisher::ChangePublisher,
    reports::send_reports,
    server::{CallResult, ControlApi, read_update, write_report, write_update},
};
