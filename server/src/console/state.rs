//! What the console's handlers share.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use axum::{
    extract::{ConnectInfo, FromRequestParts, rejection::ExtensionRejection},
    http::{HeaderMap, request::Parts},
};
use memdeck_app::live::DemoInfo;
use memdeck_control::Control;
use memdeck_model::names::Secret;

use crate::sign_on::OidcProvider;

/// A browser has six connections to a host. Streams may take half, so that pages and actions
/// always get through. Further tabs get one update for each request, and ask again each second.
const STREAMS_PER_LOGIN: usize = 3;
const MAX_STREAMS: usize = 256;

#[derive(Clone)]
pub struct ConsoleState {
    pub control: Control,
    pub demo: Option<DemoInfo>,
    pub sign_on: Option<Arc<OidcProvider>>,
    pub streams: StreamLimiter,
}

/// What a handler knows of any request.
pub struct Visit {
    pub state: ConsoleState,
    pub headers: HeaderMap,
    /// The caller's.
    pub ip: IpAddr,
}

impl FromRequestParts<ConsoleState> for Visit {
    type Rejection = ExtensionRejection;

    async fn from_request_parts(
        head: &mut Parts,
        state: &ConsoleState,
    ) -> Result<Self, ExtensionRejection> {
        let ConnectInfo(peer) = ConnectInfo::<SocketAddr>::from_request_parts(head, state).await?;
        Ok(Self { state: state.clone(), headers: head.headers.clone(), ip: peer.ip() })
    }
}

/// Counts the open streams of each login.
#[derive(Clone, Default)]
pub struct StreamLimiter(Arc<Mutex<HashMap<Secret, usize>>>);

/// The right to keep a stream open, given back on drop.
pub struct StreamPermit {
    streams: StreamLimiter,
    login: Secret,
}

impl StreamLimiter {
    fn lock(&self) -> MutexGuard<'_, HashMap<Secret, usize>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take(&self, login: &Secret) -> Option<StreamPermit> {
        let mut taken = self.lock();
        let own = taken.get(login).copied().unwrap_or(0);
        if own >= STREAMS_PER_LOGIN || taken.values().sum::<usize>() >= MAX_STREAMS {
            return None;
        }
        taken.insert(login.clone(), own + 1);
        Some(StreamPermit { streams: self.clone(), login: login.clone() })
    }
}

impl Drop for StreamPermit {
    fn drop(&mut self) {
        let mut taken = self.streams.lock();
        if let Some(own @ 2..) = taken.remove(&self.login) {
            taken.insert(self.login.clone(), own - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streams_are_bounded_for_each_login_and_in_all_and_come_back() {
        let streams = StreamLimiter::default();
        let own: Vec<_> = (0..5).filter_map(|_| streams.take(&"one".into())).collect();
        let others: Vec<_> =
            (0..1000).filter_map(|n| streams.take(&n.to_string().into())).collect();
        assert_eq!((own.len(), own.len() + others.len()), (STREAMS_PER_LOGIN, MAX_STREAMS));
        drop((own, others));
        assert!(streams.lock().is_empty());
    }
}
