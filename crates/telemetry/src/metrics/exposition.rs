//! Gathers one scrape's series, and has prometheus-client write them as Prometheus' text.

use std::{fmt, sync::Arc};

use memdeck_model::latency::Histogram;
use memdeck_store::{Result, internal};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, prometheus_text},
    metrics::MetricType::{self, Counter, Gauge},
    registry::Registry,
};

/// How the crate spells two series, and how dashboards know them. No label's value can hold these
/// texts, as its quotes and line ends are escaped.
const SPELLINGS: [(&str, &str); 4] = [
    ("\n# HELP memcached_uptime_seconds_total ", "\n# HELP memcached_uptime_seconds "),
    ("\n# TYPE memcached_uptime_seconds_total ", "\n# TYPE memcached_uptime_seconds "),
    ("\nmemcached_uptime_seconds_total{", "\nmemcached_uptime_seconds{"),
    (",le=\"6.4e-05\"}", ",le=\"0.000064\"}"),
];

pub type Labels = Arc<[(&'static str, String)]>;
type FixedLabel = (&'static str, &'static str);

pub fn labels(pairs: &[(&'static str, &str)]) -> Labels {
    pairs.iter().map(|&(name, value)| (name, value.to_owned())).collect()
}

#[derive(Debug)]
pub enum MetricValue {
    Whole(u64),
    Real(f64),
    Durations(Histogram),
}

#[derive(Debug)]
struct MetricFamily {
    name: String,
    help: String,
    kind: MetricType,
    series: Vec<(Labels, Vec<FixedLabel>, MetricValue)>,
}

/// Adds metrics that have a series for each of some subjects.
pub struct MetricWriter<'a, T> {
    families: &'a mut Vec<MetricFamily>,
    prefix: &'a str,
    subjects: Vec<(Labels, T)>,
}

impl<T> MetricWriter<'_, T> {
    /// Begins a metric. A counter's name gets the ending `_total`.
    pub fn begin(&mut self, kind: MetricType, name: &str, help: &str) -> &mut Self {
        let (name, help) = (format!("{}_{name}", self.prefix), help.to_owned());
        self.families.push(MetricFamily { name, help, kind, series: Vec::new() });
        self
    }

    /// Gives it a series for each subject whose value is known, with the labels `more`.
    pub fn values(&mut self, more: Vec<FixedLabel>, value: impl Fn(&T) -> Option<MetricValue>) {
        let series = |(labels, it): &(Labels, T)| Some((labels.clone(), more.clone(), value(it)?));
        if let Some(family) = self.families.last_mut() {
            family.series.extend(self.subjects.iter().filter_map(series));
        }
    }

    pub fn by(&mut self, label: FixedLabel, count: impl Fn(&T) -> Option<u64>) -> &mut Self {
        self.values(vec![label], |it| count(it).map(MetricValue::Whole));
        self
    }

    pub fn counter(&mut self, name: &str, help: &str, count: impl Fn(&T) -> Option<u64>) {
        self.begin(Counter, name, help).values(vec![], |it| count(it).map(MetricValue::Whole));
    }

    pub fn gauge(&mut self, name: &str, help: &str, level: impl Fn(&T) -> Option<u64>) {
        self.begin(Gauge, name, help).values(vec![], |it| level(it).map(MetricValue::Whole));
    }
}

#[derive(Debug, Default)]
pub struct Exposition(Vec<MetricFamily>);

impl Exposition {
    /// For metrics whose names begin with `prefix`.
    pub fn of<'a, T>(
        &'a mut self,
        prefix: &'a str,
        subjects: impl IntoIterator<Item = (Labels, T)>,
    ) -> MetricWriter<'a, T> {
        MetricWriter { families: &mut self.0, prefix, subjects: subjects.into_iter().collect() }
    }

    pub fn into_text(self) -> Result<String> {
        let (mut registry, mut text) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        prometheus_text::encode(&mut text, &registry).map_err(internal)?;
        drop(registry);
        Ok(SPELLINGS.into_iter().fold(text, |text, (its, ours)| text.replace(its, ours)))
    }
}

impl Collector for Exposition {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for MetricFamily { name, help, kind, series } in &self.0 {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            for (labels, more, value) in series {
                let labels = (&labels[..], &more[..]);
                let mut line = family.encode_family(&labels)?;
                // In this format, a counter's line is written just as a gauge's is.
                match value {
                    MetricValue::Whole(count) => line.encode_gauge(count)?,
                    MetricValue::Real(amount) => line.encode_gauge(amount)?,
                    MetricValue::Durations(it) => {
                        let (seconds, bounds) = (it.seconds(), it.by_bound());
                        line.encode_histogram::<NoLabelSet>(seconds, it.count(), &bounds, None)?;
                    }
                }
            }
        }
        Ok(())
    }
}
