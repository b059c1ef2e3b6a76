//! Changes the configuration, and remembers what the control server has acknowledged.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::{Value, json};

use crate::rig::{BenchRig, NODES};

/// Older buckets are deleted, so that the configuration itself does not grow the memory.
const KEPT: u32 = 4;
const PREFIX: &str = "soak-";

#[derive(Default)]
pub struct ConfigChanges {
    steps: u32,
    pub changes: u32,
}

impl ConfigChanges {
    /// Adds a tenant and its bucket, raises the last bucket's quota, and deletes the oldest.
    pub async fn change(&mut self, rig: &BenchRig) -> Result<()> {
        let name = |step: u32| format!("{PREFIX}{step}");
        let new: String = name(self.steps);
        rig.post("/tenants", json!({ "name": new })).await?;
        rig.post("/buckets", json!({ "name": new, "tenant": new, "quota_mb": 1 })).await?;
        self.changes += 2;
        if let Some(last) = self.steps.checked_sub(1) {
            rig.patch(&format!("/buckets/{}", name(last)), json!({ "quota_mb": 2 })).await?;
            self.changes += 1;
        }
        if let Some(oldest) = self.steps.checked_sub(KEPT) {
            rig.delete(&format!("/buckets/{}", name(oldest))).await?;
            self.changes += 1;
        }
        self.steps += 1;
        Ok(())
    }

    /// What is missing, and what should be gone.
    pub async fn differences(&self, rig: &BenchRig) -> Result<Vec<String>> {
        let mut wanted: BTreeSet<String> = (1..=NODES).map(|id| format!("node {id}")).collect();
        for step in 0..self.steps {
            wanted.insert(format!("tenant \"{PREFIX}{step}\""));
            if step + KEPT >= self.steps {
                let quota: u32 = if step + 1 == self.steps { 1 } else { 2 };
                wanted.insert(format!("bucket \"{PREFIX}{step}\" of {quota} MB"));
            }
        }
        let is_own =
            |item: &Value| item["name"].as_str().is_some_and(|name| name.starts_with(PREFIX));
        let mut found: BTreeSet<String> = BTreeSet::new();
        for node in rig.items("/clusters/default/nodes").await? {
            found.insert(format!("node {}", node["id"]));
        }
        for tenant in rig.items("/tenants").await?.into_iter().filter(is_own) {
            found.insert(format!("tenant {}", tenant["name"]));
        }
        for bucket in rig.items("/buckets").await?.into_iter().filter(is_own) {
            found.insert(format!("bucket {} of {} MB", bucket["name"], bucket["quota_mb"]));
        }
        let missing = wanted.difference(&found).map(|what| format!("Missing: {what}"));
        let unexpected = found.difference(&wanted).map(|what| format!("Unexpected: {what}"));
        Ok(missing.chain(unexpected).collect())
    }
}
