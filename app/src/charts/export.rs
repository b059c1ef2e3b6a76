//! What a page's large chart shows, as a CSV file.

use memdeck_control::series_as_csv;

use super::load::{ChartLines, nodes_to_chart, removed_nodes, subject, window, window_before};
use super::metric::Metric;
use crate::live::{Caller, Loader};
use crate::prelude::*;

/// The file's name, and the steps of every line that is drawn at `route`.
pub async fn export_charts(caller: &Caller, route: &Route) -> Result<(String, String), Problem> {
    let loader = &Loader::new(caller, route, "", None, &[]);
    let Caller { control, actor, .. } = caller;
    let subject = subject(route, route.get("cluster").unwrap_or(DEFAULT_NAME));
    let window = window(route, None);
    if let Some(id) = charted_host(loader, &subject).await? {
        let csv: String = control.analytics.export_host(actor, id, window).await?;
        return Ok((format!("host-{id}.csv"), csv));
    }
    let nodes = match &subject {
        Subject::Cluster(name) if route.page() == routes::ANALYTICS && route.by_node() => {
            let nodes = control.nodes.list(actor, name).await?;
            nodes_to_chart(loader, &nodes, &removed_nodes(loader, name).await?, window).await?
        }
        _ => Vec::new(),
    };
    let ids: Vec<NodeId> = nodes.iter().map(|node| node.id).collect();
    let lines = if ids.is_empty() { ChartLines::One(&subject) } else { ChartLines::Nodes(&ids) };
    let before = window_before(route, window).zip(route.comparison().map(|(_, name)| name));

    let mut all: Vec<(Vec<String>, Series)> = Vec::new();
    for (window, period) in [Some((window, "shown")), before].into_iter().flatten() {
        for (index, (_, series)) in lines.read(loader, window).await?.into_iter().enumerate() {
            let node = nodes.get(index).map(|node| node.name.clone());
            let period = before.map(|_| period.to_owned());
            all.push((node.into_iter().chain(period).collect(), series));
        }
    }
    let headings = [(!ids.is_empty()).then_some("node"), before.map(|_| "period")];
    let headings: Vec<&str> = headings.into_iter().flatten().collect();

    let split = if ids.is_empty() { "" } else { "-by-node" };
    let times = all.iter().take(1).flat_map(|(_, series)| [series.from, series.to]);
    let times: Vec<String> = times.map(|at| at.format("%Y%m%dT%H%M%SZ").to_string()).collect();
    let name = format!("{}{split}-{}.csv", title(caller, &subject).await?, times.join("-"));
    Ok((name, series_as_csv(&headings, &all)?))
}

/// The host of a host's page, or of a node's page whose large chart has one of its figures.
async fn charted_host(loader: &Loader<'_>, subject: &Subject) -> Result<Option<HostId>, Problem> {
    let Loader { control, actor, route, .. } = *loader;
    Ok(match subject {
        _ if route.section() == routes::HOSTS => Some(loader.subject_id()?),
        Subject::Node(id) if Metric::OF_HOSTS.contains(&Metric::asked(route)) => {
            control.nodes.get(actor, *id).await?.host.map(|host| host.id)
        }
        _ => None,
    })
}

/// The kind and the name, in characters that are safe in a header and in any file system.
async fn title(caller: &Caller, subject: &Subject) -> Result<String, Problem> {
    let Caller { control, actor, .. } = caller;
    let (kind, name) = match subject {
        Subject::Cluster(name) => ("cluster", name.clone()),
        Subject::Bucket(name) => ("bucket", name.clone()),
        Subject::Tenant(name) => ("tenant", name.clone()),
        Subject::Application(name) => ("application", name.clone()),
        Subject::Node(id) => match control.analytics.removed_node(actor, *id).await? {
            Some(node) => ("node", node.name),
            None => ("node", control.nodes.get(actor, *id).await?.name),
        },
    };
    let is_unsafe = |c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c);
    Ok(format!("{kind}-{}", name.replace(is_unsafe, "_")))
}
