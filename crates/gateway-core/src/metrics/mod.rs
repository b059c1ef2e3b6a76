//! Counters, histograms, samples and limits that threads share. They know nothing of routes.

mod counters;
mod headroom;
mod key_log;
mod latency;
mod rate_limiter;
mod registry;
mod sampler;
mod samples;
mod sampling;
mod top_keys;

pub use self::{
    counters::CounterKind,
    headroom::{CreditGrant, DrawTime, Headroom, ItemEffect, ItemSize, QuotaAccount},
    key_log::{LoggedEvent, LoggedKey},
    registry::{BucketMetrics, CounterTotals, GatewayMetrics, NodeMetrics},
    sampler::{RequestSummary, TrafficSampler},
    samples::{SampleBatch, SampleQueue},
    sampling::adjust_sampling,
    top_keys::TopKeySketch,
};
