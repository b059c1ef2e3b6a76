//! What a bucket's tab of misses shows.

use memdeck_model::misses::{Families, MissCauses};

use crate::features::prelude::*;

#[derive(Default, Serialize, Deserialize)]
pub struct MissesData {
    /// Those that the bucket's owner has set.
    pub patterns: Vec<String>,
    /// An update may leave these two out.
    pub causes: Option<MissCauses>,
    pub families: Option<Families>,
}

impl MissesData {
    #[cfg(feature = "ssr")]
    pub async fn load(loader: &Loader<'_>, bucket: &str) -> Result<Self, Problem> {
        const EVERY_SECONDS: i64 = 3;
        let Loader { control, actor, route, .. } = *loader;
        let patterns: Vec<String> = control.misses.patterns(actor, bucket).await?.patterns;
        let mut data = Self { patterns, ..Self::default() };
        if loader.is_due(EVERY_SECONDS) {
            let window: Window = charts::window(route, None);
            data.causes = Some(control.misses.causes(actor, bucket, window).await?);
            data.families = Some(control.misses.families(actor, bucket, window).await?);
        }
        Ok(data)
    }

    pub fn complete_from(&mut self, earlier: &Self) {
        if self.causes.is_none() {
            (self.causes, self.families) = (earlier.causes.clone(), earlier.families.clone());
        }
    }
}
