//! The ports and Unix sockets that clients connect to, kept in step with the routes.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use memdeck_gateway_core::{
    messages::Ingress,
    routing::{PortRoute, Routes},
};
use tokio::{
    net::TcpListener,
    task::{JoinHandle, spawn_blocking},
};

use crate::{
    acceptor::{Acceptor, ClientListener},
    config::{GatewayConfig, GatewayStartError},
    socket_dir::BucketSockets,
};

pub struct Listeners {
    ip: IpAddr,
    acceptor: Arc<Acceptor>,
    /// The shared port, while clients wait in its backlog.
    unserved: Option<Arc<TcpListener>>,
    open: BTreeMap<u16, JoinHandle<()>>,
    sockets: Option<BucketSockets>,
}

fn name_of(port: u16) -> String {
    format!("port {port}")
}

impl Listeners {
    /// Binds the shared port, and returns its address.
    pub fn open(
        config: &GatewayConfig,
        acceptor: Arc<Acceptor>,
    ) -> Result<(Self, SocketAddr), GatewayStartError> {
        let failed = |cause| GatewayStartError::Listen { address: config.listen, cause };
        let listener = acceptor.open(|table| table.tcp("shared", config.listen)).map_err(failed)?;
        let address: SocketAddr = listener.local_addr().map_err(failed)?;
        let sockets = config.sockets.clone().map(BucketSockets::prepare).transpose()?;
        let (unserved, open) = (Some(listener), BTreeMap::new());
        Ok((Self { ip: address.ip(), acceptor, unserved, open, sockets }, address))
    }

    /// Reads the certificate's files again, and says what is wrong with them.
    pub async fn reload_certificate(&self) -> Option<String> {
        let certificate = self.acceptor.certificate.clone()?;
        spawn_blocking(move || certificate.reload().err()).await.ok()?
    }

    pub fn serve_shared_port(&mut self) {
        if let Some(listener) = self.unserved.take() {
            self.acceptor.serve(ClientListener::Tcp(listener, Ingress::SharedPort));
        }
    }

    /// Opens and closes ports and sockets to match `routes`, and names those that would not open.
    pub async fn update(&mut self, routes: &Routes) -> Vec<String> {
        let closed: Vec<(u16, JoinHandle<()>)> =
            self.open.extract_if(.., |port, _| !routes.ports.contains_key(port)).collect();
        for (port, task) in closed {
            self.acceptor.table.forget(&name_of(port));
            task.abort();
            task.await.ok();
        }
        let mut problems: Vec<String> = Vec::new();
        if self.acceptor.pool.stopping.is_cancelled() {
            return problems;
        }
        for (&port, purpose) in routes.ports.iter() {
            if self.open.contains_key(&port) {
                continue;
            }
            let address = SocketAddr::new(self.ip, port);
            match self.acceptor.open(|table| table.tcp(&name_of(port), address)) {
                Ok(listener) => {
                    let listener = ClientListener::Tcp(listener, Ingress::Port(port));
                    self.open.insert(port, self.acceptor.serve(listener));
                }
                Err(error) => {
                    let purpose = match purpose {
                        PortRoute::Bucket(bucket) => format!("bucket {}", bucket.name),
                        PortRoute::Discovery(_) => "discovery".to_owned(),
                    };
                    problems
                        .push(format!("Port {port}, for {purpose}, cannot be opened: {error}."));
                }
            }
        }
        if let Some(sockets) = self.sockets.as_mut().filter(|_| routes.is_known()) {
            problems.extend(sockets.update(routes, &self.acceptor).await);
        }
        problems
    }
}
