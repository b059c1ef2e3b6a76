//! What the list of hosts and the page of one show.

use crate::features::prelude::*;

#[derive(Serialize, Deserialize)]
pub struct HostsData {
    pub hosts: Vec<Host>,
}

impl PageData for HostsData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        Ok(Self { hosts: loader.control.hosts.list(loader.actor).await? })
    }
}

#[derive(Serialize, Deserialize)]
pub struct HostData {
    pub host: Host,
    /// Those that run on it, of any cluster.
    pub nodes: Vec<Node>,
    pub charts: ChartData,
    pub findings: Vec<Finding>,
    pub silences: Vec<Silence>,
    pub events: Vec<AuditEvent>,
}

impl PageData for HostData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let Loader { control, actor, .. } = *loader;
        let host: Host = control.hosts.get(actor, loader.subject_id()?).await?;
        loader.title = Some(host.name.clone());
        let mut nodes: Vec<Node> = Vec::new();
        for Cluster { name, .. } in loader.clusters {
            if host.nodes.iter().any(|node| node.cluster == *name) {
                nodes.extend(control.nodes.list(actor, name).await?);
            }
        }
        nodes.retain(|node| host.nodes.iter().any(|own| own.id == node.id));
        Ok(Self {
            charts: ChartData::of_host(loader, &host, &nodes).await?,
            findings: control.insight.host_findings(actor, host.id)?,
            silences: loader.silences(Some(SubjectKind::Host), Some(host.id.to_string())).await?,
            events: loader.events_about("host", host.id.0).await?,
            host,
            nodes,
        })
    }

    fn complete_from(&mut self, earlier: &Self) {
        self.charts.complete_from(&earlier.charts);
    }
}
