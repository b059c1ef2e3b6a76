//! `memdeck serve`: starts Postgres, the control plane, the gateway and the pages, and stops them.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use memdeck_control::{Control, Settings};
use memdeck_gateway::Gateway;
use tokio::{net::TcpListener, time};
use tokio_util::sync::CancellationToken;

use crate::{
    cli::{ServeArguments, secret_variable},
    console,
    database::Database,
    demo::Demo,
    folder::DataFolder,
    gateway::embedded::{self, LocalConsole},
    http,
    lifecycle::{self, VERSION},
};

/// The most threads for pages and workers. The gateway has its own.
const CONTROL_THREADS: usize = 4;
/// How long the gateway may take to get its first snapshot from the control plane beside it.
const GATEWAY_LIMIT: Duration = Duration::from_secs(60);
/// How long workers and their queries have to end, in case Postgres hangs.
const CLOSE_LIMIT: Duration = Duration::from_secs(5);

pub fn run(arguments: ServeArguments) -> Result<()> {
    ensure!(
        !(arguments.demo && arguments.gateway_tls_required),
        "the demo's traffic does not use TLS. Leave out --demo or --gateway-tls-required"
    );
    let folder =
        DataFolder::claim(arguments.data_dir.as_deref(), arguments.demo.then_some("demo"))?;
    lifecycle::run(CONTROL_THREADS, async |stop| {
        match stop.run_until_cancelled(Server::start(&arguments, &folder)).await {
            Some(server) => server?.serve(stop).await,
            None => Ok(()),
        }
    })
}

/// Everything that runs, up to the point of answering HTTP.
struct Server {
    listener: TcpListener,
    database: Database,
    control: Control,
    gateway: Gateway,
    workers: (CancellationToken, tokio::task::JoinHandle<()>),
    demo: Option<Demo>,
}

impl Server {
    async fn start(arguments: &ServeArguments, folder: &DataFolder) -> Result<Self> {
        let gateway_config = embedded::config(arguments)?;
        let listener = TcpListener::bind(arguments.listen).await.with_context(|| {
            format!("cannot listen on {} (choose another with --listen)", arguments.listen)
        })?;
        let database = open_database(arguments, folder).await?;
        let link = LocalConsole::default();
        let gateway = Gateway::start(gateway_config, link.clone())?;
        let control = Control::open(Settings {
            database: database.options.clone(),
            key_file: folder.path().join("secret.key"),
            scratch_folder: folder.path().to_owned(),
            gateway_address: gateway.address(),
            retention: arguments.history.retention(),
            admin_password: secret_variable("MEMDECK_ADMIN_PASSWORD")?,
            admin_token: secret_variable("MEMDECK_ADMIN_TOKEN")?,
        })
        .await?;
        let entrance = gateway.entrance();
        control.use_gateway(move |bucket| entrance.open(bucket));
        link.connect(control.clone());

        // The demo's nodes come before the workers, who would otherwise find them down.
        let mut demo = match arguments.demo {
            true => Some(Demo::start_nodes(folder).await?),
            false => None,
        };
        let (working, for_workers) = (CancellationToken::new(), control.clone());
        let until = working.clone();
        let workers = tokio::spawn(async move { for_workers.run_workers(until).await });
        (time::timeout(GATEWAY_LIMIT, gateway.ready()).await)
            .context("the gateway got no snapshot from the control plane")?;
        if let Some(demo) = &mut demo {
            demo.start_traffic(&control, folder, reachable(gateway.address())).await?;
        }

        let url = format!("http://{}", reachable(listener.local_addr()?));
        announce(&url, &control, folder, demo.as_ref()).await?;
        Ok(Self { listener, database, control, gateway, workers: (working, workers), demo })
    }

    async fn serve(self, stop: CancellationToken) -> Result<()> {
        let Self { listener, database, control, gateway, workers, demo } = self;
        let options = console::Options {
            demo: demo.as_ref().map(|demo| memdeck_app::Demo { spare_node: demo.spare_node() }),
            shutdown: stop.clone(),
        };
        let routes = crate::api::router(control.clone());
        let routes = routes.merge(console::router(control.clone(), options));
        http::serve(listener, routes, stop).await;

        // Each part stops before what it depends on: the gateway's last counters need the control
        // plane, and the workers must not see the demo's nodes go.
        if let Some(demo) = &demo {
            demo.stop_traffic();
        }
        gateway.stop().await;
        let (working, workers) = workers;
        working.cancel();
        let closing = async {
            let _ = workers.await;
            control.close().await;
        };
        if time::timeout(CLOSE_LIMIT, closing).await.is_err() {
            tracing::warn!("cutting off unfinished database work");
        }
        drop(demo);
        database.stop().await
    }
}

async fn open_database(arguments: &ServeArguments, folder: &DataFolder) -> Result<Database> {
    match arguments.database_url()? {
        Some(url) if !arguments.demo => return Database::at(&url),
        Some(_) => tracing::info!("the demo keeps its own Postgres, and ignores the database URL"),
        None => {}
    }
    Database::private(folder.path().join("postgres")).await
}

async fn announce(
    url: &str,
    control: &Control,
    folder: &DataFolder,
    demo: Option<&Demo>,
) -> Result<()> {
    let login = match control.issue_setup_code().await? {
        Some(code) => format!("{url}/setup?code={} (a one-time link)", code.expose()),
        None => "as admin, with the password from the first start".to_owned(),
    };
    let mut lines = vec![
        ("Console", url.to_owned()),
        ("Log in", login),
        ("Gateway", control.gateway_address().to_string()),
        ("Data", folder.path().display().to_string()),
    ];
    if let Some(demo) = demo {
        lines.push(("Spare", format!("{} (a node for you to add)", demo.spare_node())));
        lines.push(("Demo", "to start afresh, with a new login, remove that folder".to_owned()));
    }
    lifecycle::announce(&format!("Memdeck {VERSION} is ready."), &lines);
    Ok(())
}

/// Where this machine reaches a listener, which may be bound to all of its addresses.
fn reachable(mut address: SocketAddr) -> SocketAddr {
    match address {
        SocketAddr::V4(v4) if v4.ip().is_unspecified() => {
            address.set_ip(Ipv4Addr::LOCALHOST.into())
        }
        SocketAddr::V6(v6) if v6.ip().is_unspecified() => {
            address.set_ip(Ipv6Addr::LOCALHOST.into())
        }
        _ => {}
    }
    address
}
