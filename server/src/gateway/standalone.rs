//! `memdeck gateway`: a gateway that follows its control server over HTTP and needs no database.

use std::{path::absolute, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use futures::FutureExt;
use memdeck_gateway::{GatewayConfig, GatewayServer, HandoverConfig, Predecessor, SocketDirConfig};
use memdeck_model::names::{Label, Name};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{
    identity::{self, StoredId},
    remote::RemoteControl,
    supervision,
};
use crate::{
    cli::{GatewayArguments, secret_variable},
    folder::DataFolder,
    lifecycle::{self, VERSION},
};

const HANDOVER_SOCKET: &str = "handover.sock";
/// With an admin port, which a load balancer may be checking.
const USUAL_DRAIN: Duration = Duration::from_secs(5);

pub fn run(arguments: GatewayArguments) -> Result<()> {
    if arguments.background {
        return supervision::start_in_background();
    }
    lifecycle::run(1, async |stop| {
        let (gateway, lines) = start(&arguments).await?;
        let drain: Option<Duration> = (arguments.drain_seconds.map(Duration::from_secs))
            .or(arguments.admin_listen.map(|_| USUAL_DRAIN));
        let successor: Option<i32> = tokio::select! {
            biased;
            successor = gateway.replaced() => successor,
            () = serve(&gateway, &lines, drain, &stop) => {
                gateway.stop().await;
                return Ok(());
            }
        };
        successor.into_iter().for_each(supervision::name_main_process);
        let limit = async {
            tokio::select! {
                () = sleep(Duration::from_secs(arguments.tls_relay_seconds)) => {}
                // Its successor is usually stopped with it, and drains first.
                () = stop.cancelled().then(|()| sleep(drain.unwrap_or_default())) => {}
            }
        };
        gateway.retire().await.finish(limit).await;
        Ok(())
    })
}

/// Gives the lines to announce it with. It has the data folder until it has stopped or retired.
async fn start(
    arguments: &GatewayArguments,
) -> Result<(GatewayServer, Vec<(&'static str, String)>)> {
    let token = secret_variable("MEMDECK_TOKEN")?
        .context("set MEMDECK_TOKEN to a gateway token, from the console's API tokens page")?;
    let console = RemoteControl::new(&arguments.console, &token, arguments.console_ca.as_deref())?;
    let tls = super::tls(&arguments.tls_cert, &arguments.tls_key, arguments.tls_required)?;
    let path = DataFolder::locate(arguments.data_dir.as_deref(), Some("gateway"))?;
    let predecessor: Option<Predecessor> = match arguments.take_over {
        true => Predecessor::find(&path.join(HANDOVER_SOCKET), VERSION).await?,
        false => None,
    };
    let folder = Arc::new(match &predecessor {
        Some(predecessor) => DataFolder::locked_by(path, predecessor.lock()),
        None => DataFolder::claim(Some(&path), None).map_err(|error| {
            match !arguments.take_over && path.join(HANDOVER_SOCKET).exists() {
                true => anyhow!("{error:#}. To replace that gateway, add --take-over"),
                false => error,
            }
        })?,
    });
    let id = StoredId::open(Arc::clone(&folder))?;
    let config = GatewayConfig { tls, ..configure(arguments, &folder, &id)? };

    let mut lines =
        vec![("Follows", console.url.clone()), ("Data", folder.path().display().to_string())];
    lines.extend(config.sockets.as_ref().map(|it| ("Sockets", it.path.display().to_string())));
    let gateway: GatewayServer = match predecessor {
        Some(predecessor) => {
            lines.push(("Replaces", format!("process {}", predecessor.pid())));
            let gateway =
                GatewayServer::take_over(config, console.calling_as(id), predecessor).await?;
            if gateway.ready().now_or_never().is_none() {
                let headline =
                    format!("Memdeck gateway {VERSION} has taken over, with no snapshot yet.");
                lifecycle::announce(&headline, &[]);
            }
            gateway
        }
        None => {
            if arguments.take_over {
                let folder = folder.path().display();
                tracing::info!(%folder, "No gateway runs in the data folder, so none is taken over");
            }
            GatewayServer::start(config, console.calling_as(id))?
        }
    };
    let admin = gateway.admin_address().map(tracing::field::display);
    tracing::info!(address = %gateway.address(), admin, "listening");
    lines.insert(0, ("Gateway", gateway.address().to_string()));
    lines.extend(gateway.admin_address().map(|it| ("Admin", format!("http://{it}"))));
    Ok((gateway, lines))
}

fn configure(
    arguments: &GatewayArguments,
    folder: &DataFolder,
    id: &StoredId,
) -> Result<GatewayConfig> {
    let (instance, earlier_instances) = identity::instances(folder)?;
    let name = arguments.name.as_ref().map(Label::as_str);
    let mut config = GatewayConfig::new(arguments.listen, super::identity(&id.get(), name));
    config.identity.instance = Some(instance);
    config.identity.earlier_instances = earlier_instances;
    config.io = arguments.io;
    config.engine.threads = arguments.threads.get();
    config.engine.zone = arguments.zone.as_ref().map(|zone| zone.as_str().to_owned());
    config.engine.stop_after = arguments.stop_after_seconds.map(Duration::from_secs);
    config.engine.limits = arguments.limits.limits();
    config.snapshot_file = Some(folder.path().join("snapshot.json"));
    config.admin_listen = arguments.admin_listen;
    config.handover =
        Some(HandoverConfig { socket: folder.path().join(HANDOVER_SOCKET), lock: folder.lock() });
    if let Some(path) = &arguments.socket_dir {
        let buckets: Vec<String> = arguments.socket_buckets.iter().map(Name::to_string).collect();
        let path = absolute(path).context("--socket-dir is not a path")?;
        config.sockets = Some(SocketDirConfig { path, mode: arguments.socket_mode, buckets });
    }
    Ok(config)
}

/// Returns when it is time to stop. One that has never been ready has nothing to drain.
async fn serve(
    gateway: &GatewayServer,
    lines: &[(&str, String)],
    drain: Option<Duration>,
    stop: &CancellationToken,
) {
    if stop.run_until_cancelled(gateway.ready()).await.is_none() {
        return;
    }
    lifecycle::announce(&format!("Memdeck gateway {VERSION} is ready."), lines);
    stop.cancelled().await;
    if let Some(time) = drain {
        gateway.begin_to_drain();
        tracing::info!(seconds = time.as_secs(), "draining");
        sleep(time).await;
    }
}
