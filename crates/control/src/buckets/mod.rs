//! What may be asked of buckets.

mod clients;
mod connecting;
mod edit;
mod flush;
mod rules;
pub(crate) mod service;
pub(crate) mod tenant_queue;
mod transfer;
