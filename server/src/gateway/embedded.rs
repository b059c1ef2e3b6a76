//! The gateway inside `memdeck serve`, which calls the control plane directly.

use std::sync::Arc;

use anyhow::Result;
use memdeck_control::{Actor, Control, EMBEDDED_GATEWAY};
use memdeck_gateway::{Config, Console, ConsoleError};
use memdeck_model::{
    feed::{News, Poll, Publication, Stamp},
    link::{FlushRequest, Position, Report, SweepCall, Update},
    problem::Problem,
};
use tokio::sync::SetOnce;

use crate::cli::ServeArguments;

pub fn config(arguments: &ServeArguments) -> Result<Config> {
    let mut config = Config::new(arguments.gateway_listen, super::identity(EMBEDDED_GATEWAY, None));
    config.threads = arguments.gateway_threads;
    config.zone = arguments.gateway_zone.as_ref().map(|zone| zone.as_str().to_owned());
    config.limits = arguments.limits.limits();
    config.tls = super::tls(
        &arguments.gateway_tls_cert,
        &arguments.gateway_tls_key,
        arguments.gateway_tls_required,
    )?;
    Ok(config)
}

/// The control plane is opened with the gateway's bound address, so it arrives after the gateway
/// has started. Calls wait for it.
#[derive(Clone, Default)]
pub struct LocalConsole(Arc<SetOnce<Control>>);

impl LocalConsole {
    pub fn connect(&self, control: Control) {
        // Only the first counts.
        let _ = self.0.set(control);
    }
}

impl Console for LocalConsole {
    async fn follow(&self, position: Position) -> Result<Update, ConsoleError> {
        self.0.wait().await.follow(&actor(), position).await.map_err(failure)
    }

    async fn report(&self, report: Report) -> Result<(), ConsoleError> {
        self.0.wait().await.report(&actor(), report).await.map_err(failure)
    }

    async fn flush(&self, request: FlushRequest) -> Result<(), ConsoleError> {
        self.0.wait().await.flush_for_gateway(&actor(), request).await.map_err(failure)
    }

    async fn sweep(&self, call: SweepCall) -> Result<(), ConsoleError> {
        self.0.wait().await.call_for_sweep(&actor(), &call).map_err(failure)
    }

    async fn publish(&self, publication: Publication) -> Result<Stamp, ConsoleError> {
        self.0.wait().await.publish_changes(&actor(), publication).map_err(failure)
    }

    async fn poll(&self, poll: Poll) -> Result<News, ConsoleError> {
        self.0.wait().await.poll_changes(&actor(), poll).await.map_err(failure)
    }
}

fn actor() -> Actor {
    Actor::system("gateway")
}

fn failure(problem: Problem) -> ConsoleError {
    ConsoleError(problem.message)
}
