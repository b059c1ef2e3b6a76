//! `memdeck node`.

use std::path::PathBuf;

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
    input::{self, Consent, OrNone, patch},
    operations::Waiting,
    print::{self, optional},
    session::{Session, typed},
    status::Until,
};

#[derive(Subcommand)]
pub enum Verb {
    /// List nodes
    List {
        /// By default all
        #[arg(long, env = "MEMDECK_CLUSTER", value_name = "NAME")]
        cluster: Option<String>,
    },
    /// Show a node
    Show(Which),
    /// List a node's `stats settings`
    Settings(Which),
    /// Show a node's slab classes
    Slabs(Which),
    /// Watch the traffic that goes straight to a node, and list its hottest keys
    Capture {
        #[command(flatten)]
        which: Which,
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
        which: Which,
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
        waiting: Waiting,
    },
    /// Move the keys of nodes to the others, and remove them
    Remove(Remove),
    /// Say whether a node can be stopped or failed over without losing a key
    CanStop {
        #[command(flatten)]
        which: Which,
        #[command(flatten)]
        until: Until,
    },
    /// Give a node's slots to the others until it rejoins
    Failover(Which),
    /// Bring back a node that is failed over
    Rejoin {
        #[command(flatten)]
        which: Which,
        #[command(flatten)]
        waiting: Waiting,
    },
}

#[derive(Args)]
pub struct Which {
    /// Its id, name or address
    node: String,
}

/// How to reach new nodes.
#[derive(Args)]
pub struct Access {
    /// Connect with TLS
    #[arg(long)]
    tls: bool,
    /// PEM certificates to trust for it, in place of the system's
    #[arg(long, value_name = "FILE", requires = "tls")]
    tls_ca: Option<PathBuf>,
    /// Log in as this user, with the password in MEMDECK_NODE_PASSWORD
    #[arg(long, value_name = "NAME")]
    username: Option<String>,
}

impl Access {
    /// A node that lacks only its address and placement.
    pub(crate) fn node(&self) -> Result<NewNode> {
        Ok(NewNode {
            tls: Some(self.tls),
            tls_ca: input::certificates(self.tls_ca.as_deref())?,
            password: input::secret("MEMDECK_NODE_PASSWORD")?.filter(|_| self.username.is_some()),
            username: self.username.clone(),
            ..NewNode::default()
        })
    }
}

/// For a command that moves keys.
#[derive(Args)]
pub struct Moving {
    /// Show what it would do, and change nothing
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Copy at most this many keys a second
    #[arg(long, value_name = "N")]
    pub(crate) keys_per_second: Option<i64>,
    #[command(flatten)]
    pub(crate) waiting: Waiting,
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
    access: Access,
    #[command(flatten)]
    moving: Moving,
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
    consent: Consent,
    #[command(flatten)]
    moving: Moving,
}

/// The nodes of one cluster, or of all.
fn items(session: &Session, cluster: Option<String>) -> Result<Vec<Value>> {
    let names: Vec<String> = match cluster {
        Some(name) => vec![name],
        None => session.all::<Cluster>("/clusters")?.into_iter().map(|found| found.name).collect(),
    };
    let nodes =
        |name: &String| session.items(&format!("{}/nodes", clusters::path(name)), usize::MAX);
    Ok(names.iter().map(nodes).collect::<Result<Vec<Vec<Value>>>>()?.concat())
}

pub(crate) fn all(session: &Session) -> Result<Vec<Node>> {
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
pub(crate) fn path(session: &Session, text: &str) -> Result<String> {
    Ok(format!("/nodes/{}", pick(&all(session)?, text)?.id))
}

pub(crate) fn run(session: &Session, verb: Verb) -> Result {
    match verb {
        Verb::List { cluster } => session.table(
            items(session, cluster)?,
            [
                "ID", "CLUSTER", "NAME", "ADDRESS", "STATE", "ZONE", "WEIGHT", "SHARE", "USED",
                "LIMIT",
            ],
            |node: Node| {
                [
                    node.id.to_string(),
                    node.cluster,
                    node.name,
                    node.address,
                    (node.limitations.iter())
                        .fold(node.state.to_string(), |state, it| format!("{state},{}", it.kind)),
                    optional(node.zone),
                    node.weight.to_string(),
                    format::percent(node.share),
                    or_unknown(node.facts.bytes, format::bytes),
                    or_unknown(node.facts.limit_bytes, format::bytes),
                ]
            },
        ),
        Verb::Show(Which { node }) => session.show(&path(session, &node)?),
        Verb::Settings(Which { node }) => session.list(
            &format!("{}/settings", path(session, &node)?),
            ["NAME", "VALUE"],
            |setting: NodeSetting| [setting.name, setting.value],
        ),
        Verb::Slabs(Which { node }) => session.show(&format!("{}/slabs", path(session, &node)?)),
        Verb::Capture { which: Which { node }, seconds } => {
            capture::run(session, &path(session, &node)?, seconds)
        }
        Verb::Add(Add { address, cluster, name, zone, weight, replace, access, moving }) => {
            let done = format!("Added the node {}.", name.as_ref().unwrap_or(&address));
            let add = vec![NewNode { address, name, zone, weight, ..access.node()? }];
            let old =
                replace.map(|old| pick(&all(session)?, &old).map(|node| node.id)).transpose()?;
            let wanted = Rebalance { add, remove: Vec::from_iter(old), ..Rebalance::default() };
            rebalance(session, &cluster, wanted, &moving, &done)
        }
        Verb::Import(arguments) => import::run(session, arguments),
        Verb::Set { which: Which { node }, name, zone, weight, memory_limit_mb, waiting } => {
            let (zone, memory_limit_mb) = (patch(zone), patch(memory_limit_mb));
            let change = NodeChange { name, zone, weight, memory_limit_mb };
            let answer = session.patch(&path(session, &node)?, change)?;
            waiting.finish(session, &answer, &format!("Saved the node {node}."))
        }
        Verb::Remove(Remove { nodes, now, confirm, consent, moving }) => {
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
        Verb::CanStop { which: Which { node }, until } => can_stop(session, &node, &until),
        Verb::Failover(Which { node }) => {
            let answer = session.post(&format!("{}/failover", path(session, &node)?), ())?;
            session.done(&answer, &format!("Failed the node {node} over."))
        }
        Verb::Rejoin { which: Which { node }, waiting } => {
            let answer = session.post(&format!("{}/rejoin", path(session, &node)?), ())?;
            waiting.finish(session, &answer, &format!("The node {node} has rejoined."))
        }
    }
}

fn can_stop(session: &Session, node: &str, until: &Until) -> Result {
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
    session: &Session,
    cluster: &InCluster,
    wanted: Rebalance,
    moving: &Moving,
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
