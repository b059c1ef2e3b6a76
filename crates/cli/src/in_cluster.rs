//! The `--cluster` flag, and the path of a cluster.

use clap::Args;
use memdeck_model::names::DEFAULT_NAME;

use crate::session::part;

#[derive(Args)]
pub struct InCluster {
    /// The cluster
    #[arg(long, env = "MEMDECK_CLUSTER", default_value = DEFAULT_NAME, value_name = "NAME")]
    pub(crate) cluster: String,
}

impl InCluster {
    pub(crate) fn path(&self, rest: &str) -> String {
        format!("{}/{rest}", cluster_path(&self.cluster))
    }
}

pub(crate) fn cluster_path(name: &str) -> String {
    format!("/clusters/{}", part(name))
}
