//! The calls to the control server, and the loops that make them.

mod calls;
mod http;
mod loops;
mod publisher;
mod reports;
mod server;
mod subscriptions;

pub use self::{
    calls::ControlCalls,
    http::{HttpCallFailure, HttpControl},
    loops::send_calls,
    publisher::ChangePublisher,
    reports::send_reports,
    server::{CallResult, ControlApi, sign_off, write_update},
};
