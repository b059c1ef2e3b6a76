//! Brings an engine to rest between requests, and moves its clients out and in.

use std::{sync::Arc, time::Duration};

use memdeck_protocol::{
    decoder::{Decoder, StreamPosition},
    refusal,
};

use super::{
    client::{ClientConn, ClientPhase},
    context::{Context, RequestPause},
    session::{AdmittedBy, ClientSession},
    turn::Engine,
};
use crate::{
    messages::{ClientLogin, ClientState},
    routing::{BucketSecret, PortRoute, RoutedBucket, Routes},
};

/// What keeps an engine from giving up its clients. The later, the longer it may last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HandoverObstacle {
    Requests,
    ControlCall,
    /// Only this process' connection can tell when the node has applied the write, and until then
    /// a later write could be overtaken by it.
    WriteInDoubt,
}

impl Engine {
    /// Leaves these requests in their clients' input, until it is called again.
    pub fn pause(&mut self, pause: RequestPause) {
        if std::mem::replace(&mut self.cx.pause, pause) != pause {
            self.clients.visit(|client| client.stalled);
        }
    }

    /// Whether other gateways may serve an earlier snapshot. A new process would not know which, and
    /// so would have to hold or refuse every write to a key with copies.
    pub fn awaits_release(&self) -> bool {
        self.cx.router.transition.is_changing()
    }

    /// None once no node and no control server has anything of this engine's to answer.
    pub fn handover_obstacle(&self) -> Option<HandoverObstacle> {
        let links = || self.cx.router.links.iter().map(|(_, link)| link);
        let clients = || self.clients.all.iter().map(|(_, client)| client);
        if links().any(|link| link.is_in_doubt()) {
            Some(HandoverObstacle::WriteInDoubt)
        } else if clients().any(|client| client.is_deferred) {
            Some(HandoverObstacle::ControlCall)
        } else {
            let is_at_rest: bool = self.cx.replicator.is_idle()
                && links().all(|link| link.in_flight.is_empty())
                && clients().all(ClientConn::is_between_requests);
            (!is_at_rest).then_some(HandoverObstacle::Requests)
        }
    }

    /// Closes a client whose socket the runtime has taken away. None if it cannot go on elsewhere.
    pub fn export_client(&mut self, client: usize) -> Option<ClientState> {
        let client: &mut ClientConn = self.clients.activate(client)?;
        let state: Option<ClientState> = client.export(&self.cx);
        client.close();
        state
    }

    /// Gives the client's number. It is closed if the routes give it no right to be open.
    pub fn import_client(&mut self, state: &ClientState) -> usize {
        let (cx, index) = (&mut self.cx, self.clients.all.vacant_key());
        let (bucket, admitted_by) = (admission(state, &cx.router.routes, cx))
            .unwrap_or((None, AdmittedBy::Refused(&refusal::UNAUTHENTICATED)));
        let mut session = ClientSession::resume(bucket, admitted_by, state.peer, cx.thread);
        session.is_fresh = state.is_fresh;
        let mut client = ClientConn::new(index, session, cx.shared.readmit(), cx.now);
        let ClientState { is_binary, skip_bytes, skip_line, idle_ms, .. } = *state;
        client.decoder = Decoder::at(StreamPosition { is_binary, skip_bytes, skip_line });
        client.active_at = cx.now.checked_sub(Duration::from_millis(idle_ms)).unwrap_or(cx.now);
        client.input.back().extend_from_slice(&state.input);
        client.replies.output.back().extend_from_slice(&state.output);
        if state.is_ending || client.session.refusal().is_some() {
            client.end();
        }
        // The review comes after the first read, so a request that has waited counts as activity.
        cx.review_by(cx.now);
        self.clients.all.insert(client);
        self.clients.activate(index);
        index
    }
}

impl ClientConn {
    fn is_between_requests(&self) -> bool {
        self.replies.all_answered() && !self.is_amid_refusal()
    }

    fn export(&self, cx: &Context) -> Option<ClientState> {
        let millis = |time: Duration| time.as_millis() as u64;
        let login: ClientLogin = match self.session.admitted_by {
            _ if !self.is_open() || !self.is_between_requests() => return None,
            AdmittedBy::InProcess => return None,
            AdmittedBy::Unauthenticated { deadline, has_failed } => {
                let ms_left: u64 = millis(deadline.saturating_duration_since(cx.now));
                ClientLogin::Pending { ms_left, has_failed }
            }
            AdmittedBy::Anonymous => ClientLogin::Anonymous,
            AdmittedBy::Secret(secret) => ClientLogin::Secret { sha256: secret.sha256 },
            AdmittedBy::BucketPort(port) | AdmittedBy::DiscoveryPort(port) => {
                ClientLogin::Port(port)
            }
            AdmittedBy::Socket => ClientLogin::Socket,
            AdmittedBy::Refused(_) => ClientLogin::Refused,
        };
        let (StreamPosition { is_binary, skip_bytes, skip_line }, command) =
            self.decoder.position();
        Some(ClientState {
            login,
            bucket: self.session.bucket.as_ref().map(|bucket| bucket.id),
            peer: self.session.peer,
            is_fresh: self.session.is_fresh,
            is_ending: self.phase != ClientPhase::Serving,
            idle_ms: millis(cx.now.saturating_duration_since(self.active_at)),
            is_binary,
            skip_bytes,
            skip_line,
            input: [command.as_bytes(), self.input.bytes()].concat(),
            output: self.replies.output.bytes().to_vec(),
        })
    }
}

/// Holds its login against `routes`, which may be newer than those that it was made under.
fn admission<'a>(
    state: &ClientState,
    routes: &'a Routes,
    cx: &Context,
) -> Option<(Option<&'a Arc<RoutedBucket>>, AdmittedBy)> {
    let mut admitted_by: AdmittedBy = match state.login {
        ClientLogin::Pending { ms_left, has_failed } => {
            let deadline = cx.now + Duration::from_millis(ms_left).min(cx.limits.login_timeout);
            return Some((None, AdmittedBy::Unauthenticated { deadline, has_failed }));
        }
        ClientLogin::Anonymous => AdmittedBy::Anonymous,
        ClientLogin::Secret { sha256 } => {
            AdmittedBy::Secret(BucketSecret { sha256, expires_at: None })
        }
        ClientLogin::Port(port) => match routes.ports.get(&port)? {
            PortRoute::Bucket(_) => AdmittedBy::BucketPort(port),
            PortRoute::Discovery(_) => {
                return state.bucket.is_none().then_some((None, AdmittedBy::DiscoveryPort(port)));
            }
        },
        ClientLogin::Socket => AdmittedBy::Socket,
        ClientLogin::Refused => return None,
    };
    let bucket: &Arc<RoutedBucket> = admitted_by.bucket_in(routes, state.bucket?, state.peer)?;
    (state.bucket == Some(bucket.id)).then_some((Some(bucket), admitted_by))
}
