//! `memdeck node`.

use clap::{Args, Subcommand};
use memdeck_model::{
    address::NodeAddress,
    clusters::Cluster,
    forecast::{Forecast, Risk},
    format::{self, or_unknown},
    hosts::NodeStart,
    memcached_settings::SettingsChange,
    nodes::{MaintenanceState, NewNode, Node, NodeChange, NodeSetting, NodeState},
    rebalance::{NodePreview, Rebalance, RebalancePreview},
    restarts::RestartRequest,
};
use serde_json::Value;

use crate::{
    capture,
    failure::{Exit, Result},
    hosts, import,
    in_cluster::{InCluster, cluster_path},
    input::{ConfirmFlag, OrNone, patch},
    maintenance::{self, LeaveFlags},
    node_flags::{MoveFlags, NodeAccessFlags, SettingsFlags},
    operations::WaitFlags,
    print::{self, columns, optional},
    restarts::RestartFlags,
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
    /// Show the hot keys and families that are sampled from a node's direct traffic, and the cost
    Sampling {
        #[command(flatten)]
        which: NodeArgument,
        /// Turn the sampling on or off
        #[arg(long)]
        enabled: Option<bool>,
    },
    /// Add the memcached at an address, or start one on a host, and move its share of the keys to it
    Add(Box<Add>),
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
        /// Set on the node now and after each restart, or `none`. A managed node restarts with it
        #[arg(long, value_name = "MB")]
        memory_limit_mb: Option<OrNone<i64>>,
        #[command(flatten)]
        waiting: WaitFlags,
    },
    /// Restart a managed node and keep its keys, with new settings or its host's new memcached
    Restart {
        #[command(flatten)]
        which: NodeArgument,
        #[command(flatten)]
        restart: RestartFlags,
    },
    /// Move a node's keys off so that it can be stopped, and back afterwards
    #[command(subcommand)]
    Maintenance(MaintenanceVerb),
    /// Move the keys of nodes to the others, and remove them. Managed ones are stopped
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

#[derive(Subcommand)]
pub enum MaintenanceVerb {
    /// Move a node's keys to the others, and wait until it can be stopped
    Enter {
        #[command(flatten)]
        which: NodeArgument,
        #[command(flatten)]
        waiting: WaitFlags,
    },
    /// Wait until a node answers, and move its share of the keys back
    Leave {
        #[command(flatten)]
        which: NodeArgument,
        #[command(flatten)]
        flags: LeaveFlags,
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
    #[arg(required_unless_present = "host", conflicts_with_all = ["host", "port", "SettingsFlags"])]
    address: Option<String>,
    /// Have this host's agent start the node, with --memory-mb
    #[arg(long, value_name = "NAME", requires = "memory_mb", conflicts_with = "NodeAccessFlags")]
    host: Option<String>,
    /// Its port on that host. By default a free one
    #[arg(long)]
    port: Option<i64>,
    #[command(flatten)]
    settings: SettingsFlags,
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
    let nodes = |name: &String| session.items(&format!("{}/nodes", cluster_path(name)), usize::MAX);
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
    let path_of = |which: &NodeArgument| path(session, &which.node);
    match verb {
        NodeVerb::List { cluster } => session.table(
            items(session, cluster)?,
            columns! { |node: Node|
                "ID" => node.id,
                "CLUSTER" => node.cluster,
                "NAME" => node.name,
                "ADDRESS" => node.address,
                "STATE" => state_in_words(&node),
                "ZONE" => optional(node.zone),
                "WEIGHT" => node.weight,
                "SHARE" => format::percent(node.share),
                "USED" => or_unknown(node.facts.bytes, format::bytes),
                "LIMIT" => or_unknown(node.facts.limit_bytes, format::bytes),
                "HOST" => optional(node.host.map(|host| host.name)),
                "DIFFERS" => if node.differences.is_empty() { "no" } else { "yes" },
            },
        ),
        NodeVerb::Show(which) => session.show(&path_of(&which)?),
        NodeVerb::Settings(which) => session.list(
            &format!("{}/settings", path_of(&which)?),
            (["NAME", "VALUE"], |setting: NodeSetting| [setting.name, setting.value]),
        ),
        NodeVerb::Slabs(which) => session.show(&format!("{}/slabs", path_of(&which)?)),
        NodeVerb::Capture { which, seconds } => capture::run(session, &path_of(&which)?, seconds),
        NodeVerb::Sampling { which, enabled } => {
            capture::sampling(session, &path_of(&which)?, enabled)
        }
        NodeVerb::Add(arguments) => add(session, *arguments),
        NodeVerb::Import(arguments) => import::run(session, arguments),
        NodeVerb::Set { which, name, zone, weight, memory_limit_mb, waiting } => {
            let (zone, memory_limit_mb) = (patch(zone), patch(memory_limit_mb));
            let change = NodeChange { name, zone, weight, memory_limit_mb };
            let answer = session.patch(&path_of(&which)?, change)?;
            waiting.finish(session, &answer, &format!("Saved the node {}.", which.node))
        }
        NodeVerb::Restart { which, restart } => {
            let route = format!("{}/restart", path_of(&which)?);
            restart.run(session, &route, RestartRequest::default())
        }
        NodeVerb::Maintenance(MaintenanceVerb::Enter { which, waiting }) => {
            maintenance::enter(session, &path_of(&which)?, &waiting)
        }
        NodeVerb::Maintenance(MaintenanceVerb::Leave { which, flags }) => {
            maintenance::leave(session, &path_of(&which)?, &flags)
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

/// Words apart by commas, so that it stays one column.
fn state_in_words(node: &Node) -> String {
    let is_down: bool = node.state == NodeState::Down;
    let mut words: Vec<&str> = match node.maintenance {
        None => vec![node.state.as_str()],
        Some(MaintenanceState::On) if is_down => vec!["maintenance", "stopped"],
        Some(MaintenanceState::On) => vec!["maintenance"],
        Some(MaintenanceState::Entering) => vec![node.state.as_str(), "entering-maintenance"],
        Some(MaintenanceState::Leaving) => vec![node.state.as_str(), "leaving-maintenance"],
    };
    words.extend(node.restarting.then_some("restarting"));
    words.extend(node.limitations.iter().map(|it| it.kind.as_str()));
    words.join(",")
}

fn add(session: &ApiSession, arguments: Add) -> Result {
    let Add { address, host, port, settings, cluster, name, zone, weight, replace, access, moving } =
        arguments;
    let mut wanted = Rebalance::default();
    let done: String;
    if let Some(host) = host {
        let host = hosts::find(session, &host)?;
        let which: String = name.as_ref().map_or("a node".into(), |it| format!("the node {it}"));
        done = format!("Started {which} on {}.", host.name);
        let mut settings: SettingsChange = settings.change().unwrap_or_default();
        let (memory_mb, settings) = (settings.memory_mb.take().unwrap_or_default(), Some(settings));
        wanted.start.push(NodeStart {
            host: host.id,
            memory_mb,
            port,
            name,
            zone,
            weight,
            settings,
        });
    } else {
        let address: String = address.unwrap_or_default();
        done = format!("Added the node {}.", name.as_ref().unwrap_or(&address));
        wanted.add.push(NewNode { address, name, zone, weight, ..access.node()? });
    }
    if let Some(old) = replace {
        wanted.remove.push(pick(&all(session)?, &old)?.id);
    }
    rebalance(session, &cluster, wanted, &moving, &done)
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
    let answer = session
        .post(&cluster.path(route), wanted)
        .map_err(|failure| failure.without("add.0.").without("start.0.").without("settings."))?;
    if !moving.dry_run {
        return moving.waiting.finish(session, &answer, done);
    }
    let preview: RebalancePreview = typed(&answer)?;
    if !session.json {
        let columns = columns! { |node: NodePreview|
            "NODE" => node.name,
            "SHARE NOW" => format::percent(node.share_before),
            "SHARE THEN" => format::percent(node.share_after),
            "USED THEN" => or_unknown(node.bytes_after, format::bytes),
            "LIMIT" => or_unknown(node.limit_bytes, format::bytes),
        };
        print::table(preview.nodes, columns)?;
        preview.warnings.iter().for_each(|warning| print::note(warning));
    }
    let (share, keys) = (format::percent(preview.moved_share), preview.moved_keys);
    let losses = preview.forecast.map(|it| format!(" {}", it.text())).unwrap_or_default();
    let keys = or_unknown(keys, format::count);
    session.done(&answer, &format!("It would move {share} of the data, about {keys} keys.{losses}"))
}
