//! `memdeck gateway`: a gateway that follows its control server over HTTP and needs no database.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use memdeck_gateway::{GatewayConfig, GatewayServer};
use memdeck_model::names::Label;

use super::{
    identity::{self, StoredId},
    remote::RemoteControl,
};
use crate::{
    cli::{GatewayArguments, secret_variable},
    folder::DataFolder,
    lifecycle::{self, VERSION},
};

/// With an admin port, which a load balancer may be checking.
const USUAL_DRAIN: Duration = Duration::from_secs(5);

pub fn run(arguments: GatewayArguments) -> Result<()> {
    let token = secret_variable("MEMDECK_TOKEN")?
        .context("set MEMDECK_TOKEN to a gateway token, from the console's API tokens page")?;
    let console = RemoteControl::new(&arguments.console, &token, arguments.console_ca.as_deref())?;
    let tls = super::tls(&arguments.tls_cert, &arguments.tls_key, arguments.tls_required)?;
    let folder = Arc::new(DataFolder::claim(arguments.data_dir.as_deref(), Some("gateway"))?);
    let id = StoredId::open(Arc::clone(&folder))?;
    let (instance, earlier_instances) = identity::instances(&folder)?;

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
    config.tls = tls;
    config.admin_listen = arguments.admin_listen;
    let drain = (arguments.drain_seconds.map(Duration::from_secs))
        .or(arguments.admin_listen.map(|_| USUAL_DRAIN));

    lifecycle::run(1, async |stop| {
        let console_url = console.url.clone();
        let gateway = GatewayServer::start(config, console.calling_as(id))?;
        let admin = gateway.admin_address().map(tracing::field::display);
        tracing::info!(address = %gateway.address(), admin, "listening, and waiting for a snapshot");
        if stop.run_until_cancelled(gateway.ready()).await.is_some() {
            let mut lines = vec![
                ("Gateway", gateway.address().to_string()),
                ("Follows", console_url),
                ("Data", folder.path().display().to_string()),
            ];
            lines.extend(gateway.admin_address().map(|it| ("Admin", format!("http://{it}"))));
            lifecycle::announce(&format!("Memdeck gateway {VERSION} is ready."), &lines);
            stop.cancelled().await;
            if let Some(time) = drain {
                gateway.begin_to_drain();
                tracing::info!(seconds = time.as_secs(), "draining");
                tokio::time::sleep(time).await;
            }
        }
        gateway.stop().await;
        Ok(())
    })
}
