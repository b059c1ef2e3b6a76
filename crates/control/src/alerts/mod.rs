//! What may be asked of alerts, their rules, their silences and their channels.

pub(crate) mod channels;
mod rules;
pub(crate) mod service;
mod silences;
