//! `memdeck serve`: starts Postgres, the control server, the gateway and the pages, and stops them.

use std::{
    fs,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use memdeck_app::live::DemoInfo;
use memdeck_control::{Control, ControlSettings, DataDisk, Lease, Monitor};
use memdeck_gateway::GatewayServer;
use memdeck_model::names::Secret;
use tokio::{net::TcpListener, time};
use tokio_util::sync::CancellationToken;

use crate::{
    agent::EmbeddedAgent,
    api,
    cli::{ServeArguments, secret_variable},
    console,
    database::Database,
    demo::RunningDemo,
    folder::{DataFolder, KEY_FILE, SNAPSHOT_FILE},
    full_disk,
    gateway::built_in_config,
    http::{self, PublicUrl, Tls},
    leadership::{self, Election, LeaderLink, LeaderLocation, LeaderState, candidate},
    lifecycle::{self, VERSION},
    sign_on::OidcProvider,
};

/// The most threads for pages and workers. The gateway has its own.
const CONTROL_THREADS: usize = 4;
/// How long the gateway may take to get its first snapshot, once a control server leads.
const GATEWAY_LIMIT: Duration = Duration::from_secs(60);

pub fn run(arguments: ServeArguments) -> Result<()> {
    lifecycle::return_freed_memory()?;
    ensure!(
        !(arguments.demo && arguments.gateway_tls_required),
        "the demo's traffic does not use TLS. Leave out --demo or --gateway-tls-required"
    );
    let public_url = arguments.web.public_url.as_ref();
    memdeck_app::routes::set_prefix(public_url.map_or("", PublicUrl::prefix));
    let sign_on = arguments.sign_on.provider(public_url.map(PublicUrl::as_str))?.map(Arc::new);
    let folder =
        DataFolder::claim(arguments.data_dir.as_deref(), arguments.demo.then_some("demo"))?;
    lifecycle::run(CONTROL_THREADS, async |stop| {
        match stop.run_until_cancelled(RunningServer::start(&arguments, &folder)).await {
            Some(server) => server?.serve(&arguments, &folder, sign_on, &stop).await,
            None => Ok(()),
        }
    })
}

/// What runs whether or not this control server leads.
struct RunningServer {
    socket: std::net::TcpListener,
    tls: Tls,
    database: Database,
    leadership: Arc<LeaderState>,
    lease: Lease,
    link: LeaderLink,
    gateway: GatewayServer,
    settings: ControlSettings,
    demo: Option<RunningDemo>,
    agent: Option<EmbeddedAgent>,
}

impl RunningServer {
    async fn start(arguments: &ServeArguments, folder: &DataFolder) -> Result<Self> {
        let admin_password = secret_variable("MEMDECK_ADMIN_PASSWORD")?;
        let admin_token = secret_variable("MEMDECK_ADMIN_TOKEN")?;
        let gateway_token = secret_variable("MEMDECK_GATEWAY_TOKEN")?;
        let both = admin_token.as_ref().zip(gateway_token.as_ref());
        ensure!(
            both.is_none_or(|(admin, gateway)| admin.expose() != gateway.expose()),
            "MEMDECK_GATEWAY_TOKEN must differ from MEMDECK_ADMIN_TOKEN"
        );
        let mut gateway_config = built_in_config(arguments)?;
        let key_file = folder.path().join(KEY_FILE);
        let leadership = Arc::new(LeaderState::new(key_file.clone())?);
        let tls = Tls::new(leadership.identity.server(), arguments.web.https_files())?;
        let socket = TcpListener::bind(arguments.listen).await.with_context(|| {
            format!("cannot listen on {} (choose another with --listen)", arguments.listen)
        })?;
        let socket: std::net::TcpListener = socket.into_std()?;
        let (listen, advertised) = (socket.local_addr()?, arguments.web.advertise.as_deref());
        let url: Option<Secret> = database_url(arguments)?;
        let disk: Arc<DataDisk> = DataDisk::new(folder.path(), url.is_none());
        let link = LeaderLink::new(leadership.clone());

        // With a private Postgres no other control server can change the routing while this one is
        // down, so a saved snapshot still holds. It is used only when Postgres may be unable to
        // start.
        let snapshot_file: PathBuf = folder.path().join(SNAPSHOT_FILE);
        let keeps_snapshot: bool = url.is_none() && !arguments.demo;
        gateway_config.snapshot_file = keeps_snapshot.then(|| snapshot_file.clone());
        let mut early: Option<GatewayServer> = None;
        if full_disk::is_full(&disk).await? && keeps_snapshot {
            early = Some(GatewayServer::start(gateway_config.clone(), link.clone())?);
        } else {
            let _ = fs::remove_file(snapshot_file);
        }
        // Its nodes come back without waiting for Postgres.
        let agent = EmbeddedAgent::start(arguments, folder, &leadership).await?;
        let statuses = agent.as_ref().map(|agent| agent.statuses.clone());
        let opening = async {
            let start = async || Database::open(url.as_ref(), folder).await;
            let database: Database = full_disk::retry(&disk, start).await?;
            // The demo's nodes come before the workers, who would otherwise find them down.
            let demo = match arguments.demo {
                true => Some(RunningDemo::start_nodes(folder, statuses).await?),
                false => None,
            };
            let (options, identity) = (&database.options, &leadership.identity);
            let own = candidate(identity, folder.path(), listen, advertised, options).await;
            let join = async || Ok(Lease::join(options.clone(), own.clone()).await?);
            let lease: Lease = full_disk::retry(&disk, join).await?;
            Ok((database, demo, lease))
        };
        let (database, demo, lease) =
            full_disk::explaining(&disk, &socket, &leadership, arguments, opening).await?;

        let id: String = lease.gateway_id();
        if let Some(misnamed) = early.take_if(|_| gateway_config.identity.id != id) {
            misnamed.stop().await;
        }
        gateway_config.identity.id = id;
        let start = || GatewayServer::start(gateway_config, link.clone());
        let gateway = match early.map_or_else(start, Ok) {
            Ok(gateway) => gateway,
            Err(error) => {
                lease.leave().await;
                return Err(error.into());
            }
        };
        let settings = ControlSettings {
            database: database.options.clone(),
            monitor: Monitor::new(&lease, key_file.clone(), disk),
            key_file,
            scratch_folder: folder.path().to_owned(),
            gateway_address: gateway.address(),
            retention: arguments.history.retention(),
            admin_password,
            admin_token,
            gateway_token,
        };
        Ok(Self { socket, tls, database, leadership, lease, link, gateway, settings, demo, agent })
    }

    async fn serve(
        self,
        arguments: &ServeArguments,
        folder: &DataFolder,
        sign_on: Option<Arc<OidcProvider>>,
        stop: &CancellationToken,
    ) -> Result<()> {
        let Self { socket, tls, leadership, lease, link, gateway, settings, mut demo, .. } = self;
        let url = arguments.web.url(reachable(socket.local_addr()?));
        let accepting = TcpListener::from_std(socket.try_clone()?)?;
        let demo_info = demo.as_ref().map(|demo| DemoInfo { spare_node: demo.spare_node() });
        let connector = gateway.connector();
        let build_routes = |control: &Control| {
            let connector = connector.clone();
            control.keys.use_gateway(move |bucket| connector.open(bucket));
            let pages = console::router(control.clone(), demo_info.clone(), sign_on.clone());
            http::with_assets(api::router(control.clone()).merge(pages))
        };
        let monitor: Monitor = settings.monitor.clone();
        let monitoring = monitor.start();
        let build_routes = &build_routes;
        let election = Election { leadership: leadership.clone(), folder, settings, build_routes };
        let resign = CancellationToken::new();
        let electing = async {
            let outcome = election.run(lease, &resign).await;
            stop.cancel();
            outcome
        };
        let serving = async {
            let opening = open(&url, &leadership, &gateway, folder, demo.as_mut());
            let opening =
                full_disk::explaining(monitor.disk(), &socket, &leadership, arguments, opening);
            let opened = stop.run_until_cancelled(opening).await;
            if let Some(Ok(())) = opened {
                drop(socket);
                let routes = leadership::router(leadership.clone(), stop.clone());
                tokio::select! {
                    () = http::serve(accepting, tls, arguments.web.edge(), routes, stop.clone()) => {}
                    () = link.guard_against_pauses(&gateway) => {}
                }
            }
            drop(monitoring);
            // Each part stops before what it depends on: the gateway's last counters need the
            // control plane, and the workers must not see the demo's nodes go.
            if let Some(demo) = &demo {
                demo.stop_traffic();
            }
            gateway.stop().await;
            resign.cancel();
            opened.unwrap_or(Ok(()))
        };
        let (elected, served) = tokio::join!(electing, serving);
        drop((demo, self.agent));
        elected.and(served).and(self.database.stop().await)
    }
}

/// None for a private Postgres.
fn database_url(arguments: &ServeArguments) -> Result<Option<Secret>> {
    let url: Option<Secret> = arguments.database_url()?;
    if arguments.demo && url.is_some() {
        tracing::info!("the demo keeps its own Postgres, and ignores the database URL");
    }
    Ok(url.filter(|_| !arguments.demo))
}

/// Waits until the gateway serves, sets the demo going, and says that Memdeck is ready.
async fn open(
    url: &str,
    leadership: &LeaderState,
    gateway: &GatewayServer,
    folder: &DataFolder,
    mut demo: Option<&mut RunningDemo>,
) -> Result<()> {
    leadership.leader().await.context("no control server leads")?;
    (time::timeout(GATEWAY_LIMIT, gateway.ready()).await)
        .context("the gateway got no snapshot from the control server")?;
    let mut lines = vec![("Console", url.to_owned())];
    match &leadership.leader().await.context("no control server leads")?.location {
        LeaderLocation::Remote(peer) => lines.push(("Standby", format!("for {}", peer.address))),
        LeaderLocation::Local(local) => {
            let control = &local.control;
            if let Some(demo) = &mut demo {
                demo.start_traffic(control, folder, reachable(gateway.address())).await?;
            }
            let login = match control.logins.issue_setup_code().await? {
                Some(code) => format!("{url}/setup?code={} (a one-time link)", code.expose()),
                None => "as admin, with the password from the first start".to_owned(),
            };
            lines.push(("Log in", login));
        }
    }
    lines.push(("Gateway", gateway.address().to_string()));
    lines.push(("Data", folder.path().display().to_string()));
    if let Some(demo) = demo {
        lines.push(("Spare", format!("{} (a node for you to add)", demo.spare_node())));
        lines.push(("Demo", "to start afresh, with a new login, remove that folder".to_owned()));
    }
    lifecycle::announce(&format!("Memdeck {VERSION} is ready."), &lines);
    Ok(())
}

/// Where this machine reaches a listener, which may be bound to all of its addresses.
fn reachable(mut address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    address
}
