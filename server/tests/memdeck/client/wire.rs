//! Stands between the library and a real gateway, and fails on request.

use std::sync::Arc;

use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::watch,
};

use crate::harness::listen_async;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    /// Connections that ask for changes are closed.
    FeedCut,
    /// They stay open, and their replies wait.
    FeedSilent,
    /// The same for all other connections.
    RepliesHeld,
    /// Those are closed in place of their next reply.
    RepliesLost,
}

pub struct Wire {
    pub port: u16,
    fault: watch::Sender<Fault>,
    held: Arc<watch::Sender<usize>>,
}

impl Wire {
    pub async fn to(gateway: u16) -> Self {
        let (fault, faults) = watch::channel(Fault::None);
        let held: Arc<watch::Sender<usize>> = Arc::default();
        let shared = Arc::clone(&held);
        let serve = move |client| pass(client, gateway, faults.clone(), Arc::clone(&shared));
        Self { port: listen_async(serve).await, fault, held }
    }

    pub fn set(&self, fault: Fault) {
        self.held.send_replace(0);
        self.fault.send_replace(fault);
    }

    /// Waits until the gateway has sent a reply that the fault holds back.
    pub async fn await_held(&self) {
        self.held.subscribe().wait_for(|held| *held > 0).await.unwrap();
    }
}

async fn pass(
    mut client: TcpStream,
    port: u16,
    mut faults: watch::Receiver<Fault>,
    held: Arc<watch::Sender<usize>>,
) -> io::Result<()> {
    let mut gateway = TcpStream::connect(("127.0.0.1", port)).await?;
    let (mut up, mut down, mut is_feed) = (vec![0; 65_536], vec![0; 65_536], false);
    loop {
        tokio::select! {
            read = client.read(&mut up) => {
                let request @ [_, ..] = &up[..read?] else { return Ok(()) };
                is_feed |= request.starts_with(b"changes");
                gateway.write_all(request).await?;
            }
            read = gateway.read(&mut down) => {
                let reply @ [_, ..] = &down[..read?] else { return Ok(()) };
                let fault = *faults.borrow();
                match (fault, is_feed) {
                    (Fault::FeedCut, true) | (Fault::RepliesLost, false) => return Ok(()),
                    (Fault::FeedSilent, true) | (Fault::RepliesHeld, false) => {
                        held.send_modify(|held| *held += 1);
                        faults.wait_for(|now| *now != fault).await.ok();
                    }
                    _ => {}
                }
                client.write_all(reply).await?;
            }
        }
    }
}
