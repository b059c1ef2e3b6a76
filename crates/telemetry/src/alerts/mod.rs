//! Raises alerts by their rules, and delivers their messages.

pub mod channels;
pub(crate) mod conditions;
mod evaluation;
pub(crate) mod evaluator;
pub mod mail;
pub mod message;
pub(crate) mod outbox;
mod thresholds;
pub mod webhook;
