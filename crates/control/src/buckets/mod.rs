//! What may be asked of buckets.

mod adoption;
mod clients;
mod connecting;
mod edit;
mod flush;
mod moves;
pub(crate) mod rules;
pub(crate) mod service;
pub(crate) mod tenant_queue;
mod transfer;
