//! What the demo keeps in its folder.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use memdeck_model::names::Secret;
use serde::{Deserialize, Serialize};

use crate::folder::DataFolder;

const STATE_FILE: &str = "demo.json";

/// What the demo remembers from one start to the next.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DemoState {
    /// The unmanaged nodes' ports, the spare's last.
    pub ports: Vec<u16>,
    /// Ports that the cluster may still know, though something else has taken them, each with
    /// the place in `ports` of the node that had it.
    pub lost_ports: Vec<(u16, usize)>,
    /// Once true, the cluster is the visitor's: what they delete stays deleted.
    pub seeded: bool,
    /// The secrets of the buckets that get traffic, which an application would keep too.
    pub secrets: BTreeMap<String, Secret>,
}

impl DemoState {
    pub fn load(folder: &DataFolder) -> Result<Self> {
        let Some(text) = folder.read(STATE_FILE)? else { return Ok(Self::default()) };
        let damaged = || format!("the demo's data is damaged. Remove {}", folder.path().display());
        serde_json::from_str(&text).ok().with_context(damaged)
    }

    pub fn save(&self, folder: &DataFolder) -> Result<()> {
        folder.write(STATE_FILE, &serde_json::to_string_pretty(self)?)
    }
}
