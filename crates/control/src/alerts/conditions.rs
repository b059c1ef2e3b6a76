//! Which subjects are in the trouble that a rule watches for, just now.

use std::collections::HashMap;

use memdeck_dial::DialError;
use memdeck_model::{
    MB,
    alerts::{Comparison, RuleKind, RuleMetric, SubjectKind, Threshold},
    copies::Copies,
    names::{ClusterId, NodeId},
    routing::{ClusterRoute, Snapshot},
    stats::Point,
};

use crate::{Control, Result, gateways::Contact, nodes::NodeRow, store::OrProblem};

/// A threshold is compared with the sums of this many seconds.
const WINDOW_SECONDS: u32 = 15;
/// The hit ratio of fewer gets than this says nothing.
const MIN_GETS: u64 = 20;

/// A subject in trouble.
pub(super) struct Trouble {
    pub subject_kind: SubjectKind,
    pub subject: String,
    pub cluster: Option<String>,
    pub message: String,
}

/// What the built-in rules look at.
pub(super) struct Scene<'a> {
    pub nodes: &'a [NodeRow],
    /// Those at their connection limit.
    pub full_nodes: &'a [NodeId],
    pub snapshot: &'a Snapshot,
    pub gateways: &'a [Contact],
}

impl Scene<'_> {
    pub fn troubles(&self, kind: RuleKind) -> Vec<Trouble> {
        match kind {
            RuleKind::NodeDown => {
                self.nodes.iter().filter(|node| node.down).map(node_down).collect()
            }
            RuleKind::NodeConnectionLimit => {
                let full = self.nodes.iter().filter(|node| self.full_nodes.contains(&node.id));
                full.map(out_of_connections).collect()
            }
            RuleKind::GatewayOutOfContact => {
                let lost =
                    self.gateways.iter().filter(|contact| !contact.stopped && !contact.awaited());
                lost.map(out_of_contact).collect()
            }
            RuleKind::CopiesMissing => self
                .snapshot
                .clusters
                .iter()
                .filter_map(|cluster| self.copies_missing(cluster))
                .collect(),
            _ => Vec::new(),
        }
    }

    /// How the trouble of `subject` has ended.
    pub fn resolution(&self, kind: RuleKind, subject: &str, restarted: bool) -> String {
        match kind {
            RuleKind::NodeDown => {
                match self.nodes.iter().find(|node| node.id.to_string() == subject) {
                    Some(node) if restarted => {
                        format!("The node {} is back. It has restarted.", node.name)
                    }
                    Some(node) => format!("The node {} is back.", node.name),
                    None => "The node was removed.".to_owned(),
                }
            }
            RuleKind::NodeConnectionLimit => {
                match self.nodes.iter().find(|node| node.id.to_string() == subject) {
                    Some(node) => {
                        format!("The node {} has stopped turning connections away.", node.name)
                    }
                    None => "The node was removed.".to_owned(),
                }
            }
            RuleKind::GatewayOutOfContact => {
                match self.gateways.iter().find(|contact| contact.identity.id == subject) {
                    Some(contact) if contact.stopped => {
                        format!("The gateway {} has stopped.", contact.identity.name)
                    }
                    Some(contact) => {
                        format!("The gateway {} is in contact again.", contact.identity.name)
                    }
                    None => "The gateway was forgotten.".to_owned(),
                }
            }
            RuleKind::CopiesMissing => format!("No copies are missing in the cluster {subject}."),
            _ => "It is no longer past the threshold.".to_owned(),
        }
    }

    /// A node that is failed over still counts, so that two copies on one node left are too few.
    fn copies_missing(&self, cluster: &ClusterRoute) -> Option<Trouble> {
        let nodes = || self.nodes.iter().filter(|node| node.cluster_id == cluster.id);
        let down: Vec<NodeId> = nodes().filter(|node| node.down).map(|node| node.id).collect();
        let short = cluster.maps.iter().find_map(|map| {
            let copies = Copies::try_from(i32::from(map.copies))
                .ok()
                .filter(|copies| *copies != Copies::ONE)?;
            let wanted = copies.on(nodes().filter(|node| node.placement.is_some()).count());
            let held = map
                .runs
                .iter()
                .map(|run| run.homes.iter().filter(|home| !down.contains(&home.node)).count());
            let fewest = held.min().filter(|fewest| *fewest < wanted)?;
            let bucket = (self.snapshot.buckets.iter())
                .find(|bucket| (bucket.cluster, bucket.copies) == (cluster.id, map.copies))?;
            Some((bucket, fewest, wanted))
        });
        short.map(|(bucket, fewest, wanted)| Trouble {
            subject_kind: SubjectKind::Cluster,
            subject: cluster.name.clone(),
            cluster: Some(cluster.name.clone()),
            message: format!(
                "Copies are missing in the cluster {}. Some keys of the bucket {} have {fewest} of {wanted}.",
                cluster.name, bucket.name
            ),
        })
    }
}

fn node_down(node: &NodeRow) -> Trouble {
    let cause = node.problem().unwrap_or_default();
    of_node(node, format!("The node {} is down. {cause}", node.name).trim_end().to_owned())
}

fn out_of_connections(node: &NodeRow) -> Trouble {
    of_node(
        node,
        format!("The node {} turns clients away. {}", node.name, DialError::ConnectionLimit),
    )
}

fn of_node(node: &NodeRow, message: String) -> Trouble {
    Trouble {
        subject_kind: SubjectKind::Node,
        subject: node.id.to_string(),
        cluster: Some(node.cluster.clone()),
        message,
    }
}

fn out_of_contact(contact: &Contact) -> Trouble {
    let (name, since) = (&contact.identity.name, contact.last_contact_at.format("%F %T UTC"));
    Trouble {
        subject_kind: SubjectKind::Gateway,
        subject: contact.identity.id.clone(),
        cluster: None,
        message: format!("The gateway {name} is out of contact. It last called at {since}."),
    }
}

/// A node, a bucket or a cluster, with its recent figures.
pub(super) struct Measured {
    subject: String,
    name: String,
    cluster: ClusterId,
    point: Point,
}

impl Control {
    pub(super) async fn measure(
        &self,
        scope: SubjectKind,
        scene: &Scene<'_>,
    ) -> Result<Vec<Measured>> {
        let mut all: Vec<Measured> = Vec::new();
        let mut add = |subject: String, name: &str, cluster: ClusterId, point: Option<Point>| {
            all.extend(point.map(|point| Measured {
                subject,
                name: name.to_owned(),
                cluster,
                point,
            }));
        };
        match scope {
            SubjectKind::Node => {
                let mut points: HashMap<_, Point> =
                    self.node_figures(WINDOW_SECONDS).await?.into_iter().collect();
                for node in scene.nodes {
                    add(node.id.to_string(), &node.name, node.cluster_id, points.remove(&node.id));
                }
            }
            SubjectKind::Cluster => {
                let mut points: HashMap<_, Point> =
                    self.cluster_figures(WINDOW_SECONDS).await?.into_iter().collect();
                for cluster in &scene.snapshot.clusters {
                    add(
                        cluster.name.clone(),
                        &cluster.name,
                        cluster.id,
                        points.remove(&cluster.id),
                    );
                }
            }
            _ => {
                let mut points: HashMap<_, Point> =
                    self.bucket_figures(WINDOW_SECONDS).await?.into_iter().collect();
                // While no gateway reports, a bucket has no figures, but may well be full.
                let query =
                    sqlx::query_as("select bucket_id, bytes from bucket_usage where bytes > 0");
                let held: Vec<(i64, i64)> = query.fetch_all(&self.0.pool).await.or_problem()?;
                for (id, bytes) in held {
                    points.entry(id.into()).or_default().bytes = Some(bytes.unsigned_abs());
                }
                for bucket in &scene.snapshot.buckets {
                    let limit_bytes = Some(bucket.quota_mb.saturating_mul(MB));
                    let point =
                        points.remove(&bucket.id).map(|point| Point { limit_bytes, ..point });
                    add(bucket.name.clone(), &bucket.name, bucket.cluster, point);
                }
            }
        }
        Ok(all)
    }
}

/// Those of `measured` that are past `threshold`. A figure that is unknown is past none.
pub(super) fn breaches(
    threshold: &Threshold,
    measured: &[Measured],
    snapshot: &Snapshot,
) -> Vec<Trouble> {
    let Threshold { scope, subject, metric, comparison, value: limit } = threshold;
    let watched =
        measured.iter().filter(|one| subject.as_ref().is_none_or(|name| *name == one.name));
    let breach = |one: &Measured| {
        let value = figure(*metric, &one.point)?;
        let is_past =
            if *comparison == Comparison::Above { value > *limit } else { value < *limit };
        is_past.then(|| Trouble {
            subject_kind: *scope,
            subject: one.subject.clone(),
            cluster: snapshot
                .clusters
                .iter()
                .find(|route| route.id == one.cluster)
                .map(|route| route.name.clone()),
            message: format!(
                "The {} of the {scope} {} is {}, {comparison} {}.",
                metric.title(),
                one.name,
                metric.show(value),
                metric.show(*limit)
            ),
        })
    };
    watched.filter_map(breach).collect()
}

fn figure(metric: RuleMetric, point: &Point) -> Option<f64> {
    let over = |count: Option<u64>, whole: Option<u64>| {
        Some(count? as f64 / whole.filter(|whole| *whole > 0)? as f64)
    };
    match metric {
        RuleMetric::HitRatio => point.hit_ratio.filter(|_| point.gets >= Some(MIN_GETS)),
        RuleMetric::Evictions => over(point.evictions, Some(point.seconds.into())),
        RuleMetric::Errors => over(point.errors, Some(point.seconds.into())),
        RuleMetric::Memory => over(point.bytes, point.limit_bytes),
        RuleMetric::Latency => point.latency.map(|latency| latency.p99_us as f64 / 1000.0),
    }
}
