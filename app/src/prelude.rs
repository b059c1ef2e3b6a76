//! Leptos, serde's derives, the model's types and the routes, which nearly every file uses.

pub use leptos::prelude::*;
pub use memdeck_model::{
    adoption::*,
    adoption_preview::*,
    alerts::*,
    applications::*,
    buckets::*,
    clusters::*,
    events::*,
    findings::*,
    forecast::*,
    format::{self, Detail, or_unknown},
    gateways::*,
    hosts::*,
    insight::*,
    inventory::*,
    keys::*,
    limits::*,
    memcached_settings::{MemcachedSettings, SettingsChange},
    names::*,
    nodes::*,
    operations::*,
    people::{
        Permission::{self, Administer, Manage, ManageBuckets, View, ViewBuckets},
        *,
    },
    problem::*,
    rebalance::*,
    restarts::*,
    stats::*,
    system::*,
    tenants::*,
    usage::*,
};
pub use serde::{Deserialize, Serialize};

pub(crate) use crate::{
    reactive::*,
    routes::{self, Route, url},
    sort::sorted,
};
