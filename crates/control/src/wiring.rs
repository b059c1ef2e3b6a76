//! Puts the services together, and runs the workers behind them.

use std::{net::SocketAddr, ops::Deref, path::PathBuf, sync::Arc};

use memdeck_distribution::{ChangeFeed, Hub};
use memdeck_model::{names::Secret, people::Role};
use memdeck_node_io::{board::NodeBoard, evictions::RecentEvictions, meter::CommandMeters};
use memdeck_reconciler::{Reconciler, catalogs::Catalogs};
use memdeck_store::{
    DatabaseOptions, OpenError, Result, Stores, consoles, database::CONNECT_WAIT,
    history::tiers::Retention, term::Term,
};
use memdeck_supervisor::{after_readings, repeat};
use memdeck_telemetry::{Telemetry, monitor::Monitor};
use tokio::{
    sync::{Semaphore, watch},
    task::JoinSet,
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use crate::{
    access::{logins::LoginService, tokens::TokenService, users::UserService},
    adoption::AdoptionPreviewService,
    alerts::service::AlertService,
    analytics::AnalyticsService,
    applications::ApplicationService,
    buckets::{service::BucketService, tenant_queue::TenantQueue},
    capacity::CapacityService,
    clusters::ClusterService,
    direct_sampling::{DirectSamplingService, sampler::sample_nodes},
    events::EventService,
    gateways::GatewayService,
    hosts::HostService,
    imports::ImportService,
    insight::InsightService,
    keys::{KeyJobs, KeyService},
    misses::MissService,
    nodes::NodeService,
    operations::OperationService,
    ports::GatewayPorts,
    previews::PreviewService,
    restarts::RestartService,
    sharing::SharingService,
    system::SystemService,
    tenants::TenantService,
};

/// How to start a control plane.
#[derive(Clone)]
pub struct ControlSettings {
    pub database: DatabaseOptions,
    /// The key that encrypts nodes' and alert channels' credentials. It is made if it is missing
    /// and there are none yet.
    pub key_file: PathBuf,
    /// Where lists of keys are kept while they are moved or swept.
    pub scratch_folder: PathBuf,
    /// The built-in gateway's shared port.
    pub gateway_address: SocketAddr,
    pub retention: Retention,
    pub monitor: Monitor,
    /// Creates the user `admin` if no admin has a password.
    pub admin_password: Option<Secret>,
    /// An admin API token. It replaces the one that was given this way before.
    pub admin_token: Option<Secret>,
    /// The same, with the role `gateway`.
    pub gateway_token: Option<Secret>,
}

/// A cheap handle on the [`Services`].
#[derive(Clone)]
pub struct Control(Arc<Services>);

pub struct Services {
    pub adoption_previews: AdoptionPreviewService,
    pub alerts: AlertService,
    pub analytics: AnalyticsService,
    pub applications: ApplicationService,
    pub buckets: BucketService,
    pub capacity: CapacityService,
    pub clusters: ClusterService,
    pub direct_sampling: DirectSamplingService,
    pub events: EventService,
    pub gateways: GatewayService,
    pub hosts: HostService,
    pub imports: ImportService,
    pub insight: InsightService,
    pub keys: KeyService,
    pub logins: LoginService,
    pub misses: MissService,
    pub nodes: NodeService,
    pub operations: OperationService,
    pub previews: PreviewService,
    pub restarts: RestartService,
    pub sharing: SharingService,
    pub system: SystemService,
    pub tenants: TenantService,
    pub tokens: TokenService,
    pub users: UserService,
    pub(crate) settings: ControlSettings,
    pub(crate) stores: Stores,
    pub(crate) reconciler: Arc<Reconciler>,
    telemetry: Arc<Telemetry>,
    /// How many dry runs of operators, and of tenants, may run at once. Each takes a connection to
    /// Postgres. They are apart, so that tenants keep no operator waiting.
    pub(crate) dry_runs: [Arc<Semaphore>; 2],
}

impl Deref for Control {
    type Target = Services;

    fn deref(&self) -> &Services {
        &self.0
    }
}

impl Control {
    pub(crate) fn assemble(settings: ControlSettings, stores: Stores, hub: Hub) -> Self {
        let (hub, board) = (Arc::new(hub), Arc::<NodeBoard>::default());
        let (meters, evictions): (Arc<CommandMeters>, Arc<RecentEvictions>) = Default::default();
        let (feed, key_jobs): (Arc<ChangeFeed>, Arc<KeyJobs>) = Default::default();
        let (store, history) = (|| stores.main.clone(), || stores.telemetry.clone());
        let (retention, monitor) = (settings.retention, settings.monitor.clone());
        let telemetry = Arc::new(Telemetry::new(
            &stores,
            &hub,
            &board,
            meters.clone(),
            evictions.clone(),
            retention,
            monitor.disk().clone(),
        ));
        let scratch_folder: PathBuf = settings.scratch_folder.clone();
        let catalogs = Catalogs { store: store(), board: board.clone(), scratch_folder, meters };
        let reconciler = Arc::new(Reconciler::new(&stores, &hub, catalogs, evictions, retention));

        let (hub, board) = (|| hub.clone(), || board.clone());
        let (publisher, admission) =
            (|| reconciler.publisher.clone(), || reconciler.admission.clone());
        let losses = || reconciler.losses.clone();
        let ports =
            || GatewayPorts { store: store(), hub: hub(), gateway: settings.gateway_address };
        let operations = || OperationService {
            store: store(),
            publisher: publisher(),
            admission: admission(),
            losses: losses(),
        };
        let previews = || PreviewService {
            store: store(),
            board: board(),
            admission: admission(),
            forecaster: reconciler.forecaster.clone(),
        };
        let restarts = || RestartService { store: store(), board: board(), publisher: publisher() };
        let adoption_previews = AdoptionPreviewService {
            store: store(),
            board: board(),
            scratch_folder: settings.scratch_folder.clone(),
            permits: Semaphore::new(2).into(),
        };
        Self(Arc::new(Services {
            adoption_previews: adoption_previews.clone(),
            alerts: AlertService { store: store(), hub: hub() },
            analytics: AnalyticsService { store: history(), retention },
            applications: ApplicationService { store: store() },
            buckets: BucketService {
                store: store(),
                publisher: publisher(),
                ports: ports(),
                queue: TenantQueue::new(),
                direct_traffic: telemetry.direct_traffic.clone(),
                key_jobs: key_jobs.clone(),
                catalogs: reconciler.catalogs.clone(),
                adoption_previews,
            },
            capacity: CapacityService {
                store: history(),
                retention,
                board: board(),
                models: telemetry.insight.models.clone(),
                fits: Default::default(),
            },
            clusters: ClusterService {
                store: store(),
                publisher: publisher(),
                board: board(),
                ports: ports(),
            },
            direct_sampling: DirectSamplingService { store: store() },
            events: EventService { store: store() },
            gateways: GatewayService {
                store: store(),
                hub: hub(),
                feed: feed.clone(),
                fences: reconciler.fences.clone(),
                sweeper: reconciler.sweeper.clone(),
                upkeep: reconciler.upkeep.clone(),
                telemetry: telemetry.clone(),
            },
            hosts: HostService::new(store(), hub(), operations()),
            imports: ImportService {
                store: store(),
                admission: admission(),
                operations: operations(),
                previews: previews(),
            },
            insight: InsightService {
                store: store(),
                board: board(),
                hub: hub(),
                insight: telemetry.insight.clone(),
                findings: telemetry.findings.clone(),
                started_at: chrono::Utc::now(),
            },
            keys: KeyService {
                store: store(),
                hub: hub(),
                board: board(),
                catalogs: reconciler.catalogs.clone(),
                feed,
                jobs: key_jobs,
            },
            logins: LoginService::new(store()),
            misses: MissService { store: store(), history: history() },
            nodes: NodeService {
                store: store(),
                board: board(),
                publisher: publisher(),
                admission: admission(),
                losses: losses(),
                operations: operations(),
                restarts: restarts(),
            },
            operations: operations(),
            previews: previews(),
            restarts: restarts(),
            sharing: SharingService {
                store: store(),
                publisher: publisher(),
                loans: reconciler.loans.clone(),
                models: telemetry.insight.models.clone(),
            },
            system: SystemService {
                store: store(),
                hub: hub(),
                monitor,
                metrics: telemetry.metrics.clone(),
            },
            tenants: TenantService { store: store() },
            tokens: TokenService::new(store()),
            users: UserService { store: store() },
            settings,
            stores,
            reconciler,
            telemetry,
            dry_runs: [2, 1].map(|permits| Semaphore::new(permits).into()),
        }))
    }

    /// Connects, migrates and loads the routing. Nothing runs until [`Self::run_workers`], and
    /// nothing is stored once `term` is over.
    pub async fn open(settings: ControlSettings, term: &Term) -> Result<Self, OpenError> {
        let stores = Stores::open(&settings.database, &settings.key_file, term).await?;
        let lease: Term = term.clone();
        let control = Self::assemble(settings, stores, Hub::new(move || lease.is_sure()));
        control.reconciler.upkeep.recall_gateways().await?;
        control.reconciler.loans.recall().await?;
        control.reconciler.publisher.refresh().await?;
        if let Some(password) = &control.settings.admin_password {
            control.logins.seed_admin(password).await?;
        }
        if let Some(token) = &control.settings.admin_token {
            control.tokens.seed_token(Role::Admin, token).await?;
        }
        if let Some(token) = &control.settings.gateway_token {
            control.tokens.seed_token(Role::Gateway, token).await?;
        }
        control.tokens.load_gateway_tokens().await?;
        consoles::log_takeover(&mut *control.stores.main.connect().await?, term).await?;
        Ok(control)
    }

    /// Runs the workers until `stop`, and then stores what they still hold.
    pub async fn run_workers(&self, stop: CancellationToken) {
        let key_jobs = self.keys.jobs.stop.clone().drop_guard();
        let mut tasks: JoinSet<()> = JoinSet::new();
        self.telemetry.start(&mut tasks);
        self.reconciler.start(&mut tasks);
        let it: Self = self.clone();
        tasks.spawn(async move {
            repeat("tokens", after_readings, || it.tokens.load_gateway_tokens()).await
        });
        let it: Self = self.clone();
        tasks.spawn(async move { repeat("loans", after_readings, || it.sharing.exchange()).await });
        tasks.spawn(sample_nodes(
            self.stores.telemetry.clone(),
            self.reconciler.publisher.hub.clone(),
        ));
        stop.cancelled().await;
        drop(key_jobs);
        tasks.shutdown().await;
        let last = async {
            tokio::join!(
                self.telemetry.store_samples(),
                self.reconciler.upkeep.save_gateways(),
                self.reconciler.loans.sync()
            )
        };
        let _ = timeout(CONNECT_WAIT, last).await;
    }

    /// Closes the connections to Postgres.
    pub async fn close(&self) {
        self.stores.close().await;
    }

    /// The built-in gateway's shared port.
    pub fn gateway_address(&self) -> SocketAddr {
        self.settings.gateway_address
    }

    /// Fires once a second, just after that second's samples are stored, and after any change.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.stores.main.changes()
    }
}
