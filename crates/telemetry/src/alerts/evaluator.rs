//! The worker that fires and resolves alerts. An alert and its messages are stored in one
//! transaction, so none is lost or sent twice, wherever the control server stops.

use std::{
    collections::{HashMap, hash_map::Entry},
    time::{Duration, Instant},
};

use chrono::Utc;
use memdeck_distribution::Hub;
use memdeck_model::{
    agent_link::HostReport,
    alerts::{AlertRule, RuleKind, SubjectKind},
    names::{HostId, NodeId},
    stats::Point,
};
use memdeck_node_io::board::NodeBoard;
use memdeck_planner::node::NodeRecord;
use memdeck_store::{
    Db, Result, Store, alert_rules, alert_silences,
    alerts::{self, Breach},
    events::CUES,
    hosts,
    nodes::NodeCache,
};

use super::{
    conditions::{FleetState, ended_by_maintenance},
    evaluation::{AlertAction, AlertTimers, RuleInputs},
    outbox,
    processes::ProcessHistories,
    thresholds::{ScopeFigures, WINDOW_SECONDS},
};
use crate::{
    history::recent,
    hosts::{HostWatch, WatchedHost},
};

const MEASURE_EVERY: Duration = Duration::from_secs(5);
/// More events of one kind than this in one step, as from an import, make one alert.
const MAX_APART: usize = 10;

/// What the worker keeps from one step to the next.
#[derive(Default)]
pub(crate) struct AlertEvaluator {
    started_at: Option<Instant>,
    measured: HashMap<SubjectKind, (Instant, HashMap<i64, Point>)>,
    timers: AlertTimers,
    nodes: NodeCache,
    processes: ProcessHistories,
}

impl AlertEvaluator {
    pub async fn step(
        &mut self,
        store: &Store,
        hub: &Hub,
        board: &NodeBoard,
        watch: &HostWatch,
    ) -> Result<()> {
        let mut db = store.connect().await?;
        alert_rules::note_renames(&mut db).await?;
        let (rules, nodes) = (alert_rules::all(&mut db).await?, self.nodes.all(&mut db).await?);
        let hosts = hosts::all(&mut db).await?;
        drop(db);
        self.measured.retain(|_, (at, _)| at.elapsed() < MEASURE_EVERY);
        for threshold in rules.iter().filter(|it| it.enabled).flat_map(|it| &it.threshold) {
            if let Entry::Vacant(place) = self.measured.entry(threshold.scope) {
                let points = recent::points(store, threshold.scope, WINDOW_SECONDS);
                place.insert((Instant::now(), points.await?));
            }
        }

        let (now, ids) = (Instant::now(), || nodes.iter().map(|node| node.id));
        let hosts: Vec<WatchedHost> = watch.look(&hosts, &nodes, hub);
        let reports: HashMap<HostId, &HostReport> =
            hosts.iter().filter_map(|host| Some((host.id, host.report.as_deref()?))).collect();
        let status = |node: &NodeRecord| {
            let process = node.process?;
            reports.get(&process.host)?.processes.iter().find(|status| status.id == process.id)
        };
        self.processes.note(nodes.iter().map(|node| (node, status(node))), now);
        let fleet = &FleetState {
            now,
            time: Utc::now(),
            nodes: &nodes,
            full_nodes: &ids().filter(|id| board.is_full(*id)).collect::<Vec<NodeId>>(),
            answering: &ids().filter(|id| board.is_healthy(*id)).collect(),
            snapshot: &hub.snapshot(),
            gateways: &hub.contacts(),
            hosts: &hosts,
            processes: &self.processes,
            led_for: now - *self.started_at.get_or_insert(now),
            settles_in: Duration::from_secs(WINDOW_SECONDS.into()) + MEASURE_EVERY,
        };
        let figures = (self.measured.iter())
            .map(|(scope, (_, points))| (*scope, ScopeFigures::new(*scope, fleet, points)));
        let inputs = RuleInputs { rules: &rules, fleet, figures: figures.collect() };

        // The nodes were read first, so a node that is back has its restart among the events.
        let mut db = store.begin().await?;
        let mut changed: bool = fire_for_events(&mut db, &rules, &nodes).await?;
        changed |= end_moments_in_maintenance(&mut db, &nodes).await?;
        changed |= alerts::follow_rules(&mut db).await?;
        for action in self.timers.plan(&inputs, &alerts::firing(&mut db, false).await?) {
            apply(&mut db, action).await?;
            changed = true;
        }
        outbox::announce_firing(&mut db).await?;
        changed |= alerts::expire(&mut db).await?;
        db.commit().await?;
        if changed {
            store.announce();
        }
        alert_silences::delete_orphans(&mut *store.connect().await?).await
    }
}

async fn apply(db: &mut Db, action: AlertAction<'_>) -> Result<()> {
    match action {
        AlertAction::Fire(rule, breach) => alerts::fire(db, rule, &breach).await,
        AlertAction::Restate(id, breach) => alerts::restate(db, id, &breach).await,
        AlertAction::Annotate { id, note, no_data } => {
            alerts::annotate(db, id, &note, no_data).await
        }
        AlertAction::Resolve { id, words, recovered } => {
            outbox::stop_waiting(db, id).await?;
            let was_firing: bool = alerts::resolve(db, id, &words, recovered).await?;
            let row = alerts::find(db, id).await?;
            if was_firing && row.silenced_until.is_none() {
                outbox::post(db, outbox::reached(&row), row.alert).await?;
            }
            Ok(())
        }
    }
}

/// Whether there were any. Like every alert about a moment, they end without a message.
async fn end_moments_in_maintenance(db: &mut Db, nodes: &[NodeRecord]) -> Result<bool> {
    let in_maintenance = nodes.iter().filter(|node| node.is_in_maintenance());
    let (ids, words): (Vec<String>, Vec<String>) =
        in_maintenance.map(|node| (node.id.to_string(), ended_by_maintenance(node))).collect();
    Ok(!ids.is_empty() && alerts::end_moments_of_nodes(db, &ids, &words).await?)
}

/// Turns the waiting events, such as a bucket's creation, into alerts. Whether there were any.
async fn fire_for_events(db: &mut Db, rules: &[AlertRule], nodes: &[NodeRecord]) -> Result<bool> {
    let cues = alerts::take_cues(db).await?;
    let is_in_maintenance =
        |id: &str| nodes.iter().any(|node| node.is_in_maintenance() && node.id.to_string() == id);
    for (event, kind, subject_kind) in CUES {
        let mut breaches: Vec<Breach> = Vec::new();
        for cue in cues.iter().filter(|cue| cue.0 == event) {
            let (_, subject, cluster, message, is_info) = cue.clone();
            // A restart that was planned, or warm, is logged as mere information.
            let is_harmless: bool =
                kind == RuleKind::NodeRestarted && (is_info || is_in_maintenance(&subject));
            if !alerts::absorb(db, kind, &subject).await? && !is_harmless {
                breaches.push(Breach::new(subject_kind, subject, cluster, message));
            }
        }
        let Some(rule) = rules.iter().find(|it| it.enabled && it.kind == kind) else { continue };
        if breaches.len() > MAX_APART {
            let more = breaches.split_off(1).len();
            breaches[0].message +=
                &format!(" There were {more} more like this, which the event log lists.");
        }
        for mut breach in breaches {
            // Without a cluster, it is about names that are no bucket's.
            let is_bucket: bool = subject_kind == SubjectKind::Bucket && breach.cluster.is_some();
            if is_bucket && kind != RuleKind::BucketDeleted || subject_kind == SubjectKind::Cluster
            {
                let ids = alert_rules::ids_named(db, subject_kind, &breach.subject).await?;
                breach.subject_id = ids.first().copied().unwrap_or(0);
            }
            alerts::fire(db, rule, &breach).await?;
        }
    }
    Ok(!cues.is_empty())
}
