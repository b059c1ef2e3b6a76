//! `memdeck node`.

use clap::{Args, Subcommand};
use memdeck_model::{
    address::NodeAddress,
    clusters::Cluster,
    forecast::{Forecast, Risk},
    format::{self, or_unknown},
    nodes::{NewNode, Node, NodeChange, NodeSetting},
    rebalance::{Rebalance, RebalancePreview},
};
use serde_json::Value;

use crate::{
    capture,
    clusters::{self, InCluster},
    failure::{Exit, Result},
    import,
    input::{ConfirmFlag, OrNone, patch},
    node_flags::{MoveFlags, NodeAccessFlags},
    operations::WaitFlags,
    print::{self, columns, optional},
    session::{ApiSession, typed},
    status::RetryFlags,
};

#[derive(Subcommand)]
pub enum NodeVerb {
    /// List nodes
    List {
        /// Only this cluster's. By default all
        #[arg(long, env = "MEMDECK_CLUSTER", value_name = "NAME")]
        cluster: Option<String>,
    },
    /// Show a node
    Show(NodeArgument),
    /// List a node's `stats settings`
    Settings(NodeArgument),
    /// Show a node's slab classes
    Slabs(NodeArgument),
    /// Watch the traffic that goes straight to a node, and list its hottest keys
    Capture {
        #[command(flatten)]
        which: NodeArgument,
        /// For how long, up to 300
        #[arg(long, default_value_t = 10)]
        seconds: u32,
    },
    /// Probe a node, add it, and move its share of the keys to it
    Add(Add),
    /// Add the nodes of a list, a CSV file, twemproxy's YAML or mcrouter's JSON
    Import(import::Import),
    /// Change a node
    Set {
        #[command(flatten)]
        which: NodeArgument,
        /// Its new name
        #[arg(long)]
        name: Option<String>,
        /// Its zone, or `none`
        #[arg(long)]
        zone: Option<OrNone<String>>,
        /// Its share of the keys, against the others' weights
        #[arg(long)]
        weight: Option<i64>,
        /// Set on the node now and after each restart, or `none`
        #[arg(long, value_name = "MB")]
        memory_limit_mb: Option<OrNone<i64>>,
        #[command(flatten)]
        waiting: WaitFlags,
    },
    /// Move the keys of nodes to the others, and remove them
    Remove(Remove),
    /// Say whether a node can be stopped or failed over without losing a key
    CanStop {
        #[command(flatten)]
        which: NodeArgument,
        #[command(flatten)]
        until: RetryFlags,
    },
    /// Give a node's slots to the others until it rejoins
    Failover(NodeArgument),
    /// Bring back a node that is failed over
    Rejoin {
        #[command(flatten)]
        which: NodeArgument,
        #[command(flatten)]
        waiting: WaitFlags,
    },
}

#[derive(Args)]
pub struct NodeArgument {
    /// Its id, name or address
    node: String,
}

#[derive(Args)]
pub struct Add {
    /// Such as cache1, cache1:11211 or a Unix socket's path
    address: String,
    #[command(flatten)]
    cluster: InCluster,
    /// By default the address
    #[arg(long)]
    name: Option<String>,
    /// Copies of a key are kept in different zones
    #[arg(long)]
    zone: Option<String>,
    /// Its share of the keys, against the others' weights. By default 1
    #[arg(long)]
    weight: Option<i64>,
    /// Remove this node in the same operation
    #[arg(long, value_name = "NODE")]
    replace: Option<String>,
    #[command(flatten)]
    access: NodeAccessFlags,
    #[command(flatten)]
    moving: MoveFlags,
}

#[derive(Args)]
pub struct Remove {
    /// Their ids, names or addresses, all of one cluster
    #[arg(required = true, value_name = "NODE")]
    nodes: Vec<String>,
    /// Skip the copying: keys that only they hold are lost
    #[arg(long)]
    now: bool,
    /// Also if they are the last of a cluster that has buckets
    #[arg(long)]
    confirm: bool,
    #[command(flatten)]
    consent: ConfirmFlag,
    #[command(flatten)]
    moving: MoveFlags,
}

/// The nodes of one cluster, or of all.
fn items(session: &ApiSession, cluster: Option<String>) -> Result<Vec<Value>> {
    let names: Vec<String> = match cluster {
        Some(name) => vec![name],
        None => session.all::<Cluster>("/clusters")?.into_iter().map(|found| found.name).collect(),
    };
    let nodes =
        |name: &String| session.items(&format!("{}/nodes", clusters::path(name)), usize::MAX);
    Ok(names.iter().map(nodes).collect::<Result<Vec<Vec<Value>>>>()?.concat())
}

pub(crate) fn all(session: &ApiSession) -> Result<Vec<Node>> {
    typed(&items(session, None)?.into())
}

/// The one node that has `text` as its id, name or address.
fn pick<'a>(nodes: &'a [Node], text: &str) -> Result<&'a Node> {
    let address = text.parse::<NodeAddress>().map(String::from).ok();
    let is_meant = |node: &&Node| {
        node.id.to_string() == text
            || node.name.to_lowercase() == text.to_lowercase()
            || Some(&node.address) == address.as_ref()
    };
    match nodes.iter().filter(is_meant).collect::<Vec<&Node>>()[..] {
        [node] => Ok(node),
        [] => Err(Exit::NotFound.because(format!("No node has the id, name or address {text}."))),
        [one, other, ..] => Err(Exit::BadInput.because(format!(
            "{text} could be the node at {} or the one at {}. Give the address.",
            one.address, other.address
        ))),
    }
}

/// The path of the node that has `text` as its id, name or address.
pub(crate) fn path(session: &ApiSession, text: &str) -> Result<String> {
    Ok(format!("/nodes/{}", pick(&all(session)?, text)?.id))
}

pub(crate) fn run(session: &ApiSession, verb: NodeVerb) -> Result {
    match verb {
        NodeVerb::List { cluster } => session.table(
            items(session, cluster)?,
            columns! { |node: Node|
                "ID" => node.id,
                "CLUSTER" => node.cluster,
                "NAME" => node.name,
                "ADDRESS" => node.address,
                "STATE" => (node.limitations.iter())
                        .fold(node.state.to_string(), |state, it| format!("{state},{}", it.kind)),
                "ZONE" => optional(node.zone),
                "WEIGHT" => node.weight,
                "SHARE" => format::percent(node.share),
                "USED" => or_unknown(node.facts.bytes, format::bytes),
                "LIMIT" => or_unknown(node.facts.limit_bytes, format::bytes),
            },
        ),
        NodeVerb::Show(NodeArgument { node }) => session.show(&path(session, &node)?),
        NodeVerb::Settings(NodeArgument { node }) => session.list(
            &format!("{}/settings", path(session, &node)?),
            (["NAME", "VALUE"], |setting: NodeSetting| [setting.name, setting.value]),
        ),
        NodeVerb::Slabs(which) => session.show(&format!("{}/slabs", path(session, &which.node)?)),
        NodeVerb::Capture { which, seconds } => {
            capture::run(session, &path(session, &which.node)?, seconds)
        }
        NodeVerb::Add(Add { address, cluster, name, zone, weight, replace, access, moving }) => {
            let done = format!("Added the node {}.", name.as_ref().unwrap_or(&address));
            let add = vec![NewNode { address, name, zone, weight, ..access.node()? }];
            let old =
                replace.map(|old| pick(&all(session)?, &old).map(|node| node.id)).transpose()?;
            let wanted = Rebalance { add, remove: Vec::from_iter(old), ..Rebalance::default() };
            rebalance(session, &cluster, wanted, &moving, &done)
        }
        NodeVerb::Import(arguments) => import::run(session, arguments),
        NodeVerb::Set { which, name, zone, weight, memory_limit_mb, waiting } => {
            let (zone, memory_limit_mb) = (patch(zone), patch(memory_limit_mb));
            let change = NodeChange { name, zone, weight, memory_limit_mb };
            let answer = session.patch(&path(session, &which.node)?, change)?;
            waiting.finish(session, &answer, &format!("Saved the node {}.", which.node))
        }
        NodeVerb::Remove(Remove { nodes, now, confirm, consent, moving }) => {
            let (known, names) = (all(session)?, nodes.join(", "));
            let leaving: Vec<&Node> =
                nodes.iter().map(|node| pick(&known, node)).collect::<Result<_>>()?;
            let cluster = leaving.first().map(|node| node.cluster.clone()).unwrap_or_default();
            let remove = leaving.iter().map(|node| node.id).collect();
            let wanted = Rebalance { remove, now, confirm, ..Rebalance::default() };
            let cluster = InCluster { cluster };
            if now && !moving.dry_run {
                consent.ask(|| {
                    let preview: RebalancePreview =
                        typed(&session.post(&cluster.path("previews"), &wanted)?)?;
                    let losses = preview.forecast.map(|it| it.text() + " ").unwrap_or_default();
                    Ok(format!("{losses}Remove {names} without copying?"))
                })?;
            }
            rebalance(session, &cluster, wanted, &moving, &format!("Removed {names}."))
        }
        NodeVerb::CanStop { which, until } => can_stop(session, &which.node, &until),
        NodeVerb::Failover(NodeArgument { node }) => session.trigger(
            &format!("{}/failover", path(session, &node)?),
            &format!("Failed the node {node} over."),
        ),
        NodeVerb::Rejoin { which: NodeArgument { node }, waiting } => {
            let answer = session.post(&format!("{}/rejoin", path(session, &node)?), ())?;
            waiting.finish(session, &answer, &format!("The node {node} has rejoined."))
        }
    }
}

fn can_stop(session: &ApiSession, node: &str, until: &RetryFlags) -> Result {
    let ask = || typed(&session.get(&format!("{}/stop-preview", path(session, node)?))?);
    let risk = |forecast: &Forecast| (forecast.risk != Risk::Safe).then(|| forecast.text());
    let (forecast, exit) = until.ask(ask, risk)?;
    if session.json {
        print::json(&serde_json::json!(forecast))?;
    } else {
        forecast.sentences.iter().try_for_each(|sentence| print::line(&sentence.text))?;
    }
    match forecast.risk {
        Risk::Safe => Ok(()),
        _ => Err(exit.because(format!("it is not safe to stop {node} now"))),
    }
}

fn rebalance(
    session: &ApiSession,
    cluster: &InCluster,
    wanted: Rebalance,
    moving: &MoveFlags,
    done: &str,
) -> Result {
    let wanted = Rebalance { keys_per_second: moving.keys_per_second, ..wanted };
    let route = if moving.dry_run { "previews" } else { "rebalances" };
    let answer = session.post(&cluster.path(route), wanted).map_err(|f| f.without("add.0."))?;
    if !moving.dry_run {
        return moving.waiting.finish(session, &answer, done);
    }
    let preview: RebalancePreview = typed(&answer)?;
    if !session.json {
        let rows = preview.nodes.into_iter().map(|node| {
            let [before, after] = [node.share_before, node.share_after].map(format::percent);
            let [used, limit] =
                [node.bytes_after, node.limit_bytes].map(|b| or_unknown(b, format::bytes));
            [node.name, before, after, used, limit]
        });
        print::table(["NODE", "SHARE NOW", "SHARE THEN", "USED THEN", "LIMIT"], rows)?;
        preview.warnings.iter().for_each(|warning| print::note(warning));
    }
    let (share, keys) = (format::percent(preview.moved_share), preview.moved_keys);
    let losses = preview.forecast.map(|it| format!(" {}", it.text())).unwrap_or_default();
    let keys = or_unknown(keys, format::count);
    session.done(&answer, &format!("It would move {share} of the data, about {keys} keys.{losses}"))
}
