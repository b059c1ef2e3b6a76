//! The calls to the control server, and the loops that make them.

mod calls;
mod http;
mod publisher;
mod reports;
mod server;
mod subscriptions;

pub use self::{
    calls::ControlCalls,
    http::{HttpCallFailure, HttpControl},
    publisher::ChangePublisher,
    reports::send_reports,
    server::{CallResult, ControlApi, write_update},
};
