//! `memdeck cluster`, `memdeck gateways` and `memdeck consoles`.

use clap::{Args, Subcommand};
use memdeck_model::{
    clusters::{Cluster, ClusterChange, NewCluster},
    consoles::ControlServer,
    format::{self, megabytes, or_unknown},
    gateways::Gateway,
};

use crate::{
    capacity,
    failure::Result,
    in_cluster::cluster_path,
    input::{OrNone, patch},
    print::{columns, optional, time},
    restarts::{RestartFlags, RollingFlags},
    session::{ApiSession, NoArguments, part},
    sharing,
};

#[derive(Subcommand)]
pub enum ClusterVerb {
    /// List clusters
    List,
    /// Show a cluster, what it can survive, and whose its items are
    Show { name: String },
    /// Show when it will be full, and what one node more or fewer would do
    Capacity { name: String },
    /// Create a cluster
    Add { name: String },
    /// Change a cluster
    Set(ClusterSettings),
    /// Restart a cluster's managed nodes in turn, with new settings or their hosts' new memcached
    Restart {
        name: String,
        #[command(flatten)]
        rolling: RollingFlags,
        #[command(flatten)]
        restart: RestartFlags,
    },
    /// Show who has borrowed and lent memory, or else which quotas would miss less
    Memory {
        name: String,
        /// Set the proposed quotas
        #[arg(long)]
        apply: bool,
    },
    /// Delete an empty cluster
    Remove { name: String },
}

#[derive(Args)]
pub struct ClusterSettings {
    name: String,
    /// Keep the addresses of this DNS name as its nodes, or `none`
    #[arg(long, value_name = "NAME[:PORT]")]
    follows: Option<OrNone<String>>,
    /// Whether the slots of a node that is down go to the others by themselves
    #[arg(long)]
    auto_failover: Option<bool>,
    /// How soon a silent node is down
    #[arg(long, value_name = "SECONDS")]
    down_after_seconds: Option<i64>,
    /// Whether quotas may add up to more than its memory
    #[arg(long)]
    overcommit: Option<bool>,
    /// Whether spare memory is lent to the buckets that gain most from it
    #[arg(long)]
    share_memory: Option<bool>,
    /// Where gateways answer auto discovery, or `none`
    #[arg(long, value_name = "PORT")]
    discovery_port: Option<OrNone<i64>>,
}

pub(crate) fn run(session: &ApiSession, verb: ClusterVerb) -> Result {
    match verb {
        ClusterVerb::List => session.list(
            "/clusters",
            columns! { |cluster: Cluster|
                "NAME" => cluster.name,
                "NODES" => cluster.nodes,
                "DOWN" => cluster.nodes_down,
                "BUCKETS" => cluster.buckets,
                "MEMORY" => megabytes(cluster.memory_mb),
                "QUOTAS" => megabytes(cluster.allocated_mb),
                "FOLLOWS" => optional(cluster.follows),
            },
        ),
        ClusterVerb::Show { name } => {
            let mut cluster = session.get(&cluster_path(&name))?;
            for more in ["resilience", "usage"] {
                let answer = session.get(&format!("{}/{more}", cluster_path(&name)))?;
                cluster.as_object_mut().map(|fields| fields.insert(more.to_owned(), answer));
            }
            session.fields(&cluster)
        }
        ClusterVerb::Capacity { name } => capacity::outlook(session, &cluster_path(&name)),
        ClusterVerb::Add { name } => {
            let answer = session.post("/clusters", NewCluster { name: name.clone() })?;
            session.done(&answer, &format!("Created the cluster {name}."))
        }
        ClusterVerb::Set(settings) => {
            let change = ClusterChange {
                follows: patch(settings.follows),
                auto_failover: settings.auto_failover,
                down_after_seconds: settings.down_after_seconds,
                overcommit: settings.overcommit,
                share_memory: settings.share_memory,
                discovery_port: patch(settings.discovery_port),
            };
            let answer = session.patch(&cluster_path(&settings.name), change)?;
            session.done(&answer, &format!("Saved the cluster {}.", settings.name))
        }
        ClusterVerb::Restart { name, rolling, restart } => {
            let route = format!("{}/rolling-restart", cluster_path(&name));
            restart.run(session, &route, rolling.request())
        }
        ClusterVerb::Memory { name, apply } => sharing::run(session, &cluster_path(&name), apply),
        ClusterVerb::Remove { name } => {
            session.remove(&cluster_path(&name), &format!("Deleted the cluster {name}."))
        }
    }
}

#[derive(Subcommand)]
pub enum GatewayVerb {
    /// List gateways
    List,
    /// Forget a gateway that is out of contact
    Remove { id: String },
}

pub(crate) fn run_for_gateways(session: &ApiSession, verb: GatewayVerb) -> Result {
    match verb {
        GatewayVerb::List => session.list(
            "/gateways",
            columns! { |gateway: Gateway|
                "ID" => gateway.id,
                "NAME" => gateway.name,
                "ADDRESS" => gateway.address,
                "VERSION" => gateway.version,
                "STATE" => match gateway {
                    Gateway { in_contact: true, up_to_date: true, .. } => "up to date",
                    Gateway { in_contact: true, .. } => "behind",
                    Gateway { stopped: true, .. } => "stopped",
                    _ => "out of contact",
                },
                "CONNECTIONS" => optional(gateway.load.as_ref().map(|load| load.connections)),
                "OPS" => or_unknown(gateway.load.as_ref(), |load| format::rate(load.ops as f64)),
                "LAST CONTACT" => time(gateway.last_contact_at),
                "CLIENT OF" => optional(gateway.bucket),
            },
        ),
        GatewayVerb::Remove { id } => session
            .remove(&format!("/gateways/{}", part(&id)), &format!("Forgot the gateway {id}.")),
    }
}

pub(crate) fn control_servers(session: &ApiSession, _: NoArguments) -> Result {
    let columns = columns! { |server: ControlServer|
        "HOST" => server.host,
        "ADDRESS" => server.address,
        "VERSION" => server.version,
        "STATE" => match server {
            ControlServer { present: false, .. } => "away",
            ControlServer { leads: true, .. } => "leads",
            _ => "stands by",
        },
        "LAST SEEN" => time(server.last_seen_at),
    };
    session.list("/consoles", columns)
}
