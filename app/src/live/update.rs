//! What travels from the server to a page.

use std::net::SocketAddr;

use super::content::PageContent;
use crate::prelude::*;

/// What a tab starts with.
#[derive(Clone, Deserialize)]
#[cfg_attr(feature = "ssr", derive(Serialize))]
pub struct InitialState {
    pub installation: Installation,
    pub user: Identity,
    pub route: Route,
    pub update: PageUpdate,
}

/// What the pages need to know of a demo installation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DemoInfo {
    /// The address of a running memcached that is in no cluster yet.
    pub spare_node: String,
}

/// What does not change while Memdeck runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Installation {
    pub demo: Option<DemoInfo>,
    /// The host name or IP address by which the browser reached the console, without brackets.
    pub host: String,
    /// Where the built-in gateway listens.
    pub gateway: SocketAddr,
}

impl Installation {
    /// The `host:port` by which applications reach a port of the built-in gateway.
    pub(crate) fn gateway_address(&self, port: u16) -> String {
        let ip = self.gateway.ip();
        let host: String = if ip.is_unspecified() { self.host.clone() } else { ip.to_string() };
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }
}

/// All that a route shows at one moment.
#[derive(Clone, Deserialize)]
#[cfg_attr(feature = "ssr", derive(Serialize))]
pub struct PageUpdate {
    /// Missing if not even that could be loaded.
    pub shell: Option<NavigationData>,
    pub data: Result<PageContent, Problem>,
}

impl From<Problem> for PageUpdate {
    fn from(problem: Problem) -> Self {
        Self { shell: None, data: Err(problem) }
    }
}

/// What the navigation around every page shows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NavigationData {
    /// The document's.
    pub title: String,
    pub user: Identity,
    pub clusters: Vec<String>,
    /// How many alerts fire and are neither acknowledged nor silenced.
    pub alerts: u64,
}
