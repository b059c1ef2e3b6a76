//! Raises alerts by their rules, and delivers their messages.

pub mod channels;
pub(crate) mod conditions;
mod evaluation;
pub(crate) mod evaluator;
pub(crate) mod explanations;
pub mod mail;
pub mod message;
mod of_hosts;
pub(crate) mod outbox;
mod processes;
mod thresholds;
pub mod webhook;
