//! Finds out what a node can do: by trying, where that changes nothing, and else from its version
//! and settings.

use memdeck_model::nodes::{NodeFeatures, NodeSetting};
use memdeck_planner::requirements::lacks_hash_dumps;
use memdeck_protocol::dialect::Dialect;

use crate::{
    admin::{AdminConnection, NodeError},
    stats::StatsReading,
};

impl AdminConnection {
    /// Adds the node's features to `reading`, and gives its [settings](Self::settings).
    pub async fn examine(
        &mut self,
        reading: &mut StatsReading,
    ) -> Result<Option<Vec<NodeSetting>>, NodeError> {
        let settings = self.settings().await?;
        let value = |name: &str| {
            let setting = settings.iter().flatten().find(|setting| setting.name == name)?;
            Some(setting.value.as_str())
        };
        let is_on = |name: &str| value(name).map(|value| value != "no");
        let version = reading.facts.version.as_deref();
        let Dialect { meta_set, meta_delete_cas, .. } = self.dialect(version).await?;
        let key_dumps = match is_on("dump_enabled") {
            _ if lacks_hash_dumps(version) || is_on("lru_crawler") == Some(false) => false,
            Some(enabled) => enabled,
            // There is no class 0, so a node that allows dumps objects to that, and starts none.
            None => self.ask("lru_crawler metadump 0\r\n").await?.starts_with(b"BADCLASS"),
        };
        reading.facts.features = Some(NodeFeatures {
            meta_set,
            meta_delete_cas,
            cas: is_on("cas_enabled"),
            key_dumps: Some(key_dumps),
            lru_crawler: is_on("lru_crawler"),
            item_size_max: value("item_size_max").and_then(|bytes| bytes.parse().ok()),
            memory_file: value("memory_file").is_some_and(|path| path != "(null)"),
        });
        Ok(settings)
    }
}
