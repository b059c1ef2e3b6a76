//! What a cluster can survive now, worked out from where the copies are.

use std::collections::BTreeSet;

use memdeck_model::{
    clusters::{Resilience, Sentence},
    copies::Copies,
    events::Severity,
    nodes::NodeState,
};

use crate::{
    Actor, Control, Result, clusters,
    nodes::NodeRow,
    operations::topology::Topology,
    routing::{self, Map, Run},
    store::OrProblem,
};

/// How many buckets a sentence names before it counts the rest.
const NAMED: usize = 3;

/// What the buckets of one slot map can survive.
struct Safety {
    /// The fewest copies of any slot on nodes that are up.
    fewest: usize,
    /// Whether every slot has copies in two zones.
    spans_zones: bool,
}

impl Safety {
    fn of(map: &Map, topology: &Topology) -> Self {
        let up = |run: &Run| -> Vec<&NodeRow> {
            run.homes
                .iter()
                .filter_map(|home| topology.node(home.node))
                .filter(|node| !node.down)
                .collect()
        };
        let zones = |run: &Run| -> BTreeSet<&str> {
            up(run).into_iter().filter_map(|node| node.zone.as_deref()).collect()
        };
        Self {
            fewest: map.runs.iter().map(|run| up(run).len()).min().unwrap_or(0),
            spans_zones: map.runs.iter().all(|run| zones(run).len() > 1),
        }
    }

    fn sentence(&self, buckets: &[&str], copies: Copies, largest_share: f64) -> Sentence {
        let one = buckets.len() == 1;
        let (has, its, loses) =
            if one { ("has", "its", "loses") } else { ("have", "their", "lose") };
        let names = list(buckets);
        let (severity, text) = match self.fewest {
            0 => (Severity::Error, format!("{names} {has} keys with no node to serve them.")),
            1 if copies == Copies::ONE => {
                let percent = (largest_share * 100.0).round();
                (
                    Severity::Info,
                    format!(
                        "{names} {has} one copy: losing a node loses up to {percent}% of {its} keys."
                    ),
                )
            }
            1 => (
                Severity::Warning,
                format!(
                    "{names} {has} keys with only one copy just now, so losing a node could lose them."
                ),
            ),
            fewest => {
                let nodes = if fewest == 2 {
                    "any one node".to_owned()
                } else {
                    format!("any {} nodes", fewest - 1)
                };
                let zone = if self.spans_zones { ", or any one zone," } else { "" };
                let verb = if fewest == 2 || self.spans_zones { "fails" } else { "fail" };
                (Severity::Info, format!("{names} {loses} nothing if {nodes}{zone} {verb}."))
            }
        };
        Sentence { severity, text }
    }
}

/// "The bucket a", "The buckets a and b", "The buckets a, b, c and 4 more".
fn list(names: &[&str]) -> String {
    match names {
        [one] => format!("The bucket {one}"),
        [rest @ .., last] if rest.len() <= NAMED => {
            format!("The buckets {} and {last}", rest.join(", "))
        }
        _ => {
            let named: Vec<&str> = names.iter().copied().take(NAMED).collect();
            format!("The buckets {} and {} more", named.join(", "), names.len() - named.len())
        }
    }
}

impl Control {
    pub async fn resilience(&self, actor: &Actor, cluster: &str) -> Result<Resilience> {
        let cluster = clusters::find(&mut *self.read(actor).await?, cluster).await?;
        let mut view = self.view().await?;
        let topology = Topology::read(&mut view, cluster.id).await?;
        let layout = routing::read(&mut view, cluster.id).await?;
        let buckets: Vec<(String, i32)> =
            sqlx::query_as("select name, copies from buckets where cluster_id = $1 order by name")
                .bind(cluster.id.0)
                .fetch_all(&mut *view)
                .await
                .or_problem()?;
        view.commit().await.or_problem()?;

        let largest_share = layout.shares().into_values().fold(0.0, f64::max);
        let safeties: Vec<(Copies, Safety)> =
            layout.in_use().map(|map| (map.copies, Safety::of(map, &topology))).collect();
        let mut sentences: Vec<Sentence> = Vec::new();
        for (copies, safety) in &safeties {
            let using = buckets.iter().filter(|(_, code)| *code == i32::from(copies.code()));
            let names: Vec<&str> = using.map(|(name, _)| name.as_str()).collect();
            sentences.push(safety.sentence(&names, *copies, largest_share));
        }
        let mut say =
            |severity: Severity, text: String| sentences.push(Sentence { severity, text });
        for node in topology.nodes.iter().filter(|node| node.down && node.is_member()) {
            let text = format!(
                "The node {} is down and still has its slots, so writes fail where no other copy has taken over.",
                node.name
            );
            say(Severity::Error, text);
        }
        if !topology.has_buckets {
            say(
                Severity::Info,
                "The cluster has no buckets, so it has nothing to lose.".to_owned(),
            );
        }
        if cluster.allocated_mb > cluster.usable_mb {
            let text = format!(
                "The buckets' quotas add up to {} MB, and the nodes have {} MB, so one bucket can push out another's keys.",
                cluster.allocated_mb, cluster.usable_mb
            );
            say(Severity::Warning, text);
        }
        if !cluster.auto_failover {
            let text = "Automatic failover is off: a node that dies keeps its slots until you fail it over.";
            say(Severity::Warning, text.to_owned());
        }
        for gateway in
            self.0.hub.contacts().iter().filter(|contact| !contact.stopped && !contact.awaited())
        {
            let text = format!(
                "The gateway {} is out of contact. It will not learn of a failover, and it holds up planned moves.",
                gateway.identity.name
            );
            say(Severity::Warning, text);
        }
        sentences.sort_by_key(|sentence| match sentence.severity {
            Severity::Error => 0,
            Severity::Warning => 1,
            Severity::Info => 2,
        });
        Ok(Resilience {
            settled: topology.running.is_empty()
                && topology.nodes.iter().all(|node| node.state() == NodeState::Active)
                && !layout.lacks_copies(topology.members().len()),
            survives_nodes: safeties
                .iter()
                .map(|(_, safety)| safety.fewest.saturating_sub(1) as u32)
                .min(),
            survives_zone: !safeties.is_empty()
                && safeties.iter().all(|(_, safety)| safety.spans_zones),
            sentences,
        })
    }
}
