//! `memdeck serve --agent`: the agent of a control server's own host, on a thread of its own.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result};
use axum::{
    Router,
    body::{self, Body},
    extract::{ConnectInfo, Request},
    http::header::{AUTHORIZATION, CONTENT_TYPE},
};
use memdeck_agent::{
    AgentConfig, AgentStatuses, ConsoleAnswer, ConsoleLink, HostAgent, MAX_ANSWER_BYTES,
};
use memdeck_model::names::Secret;
use tokio::{
    runtime::{self, Handle},
    sync::oneshot,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tower::Service;

use crate::{
    cli::ServeArguments,
    folder::DataFolder,
    leadership::{self, LeaderLocation, LeaderState},
    lifecycle::host_name,
};

/// Not `agent`, which a `memdeck agent` with the same data folder has.
const FOLDER: &str = "own-agent";
const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// Dropping it stops the agent. Only the demo's nodes stop with it.
pub struct EmbeddedAgent {
    pub statuses: AgentStatuses,
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

impl EmbeddedAgent {
    /// None unless the flags ask for one. It returns once the saved nodes have a status.
    pub async fn start(
        arguments: &ServeArguments,
        folder: &DataFolder,
        leadership: &Arc<LeaderState>,
    ) -> Result<Option<Self>> {
        let flags = &arguments.own_agent;
        if !(flags.agent || arguments.demo && cfg!(target_os = "linux")) {
            return Ok(None);
        }
        let agent = HostAgent::open(&AgentConfig {
            folder: folder.path().join(FOLDER),
            name: flags.agent_name.as_ref().map_or_else(host_name, |it| it.as_str().to_owned()),
            node_address: flags.agent_node_address,
            memcached: flags.agent_memcached.clone(),
            user: flags.agent_user.clone(),
            memory_dir: flags.agent_memory_dir.clone(),
            ephemeral: arguments.demo,
        })
        .context("cannot start the agent, whose flags here begin with --agent-")?;
        let (statuses, stop) = (agent.statuses(), CancellationToken::new());
        let link = OwnConsole {
            routes: leadership::router(leadership.clone(), stop.clone()),
            leadership: leadership.clone(),
            runtime: Handle::current(),
        };
        let (stopped, (begun, has_begun)) = (stop.clone(), oneshot::channel::<()>());
        let running = move || {
            if let Err(error) = run(agent, link, &stopped, begun) {
                tracing::error!("this control server's own agent has stopped: {error:#}");
            }
        };
        let thread = thread::Builder::new().name("agent".to_owned()).spawn(running)?;
        let started = Self { statuses, stop, thread: Some(thread) };
        let _ = has_begun.await;
        Ok(Some(started))
    }
}

fn run(
    agent: HostAgent,
    link: OwnConsole,
    stop: &CancellationToken,
    begun: oneshot::Sender<()>,
) -> Result<()> {
    let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let stopped = async {
            drop(begun);
            stop.cancelled().await;
        };
        tokio::select! {
            biased;
            ended = agent.run(link, || ()) => ended,
            () = stopped => Ok(()),
        }
    })
}

impl Drop for EmbeddedAgent {
    fn drop(&mut self) {
        self.stop.cancel();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Calls the routes that a request from outside would reach, so a standby passes them to the leader.
struct OwnConsole {
    routes: Router,
    leadership: Arc<LeaderState>,
    /// The control server's, to which its connections belong.
    runtime: Handle,
}

impl OwnConsole {
    async fn in_server<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T, String> {
        let outcome = AbortOnDropHandle::new(self.runtime.spawn(work)).await;
        outcome.map_err(|error| error.to_string())?.map_err(|error| error.to_string())
    }
}

impl ConsoleLink for OwnConsole {
    async fn post(
        &self,
        path: &'static str,
        bearer: &Secret,
        json: Vec<u8>,
    ) -> Result<ConsoleAnswer, String> {
        let request = Request::post(format!("/api/v1{path}"))
            .header(AUTHORIZATION, format!("Bearer {}", bearer.expose()))
            .header(CONTENT_TYPE, "application/json")
            .extension(ConnectInfo(SocketAddr::new(LOOPBACK, 0)))
            .body(Body::from(json));
        let mut routes: Router = self.routes.clone();
        self.in_server(async move {
            // A router is always ready.
            let Ok(response) = routes.call(request?).await;
            let status: u16 = response.status().as_u16();
            let body = body::to_bytes(response.into_body(), MAX_ANSWER_BYTES).await?;
            Ok(ConsoleAnswer { status, body: body.into() })
        })
        .await
    }

    async fn join_token(&self) -> Result<Option<Secret>, String> {
        let leadership: Arc<LeaderState> = self.leadership.clone();
        self.in_server(async move {
            let leader = leadership.leader().await.context("is stopping")?;
            let LeaderLocation::Local(local) = &leader.location else {
                anyhow::bail!("is a standby, whose own agent joins once it has led");
            };
            Ok(Some(local.control.hosts.embedded_token()))
        })
        .await
    }

    async fn local_address(&self) -> Result<IpAddr, String> {
        Ok(LOOPBACK)
    }
}
