//! Puts the reconciler's parts together, and starts their tasks.

use std::{sync::Arc, time::Duration};

use memdeck_distribution::Hub;
use memdeck_node_io::evictions::RecentEvictions;
use memdeck_store::{Stores, history::tiers::Retention};
use memdeck_supervisor::{after_readings, repeat, supervise};
use tokio::{sync::Semaphore, task::JoinSet, time::sleep};

use crate::{
    admission::NodeAdmission,
    bucket_driver::{self, BucketDriver, COPIES_AT_ONCE},
    catalogs::Catalogs,
    dns::DnsFollower,
    driver::Driver,
    fences::Fences,
    forecast::{FORECASTS_AT_ONCE, Forecaster},
    health::HealthChecker,
    loans::LoanBoard,
    losses::sample::LossCounter,
    mover::Mover,
    publisher::Publisher,
    restart_driver::{self, RestartDriver},
    sweeper::{Sweeper, usage::UsageWriter},
    upkeep::Upkeep,
};

const HEALTH_PAUSE: Duration = Duration::from_millis(250);

pub struct Reconciler {
    pub publisher: Publisher,
    pub catalogs: Arc<Catalogs>,
    pub admission: Arc<NodeAdmission>,
    pub losses: LossCounter,
    pub forecaster: Arc<Forecaster>,
    pub fences: Arc<Fences>,
    pub sweeper: Sweeper,
    pub loans: Arc<LoanBoard>,
    pub dns: DnsFollower,
    pub upkeep: Upkeep,
    health: HealthChecker,
    driver: Driver,
    bucket_driver: BucketDriver,
    restart_driver: RestartDriver,
}

impl Reconciler {
    pub fn new(
        stores: &Stores,
        hub: &Arc<Hub>,
        catalogs: Catalogs,
        evictions: Arc<RecentEvictions>,
        retention: Retention,
    ) -> Self {
        let catalogs = Arc::new(catalogs);
        let (store, failover) = (|| stores.main.clone(), || stores.failover.clone());
        let (hub, board, catalogs) =
            (|| hub.clone(), || catalogs.board.clone(), || catalogs.clone());
        let publisher = Publisher::new(store(), hub());
        let publisher = || publisher.clone();
        let admission = Arc::new(NodeAdmission {
            store: store(),
            board: board(),
            agents: hub().agents.clone(),
            pending: Default::default(),
            lock: Default::default(),
        });
        let losses =
            LossCounter { store: store(), hub: hub(), board: board(), catalogs: catalogs() };
        let fences = Arc::new(Fences {
            store: failover(),
            board: board(),
            publisher: publisher(),
            memory: Default::default(),
        });
        let loans = Arc::new(LoanBoard::new(store()));
        let mover =
            || Mover { store: store(), board: board(), catalogs: catalogs(), loans: loans.clone() };
        Self {
            bucket_driver: BucketDriver {
                store: store(),
                publisher: publisher(),
                mover: mover(),
                copy_permits: Arc::new(Semaphore::new(COPIES_AT_ONCE)),
            },
            restart_driver: RestartDriver {
                store: store(),
                board: board(),
                publisher: publisher(),
            },
            health: HealthChecker { store: failover(), board: board(), publisher: publisher() },
            driver: Driver {
                store: store(),
                publisher: publisher(),
                mover: mover(),
                losses: losses.clone(),
                fences: fences.clone(),
            },
            sweeper: Sweeper {
                usage: UsageWriter { store: store(), hub: hub(), retention },
                hub: hub(),
                board: board(),
                catalogs: catalogs(),
                evictions,
                calls: Arc::default(),
                loans: loans.clone(),
            },
            forecaster: Arc::new(Forecaster {
                store: store(),
                hub: hub(),
                board: board(),
                catalogs: catalogs(),
                loans: loans.clone(),
                permits: Semaphore::new(FORECASTS_AT_ONCE),
            }),
            dns: DnsFollower {
                store: store(),
                publisher: publisher(),
                admission: admission.clone(),
            },
            upkeep: Upkeep { store: store(), hub: hub(), publisher: publisher() },
            publisher: publisher(),
            catalogs: catalogs(),
            admission,
            losses,
            fences,
            loans,
        }
    }

    pub fn start(self: &Arc<Self>, tasks: &mut JoinSet<()>) {
        let memory = tokio::sync::Mutex::default();
        let each_minute = || sleep(Duration::from_secs(60));
        memdeck_supervisor::spawn_each!(tasks, it = self;
            supervise("operations", || it.driver.drive_operations()),
            supervise(bucket_driver::WORKER, || it.bucket_driver.drive_buckets()),
            supervise(restart_driver::WORKER, || it.restart_driver.drive_restarts()),
            supervise("sweeper", || it.sweeper.sweep()),
            it.dns.follow_names(),
            repeat("health", || sleep(HEALTH_PAUSE), || it.health.check_health(&memory)),
            repeat("snapshot", after_readings, || it.publisher.keep_up()),
            repeat("flushes", after_readings, || it.upkeep.apply_due_flushes()),
            repeat("gateways", after_readings, || it.upkeep.save_gateways()),
            repeat("retention", each_minute, || it.upkeep.delete_expired()),
        );
    }
}
