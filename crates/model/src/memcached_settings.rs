//! The settings with which an agent starts memcached. They are numbers in ranges, and no text.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::problem::{Problem, in_range};

pub const MEMORY_MB: RangeInclusive<u64> = 8..=4_194_304;
pub const THREADS: RangeInclusive<u32> = 1..=64;
/// memcached keeps five descriptors for each thread, and refuses fewer connections than that.
pub const MAX_CONNECTIONS: RangeInclusive<u32> = 512..=1_000_000;
pub const ITEM_SIZE_MB: RangeInclusive<u32> = 1..=1024;
pub const GROWTH_FACTOR: RangeInclusive<f64> = 1.05..=4.0;
pub const IDLE_TIMEOUT_SECONDS: RangeInclusive<u32> = 0..=2_592_000;

/// How a managed node's memcached is started.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default)]
pub struct MemcachedSettings {
    /// `-m`
    pub memory_mb: u64,
    /// `-t`
    pub threads: u32,
    /// `-c`
    pub max_connections: u32,
    /// `-I`
    pub item_size_mb: u32,
    /// `-f`
    pub growth_factor: f64,
    /// `-o idle_timeout`. Zero closes no connection.
    pub idle_timeout_seconds: u32,
}

/// memcached's own.
impl Default for MemcachedSettings {
    fn default() -> Self {
        Self {
            memory_mb: 64,
            threads: 4,
            max_connections: 1024,
            item_size_mb: 1,
            growth_factor: 1.25,
            idle_timeout_seconds: 0,
        }
    }
}

/// New settings. What is left out stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
pub struct SettingsChange {
    pub memory_mb: Option<i64>,
    pub threads: Option<i64>,
    pub max_connections: Option<i64>,
    pub item_size_mb: Option<i64>,
    pub growth_factor: Option<f64>,
    pub idle_timeout_seconds: Option<i64>,
}

impl From<MemcachedSettings> for SettingsChange {
    fn from(all: MemcachedSettings) -> Self {
        Self {
            memory_mb: Some(all.memory_mb.cast_signed()),
            threads: Some(all.threads.into()),
            max_connections: Some(all.max_connections.into()),
            item_size_mb: Some(all.item_size_mb.into()),
            growth_factor: Some(all.growth_factor),
            idle_timeout_seconds: Some(all.idle_timeout_seconds.into()),
        }
    }
}

impl MemcachedSettings {
    /// These with `change`, if all of them are then valid.
    pub fn with(self, change: SettingsChange) -> Result<Self, Problem> {
        let memory_mb: i64 = change.memory_mb.unwrap_or(self.memory_mb.cast_signed());
        let threads: i64 = change.threads.unwrap_or(self.threads.into());
        let connections: i64 = change.max_connections.unwrap_or(self.max_connections.into());
        let item_size_mb: i64 = change.item_size_mb.unwrap_or(self.item_size_mb.into());
        let idle: i64 = change.idle_timeout_seconds.unwrap_or(self.idle_timeout_seconds.into());
        let settings = Self {
            memory_mb: in_range("memory_mb", memory_mb, MEMORY_MB)?,
            threads: in_range("threads", threads, THREADS)?,
            max_connections: in_range("max_connections", connections, MAX_CONNECTIONS)?,
            item_size_mb: in_range("item_size_mb", item_size_mb, ITEM_SIZE_MB)?,
            growth_factor: change.growth_factor.unwrap_or(self.growth_factor),
            idle_timeout_seconds: in_range("idle_timeout_seconds", idle, IDLE_TIMEOUT_SECONDS)?,
        };
        if !GROWTH_FACTOR.contains(&settings.growth_factor) {
            let (least, most) = GROWTH_FACTOR.into_inner();
            let message = format!("Enter a number from {least} to {most}.");
            return Err(Problem::invalid("growth_factor", message));
        }
        if u64::from(settings.item_size_mb) * 2 > settings.memory_mb {
            let field = if change.item_size_mb.is_some() { "item_size_mb" } else { "memory_mb" };
            let message = format!(
                "memcached needs twice its item size limit of {} MB as memory, and would have {} MB.",
                settings.item_size_mb, settings.memory_mb
            );
            return Err(Problem::invalid(field, message));
        }
        Ok(settings)
    }

    /// For settings that were not made by [`Self::with`], such as those that an agent is sent.
    pub fn validated(self) -> Result<Self, Problem> {
        self.with(SettingsChange::default())
    }

    /// Each setting's name and value in words, and whether memcached keeps its memory file when
    /// that changes. Its wiki's page "WarmRestart" lists those for which it does not.
    pub fn in_words(&self) -> [(&'static str, String, bool); 6] {
        [
            ("memory", format!("{} MB", self.memory_mb), false),
            ("threads", self.threads.to_string(), true),
            ("connection limit", self.max_connections.to_string(), true),
            ("item size limit", format!("{} MB", self.item_size_mb), false),
            ("growth factor", self.growth_factor.to_string(), false),
            ("idle timeout", format!("{} s", self.idle_timeout_seconds), true),
        ]
    }

    /// Each difference from `before`, as "threads from 4 to 8", and whether it keeps the file.
    pub fn changes_from(&self, before: &Self) -> Vec<(String, bool)> {
        let pairs = before.in_words().into_iter().zip(self.in_words());
        pairs
            .filter(|(old, new)| old != new)
            .map(|((name, old, keeps), (_, new, _))| (format!("{name} from {old} to {new}"), keeps))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_refused_at_the_field_that_memcached_would_refuse() {
        for (change, field) in [
            (r#"{"memory_mb": 7}"#, "memory_mb"),
            (r#"{"threads": -1}"#, "threads"),
            (r#"{"max_connections": 4294967808}"#, "max_connections"),
            (r#"{"item_size_mb": 33}"#, "item_size_mb"),
            (r#"{"growth_factor": 1}"#, "growth_factor"),
        ] {
            let refused = MemcachedSettings::default().with(serde_json::from_str(change).unwrap());
            assert_eq!(refused.unwrap_err().field.unwrap(), field);
        }
        let unchecked = MemcachedSettings { growth_factor: f64::NAN, ..Default::default() };
        assert!(unchecked.validated().is_err());
    }

    #[test]
    fn only_what_differs_is_named() {
        let before = MemcachedSettings::default();
        let after = MemcachedSettings { memory_mb: 128, threads: 2, ..before };
        let expected = [("memory from 64 MB to 128 MB", false), ("threads from 4 to 2", true)];
        assert_eq!(
            after.changes_from(&before),
            expected.map(|(words, keeps)| (words.into(), keeps))
        );
    }
}
