//! Puts telemetry's parts together, starts their tasks, and hands gateways' reports to them.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use chrono::{TimeDelta, Utc};
use memdeck_distribution::Hub;
use memdeck_model::{
    link::{MAX_REPORT_SECONDS, Report, ReportedSecond},
    problem::Problem,
};
use memdeck_node_io::{board::NodeBoard, evictions::RecentEvictions, meter::CommandMeters};
use memdeck_store::{
    Result, Store, Stores,
    disk::DataDisk,
    history::{HistoryWriter, Retention, sums::storable},
};
use memdeck_supervisor::{after_readings, lock, repeat, supervise};
use tokio::{task::JoinSet, time::sleep};

use crate::{
    alerts::{evaluator::AlertEvaluator, explanations, outbox},
    collector::Collector,
    direct_traffic::DirectTrafficBoard,
    findings::FindingBoard,
    history::{
        cached_names::{self, UnstoredNames},
        hosts as host_history, reports, retention,
        totals::{self, ReportedTotals},
    },
    hosts::HostWatch,
    insight::{
        Insight, causes,
        snapshots::{self, SnapshotWriter},
    },
    metrics::Metrics,
};

/// A gateway's clock is believed unless it is further off than this.
const MAX_SKEW: TimeDelta = TimeDelta::seconds(5);

pub struct Telemetry {
    pub insight: Arc<Insight>,
    pub findings: Arc<FindingBoard>,
    pub direct_traffic: Arc<DirectTrafficBoard>,
    pub metrics: Metrics,
    store: Store,
    /// Not the pool of the history, which slow charts, or writers that wait for a roll-up, can fill.
    alert_store: Store,
    hub: Arc<Hub>,
    board: Arc<NodeBoard>,
    retention: Retention,
    disk: Arc<DataDisk>,
    collector: Arc<Collector>,
    totals: Arc<Mutex<ReportedTotals>>,
    names: Mutex<UnstoredNames>,
    watch: Arc<HostWatch>,
    stored_keys: SnapshotWriter,
    stored_curves: SnapshotWriter,
    alerts: tokio::sync::Mutex<AlertEvaluator>,
}

impl Telemetry {
    pub fn new(
        stores: &Stores,
        hub: &Arc<Hub>,
        board: &Arc<NodeBoard>,
        meters: Arc<CommandMeters>,
        evictions: Arc<RecentEvictions>,
        retention: Retention,
        disk: Arc<DataDisk>,
    ) -> Self {
        let (store, hub, board) = (|| stores.telemetry.clone(), || hub.clone(), || board.clone());
        let (insight, totals): (Arc<Insight>, Arc<Mutex<ReportedTotals>>) = Default::default();
        let watch: Arc<HostWatch> = Arc::default();
        Self {
            findings: Arc::new(FindingBoard {
                store: store(),
                hub: hub(),
                board: board(),
                evictions,
                insight: insight.clone(),
                started: Instant::now(),
                watch: watch.clone(),
                lists: Mutex::default(),
                recorder: Default::default(),
            }),
            insight,
            direct_traffic: DirectTrafficBoard::new(hub(), meters.clone()).into(),
            metrics: Metrics { store: store(), hub: hub(), board: board(), totals: totals.clone() },
            store: store(),
            alert_store: stores.main.clone(),
            hub: hub(),
            board: board(),
            retention,
            disk,
            collector: Collector::new(board(), meters).into(),
            totals,
            names: Mutex::default(),
            watch,
            stored_keys: SnapshotWriter::default(),
            stored_curves: SnapshotWriter::default(),
            alerts: Default::default(),
        }
    }

    pub fn start(self: &Arc<Self>, tasks: &mut JoinSet<()>) {
        let every = |millis: u64| move || sleep(Duration::from_millis(millis));
        memdeck_supervisor::spawn_each!(tasks, it = self;
            supervise("collector", || it.collector.collect(&it.hub)),
            repeat("samples", after_readings, || it.store_samples()),
            repeat("history", every(5000), || {
                totals::forget_the_gone(&it.totals, &it.hub);
                retention::enforce(&it.store, it.retention, &it.disk)
            }),
            repeat("cached names", every(500), || cached_names::flush(&it.store, &it.names)),
            repeat("old names", every(600_000), || cached_names::delete_old(&it.store)),
            repeat("host samples", every(1000), || host_history::record(&it.store, &it.hub, &it.watch)),
            repeat("old host samples", every(60_000), || {
                host_history::delete_old(&it.store, it.retention)
            }),
            repeat("sizing", every(500), || it.insight.models.replay_queued(it.hub.snapshot())),
            supervise("routing history", || it.insight.causes.follow_routing(&it.hub)),
            repeat("miss causes", every(500), || it.insight.causes.replay_queued(&it.store, &it.board)),
            repeat("old families", every(5000), || causes::age_samples(&it.store, it.retention)),
            repeat("failed logins", every(500), || it.insight.logins.log(&it.store, &it.hub)),
            repeat("findings", || sleep(it.findings.pause()), || it.findings.refresh()),
            repeat("stored findings", every(1000), || {
                it.findings.record(snapshots::longest_kept(it.retention))
            }),
            repeat("stored top keys", || sleep(it.findings.pause()), || it.store_top_keys()),
            repeat("stored sizing", || sleep(it.findings.pause()), || it.store_curves()),
            repeat("direct traffic", after_readings, || it.direct_traffic.refresh()),
            repeat("direct writes", every(1000), || it.direct_traffic.warn(&it.store)),
            repeat("alerts", every(1000), || async {
                it.alerts.lock().await.step(&it.alert_store, &it.hub, &it.board, &it.watch).await
            }),
            repeat("alert explanations", every(500), || explanations::explain_new(&it.store)),
            outbox::deliver(&it.alert_store),
        );
    }

    /// A worker's step, and the last thing that a leader does.
    pub async fn store_samples(&self) -> Result<()> {
        self.collector.await_readings().await;
        let stored = self.collector.backlog.flush(&self.store, self.retention).await;
        self.store.announce();
        stored
    }

    async fn store_top_keys(&self) -> Result<()> {
        let (insight, routing) = (self.insight.clone(), self.hub.snapshot());
        let due = move |due: &mut _| snapshots::take_top_keys(&insight.top_keys, &routing, due);
        self.stored_keys.store(&self.store, self.retention, due).await
    }

    async fn store_curves(&self) -> Result<()> {
        let (insight, routing) = (self.insight.clone(), self.hub.snapshot());
        let due = move |due: &mut _| snapshots::take_curves(&insight.models, &routing, due);
        self.stored_curves.store(&self.store, self.retention, due).await
    }

    /// Takes a gateway's counters. Seconds that it has sent before are passed over.
    pub async fn report(&self, report: Report) -> Result<()> {
        if report.seconds.len() > MAX_REPORT_SECONDS {
            let message = format!("Send at most {MAX_REPORT_SECONDS} seconds at a time.");
            return Err(Problem::invalid("seconds", message));
        }
        let Some(newest) = report.seconds.iter().max_by_key(|second| second.sequence) else {
            return Ok(());
        };
        self.hub.note_load(&report.gateway, &newest.load);
        let now = Utc::now();
        self.direct_traffic.note(&report, now);
        let skew =
            Some(now - report.sent_at).filter(|skew| skew.abs() > MAX_SKEW).unwrap_or_default();

        let mut writer = HistoryWriter::begin(&self.store, self.retention).await?;
        let counted = writer.advance(&report.gateway, report.run, newest.sequence).await?;
        let new: Vec<&ReportedSecond> =
            report.seconds.iter().filter(|second| storable(second.sequence) > counted).collect();
        let time = |second: &ReportedSecond| {
            (second.at.timestamp() + skew.num_seconds()).clamp(0, now.timestamp())
        };
        let snapshot = self.hub.snapshot();
        let added =
            reports::write_seconds(&snapshot, &mut writer, &report.gateway, &new, time).await?;
        writer.commit().await?;
        let mut totals = lock(&self.totals);
        added.into_iter().for_each(|(whose, sums)| *totals.entry(whose).or_default() += &sums);
        drop(totals);
        self.insight.absorb(&report.gateway, &new);
        self.insight.causes.enqueue(&report.gateway, &new, now - report.sent_at);
        for second in new {
            let mut names = lock(&self.names);
            second.cached.iter().for_each(|counters| names.add(time(second), counters));
        }
        Ok(())
    }
}
