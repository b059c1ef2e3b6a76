//! Planning: where each cluster's memory is heading, and what each tenant used in a month.

mod outlook;
mod service;
mod usage;

pub(crate) use self::service::CapacityService;
