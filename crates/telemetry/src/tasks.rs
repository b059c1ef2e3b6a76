//! Puts telemetry's parts together, starts their tasks, and hands gateways' reports to them.

use std::sync::{Arc, Mutex};

use chrono::{TimeDelta, Utc};
use memdeck_distribution::Hub;
use memdeck_model::{
    link::{MAX_REPORT_SECONDS, Report, ReportedSecond},
    problem::Problem,
};
use memdeck_node_io::{board::NodeBoard, evictions::RecentEvictions, meter::CommandMeters};
use memdeck_store::{
    Result, Store,
    disk::DataDisk,
    history::{sums::storable, tiers::Retention},
};
use memdeck_supervisor::{after_readings, repeat, supervise};
use tokio::task::JoinSet;

use crate::{
    alerts::Alerter,
    analytics::{collector::Collector, history::History},
    cached_names::CachedNameStats,
    insight::Insight,
    metrics::Metrics,
};

/// A gateway's clock is believed unless it is further off than this.
const MAX_SKEW: TimeDelta = TimeDelta::seconds(5);

pub struct Telemetry {
    pub insight: Arc<Insight>,
    pub metrics: Metrics,
    history: Arc<History>,
    collector: Arc<Collector>,
    cached_names: CachedNameStats,
    alerter: Alerter,
}

impl Telemetry {
    pub fn new(
        store: &Store,
        hub: &Arc<Hub>,
        board: &Arc<NodeBoard>,
        meters: Arc<CommandMeters>,
        evictions: Arc<RecentEvictions>,
        retention: Retention,
        disk: Arc<DataDisk>,
    ) -> Self {
        let (store, hub, board) = (|| store.clone(), || hub.clone(), || board.clone());
        let history = Arc::new(History {
            store: store(),
            retention,
            hub: hub(),
            disk,
            totals: Mutex::default(),
        });
        let history = || history.clone();
        let (top_keys, models, logins, findings, baselines, backlog) = Default::default();
        Self {
            insight: Arc::new(Insight {
                store: store(),
                hub: hub(),
                board: board(),
                history: history(),
                evictions,
                top_keys,
                models,
                logins,
                findings,
            }),
            metrics: Metrics { store: store(), board: board(), history: history() },
            collector: Arc::new(Collector {
                history: history(),
                hub: hub(),
                board: board(),
                meters,
                baselines,
                backlog,
            }),
            cached_names: CachedNameStats { store: store(), unstored: Mutex::default() },
            alerter: Alerter { store: store(), hub: hub(), board: board(), history: history() },
            history: history(),
        }
    }

    pub fn start(self: &Arc<Self>, tasks: &mut JoinSet<()>) {
        memdeck_supervisor::spawn_each!(tasks, it = self;
            supervise("collector", || it.collector.collect()),
            it.history.keep_history(),
            it.insight.keep_insight(),
            it.cached_names.keep_cached_names(),
            it.alerter.raise_alerts(),
            repeat("samples", after_readings, || it.store_samples()),
        );
    }

    /// A worker's step, and the last thing that a leader does.
    pub async fn store_samples(&self) -> Result<()> {
        let stored = self.collector.store_samples().await;
        self.history.store.announce();
        stored
    }

    /// Takes a gateway's counters. Seconds that it has sent before are passed over.
    pub async fn report(&self, report: Report) -> Result<()> {
        if report.seconds.len() > MAX_REPORT_SECONDS {
            return Err(Problem::invalid(
                "seconds",
                format!("Send at most {MAX_REPORT_SECONDS} seconds at a time."),
            ));
        }
        let Some(newest) = report.seconds.iter().max_by_key(|second| second.sequence) else {
            return Ok(());
        };
        self.history.hub.note_load(&report.gateway, &newest.load);
        let now = Utc::now();
        let skew =
            Some(now - report.sent_at).filter(|skew| skew.abs() > MAX_SKEW).unwrap_or_default();

        let mut writer = self.history.writer().await?;
        let counted = writer.advance(&report.gateway, report.run, newest.sequence).await?;
        let new: Vec<&ReportedSecond> =
            report.seconds.iter().filter(|second| storable(second.sequence) > counted).collect();
        let time = |second: &ReportedSecond| {
            (second.at.timestamp() + skew.num_seconds()).clamp(0, now.timestamp())
        };
        let totals = self.history.write_seconds(&mut writer, &report.gateway, &new, time).await?;
        writer.commit().await?;
        self.history.add_totals(totals);
        self.insight.absorb_insight(&report.gateway, &new);
        self.cached_names.absorb_cached_names(&new, time);
        Ok(())
    }
}
