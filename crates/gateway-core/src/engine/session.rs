//! Which bucket a connection may use, and for how long.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Instant, SystemTime},
};

use memdeck_model::names::BucketId;
use memdeck_protocol::{
    refusal::{self, Refusal},
    request::BucketCredentials,
};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::{
    messages::{Ingress, NewClient},
    metrics::CounterKind,
    routing::{BucketSecret, DiscoveryList, PortRoute, RoutedBucket, Routes},
};

/// By what right a connection is open.
#[derive(Clone, Copy)]
pub enum AdmittedBy {
    /// It is on the shared port, and has until `deadline` to log in.
    Unauthenticated {
        deadline: Instant,
        has_failed: bool,
    },
    Anonymous,
    Secret(BucketSecret),
    BucketPort(u16),
    DiscoveryPort(u16),
    /// The bucket's Unix socket, whose clients count as coming from loopback.
    Socket,
    InProcess,
    /// Its port has closed, or does not admit it.
    Refused(&'static Refusal),
}

impl AdmittedBy {
    /// The bucket that it leads to under `routes`, for a client that was in the bucket `id`. A secret
    /// takes on the expiry that it has there.
    pub fn bucket_in<'a>(
        &mut self,
        routes: &'a Routes,
        id: BucketId,
        peer: IpAddr,
    ) -> Option<&'a Arc<RoutedBucket>> {
        match self {
            Self::Anonymous => routes.anonymous.as_ref(),
            Self::InProcess => routes.buckets.get(&id),
            Self::Socket => routes.buckets.get(&id).filter(|bucket| bucket.admits(peer)),
            Self::BucketPort(port) => match routes.ports.get(port) {
                Some(PortRoute::Bucket(bucket)) if bucket.admits(peer) => Some(bucket),
                _ => None,
            },
            Self::Secret(used) => {
                let bucket: &Arc<RoutedBucket> = routes.buckets.get(&id)?;
                *used = *bucket.secrets.iter().find(|secret| secret.sha256 == used.sha256)?;
                Some(bucket)
            }
            Self::Unauthenticated { .. } | Self::DiscoveryPort(_) | Self::Refused(_) => None,
        }
    }
}

pub struct ClientSession {
    pub bucket: Option<Arc<RoutedBucket>>,
    /// Whether it has yet to name a key. Only then can a `set` be a login.
    pub is_fresh: bool,
    pub admitted_by: AdmittedBy,
    pub peer: IpAddr,
    thread: usize,
}

impl ClientSession {
    pub fn open(routes: &Routes, new: &NewClient, thread: usize) -> Self {
        use AdmittedBy::*;
        let NewClient { ingress, peer, login_by: deadline, .. } = *new;
        let admitted_by = Refused(&refusal::FORBIDDEN_NETWORK);
        let mut session = Self { bucket: None, is_fresh: true, admitted_by, peer, thread };
        match ingress {
            Ingress::SharedPort => {
                session.admitted_by = Unauthenticated { deadline, has_failed: false }
            }
            Ingress::Port(port) => match routes.ports.get(&port) {
                Some(PortRoute::Discovery(_)) => session.admitted_by = DiscoveryPort(port),
                Some(PortRoute::Bucket(bucket)) if bucket.admits(peer) => {
                    session.enter(bucket, BucketPort(port)).ok();
                }
                _ => {}
            },
            Ingress::Socket(id) => {
                if let Some(bucket) = routes.buckets.get(&id).filter(|it| it.admits(peer)) {
                    session.enter(bucket, Socket).ok();
                }
            }
            Ingress::InProcess(id) => match routes.buckets.get(&id) {
                Some(bucket) => _ = session.enter(bucket, InProcess),
                None => session.admitted_by = Refused(&refusal::NOT_READY),
            },
        }
        session
    }

    /// For a connection that was in `bucket` already, and so is not held to its limit again.
    pub fn resume(
        bucket: Option<&Arc<RoutedBucket>>,
        admitted_by: AdmittedBy,
        peer: IpAddr,
        thread: usize,
    ) -> Self {
        if let Some(bucket) = bucket {
            bucket.metrics.connect(thread, None);
        }
        Self { bucket: bucket.cloned(), is_fresh: true, admitted_by, peer, thread }
    }

    fn enter(
        &mut self,
        bucket: &Arc<RoutedBucket>,
        admitted_by: AdmittedBy,
    ) -> Result<(), &'static Refusal> {
        self.leave();
        let limit =
            bucket.limits.connections.filter(|_| !matches!(admitted_by, AdmittedBy::InProcess));
        if !bucket.metrics.connect(self.thread, limit) {
            self.admitted_by = AdmittedBy::Refused(&refusal::TOO_MANY_CONNECTIONS);
            return Err(&refusal::TOO_MANY_CONNECTIONS);
        }
        (self.bucket, self.admitted_by) = (Some(Arc::clone(bucket)), admitted_by);
        Ok(())
    }

    fn leave(&mut self) {
        if let Some(bucket) = self.bucket.take() {
            bucket.metrics.disconnect(self.thread);
        }
    }

    #[inline]
    pub fn count(&self, counter: CounterKind, amount: usize) {
        if let Some(bucket) = &self.bucket {
            bucket.metrics.add(self.thread, counter, amount);
        }
    }

    #[inline]
    pub fn count_reply(&self, counter: Option<CounterKind>, micros: u32) {
        let Some(bucket) = &self.bucket else { return };
        if let Some(counter) = counter {
            bucket.metrics.add(self.thread, counter, 1);
        }
        bucket.metrics.latency.record(self.thread, micros);
    }

    /// Why it may not stay open, if it may not.
    pub fn refusal(&self) -> Option<&'static Refusal> {
        if let AdmittedBy::Refused(refusal) = self.admitted_by { Some(refusal) } else { None }
    }

    /// The node list, on a discovery port.
    pub fn listing<'a>(&self, routes: &'a Routes) -> Option<&'a DiscoveryList> {
        let AdmittedBy::DiscoveryPort(port) = self.admitted_by else { return None };
        match routes.ports.get(&port)? {
            PortRoute::Discovery(listing) => Some(listing),
            PortRoute::Bucket(_) => None,
        }
    }

    /// The bucket that it gets by not logging in. A failed login forfeits that: the client would
    /// take another bucket's data for its own.
    pub fn fallback<'a>(&self, routes: &'a Routes) -> Option<&'a Arc<RoutedBucket>> {
        let eligible =
            matches!(self.admitted_by, AdmittedBy::Unauthenticated { has_failed: false, .. });
        routes.anonymous.as_ref().filter(|_| eligible)
    }

    pub fn fall_back(&mut self, routes: &Routes) {
        if let Some(bucket) = self.fallback(routes) {
            self.enter(bucket, AdmittedBy::Anonymous).ok();
        }
    }

    /// Whether a text `set` of `value` under `key` is a login. Where none is needed, a client may
    /// still be set up to send one, and its secret must not be stored as a value.
    pub fn takes_for_login(&self, routes: &Routes, key: &[u8], value: &[u8]) -> bool {
        use AdmittedBy::*;
        let name = || BucketCredentials::from_text(value).map(|credentials| credentials.name);
        match self.admitted_by {
            Unauthenticated { .. } if self.fallback(routes).is_none() => true,
            Unauthenticated { .. } | Anonymous => {
                name().is_some_and(|name| key == b"auth" || routes.logins.contains_key(name))
            }
            BucketPort(_) | Socket => name().is_some_and(|name| {
                key == b"auth"
                    || self.bucket.as_ref().is_some_and(|own| own.name.as_bytes() == name)
            }),
            Secret(_) | InProcess | DiscoveryPort(_) | Refused(_) => false,
        }
    }

    /// On a failure the connection keeps no bucket, and has until `deadline` to do better.
    pub fn log_in(
        &mut self,
        routes: &Routes,
        credentials: Option<BucketCredentials<'_>>,
        time: SystemTime,
        deadline: Instant,
    ) -> Result<(), &'static Refusal> {
        use AdmittedBy::*;
        let found = credentials.and_then(|BucketCredentials { name, secret }| {
            let hash = Sha256::digest(secret);
            let bucket = routes.logins.get(name)?;
            let login = bucket.secrets.iter().find(|login| login.sha256.ct_eq(&hash).into())?;
            login.expires_at.is_none_or(|end| time < end).then_some((bucket, *login))
        });
        match (self.admitted_by, found) {
            (BucketPort(_) | Socket, Some((bucket, _)))
                if self.bucket.as_ref().is_some_and(|own| own.id == bucket.id) => {}
            (BucketPort(_) | Socket, _) => return Err(&refusal::WRONG_PORT_LOGIN),
            (DiscoveryPort(_) | Refused(_), _) => return Err(&refusal::DISCOVERY_ONLY),
            (_, Some((bucket, login))) => self.enter(bucket, Secret(login))?,
            (admitted_by, None) => {
                let deadline = match admitted_by {
                    Unauthenticated { deadline, .. } if self.fallback(routes).is_none() => deadline,
                    _ => deadline,
                };
                self.leave();
                self.admitted_by = Unauthenticated { deadline, has_failed: true };
                let known: bool = routes.is_known();
                return Err(if known { &refusal::WRONG_LOGIN } else { &refusal::NOT_READY });
            }
        }
        self.is_fresh = false;
        Ok(())
    }

    /// Moves on to `routes`. False if they take away its right to be open.
    pub fn renew(&mut self, routes: &Routes) -> bool {
        let Some(old) = &self.bucket else {
            return !matches!(self.admitted_by, AdmittedBy::DiscoveryPort(_))
                || self.listing(routes).is_some();
        };
        // The same id in another installation is another bucket, with other metrics.
        let same = |new: &&Arc<RoutedBucket>| Arc::ptr_eq(&new.metrics, &old.metrics);
        let new = self.admitted_by.bucket_in(routes, old.id, self.peer);
        new.filter(same).map(|new| self.bucket = Some(Arc::clone(new))).is_some()
    }

    /// When its time to log in, or its secret, runs out.
    pub fn deadline(&self, routes: &Routes, now: Instant, time: SystemTime) -> Option<Instant> {
        match self.admitted_by {
            AdmittedBy::Unauthenticated { deadline, .. } if self.fallback(routes).is_none() => {
                Some(deadline)
            }
            AdmittedBy::Secret(BucketSecret { expires_at: Some(end), .. }) => {
                now.checked_add(end.duration_since(time).unwrap_or_default())
            }
            _ => None,
        }
    }
}

impl Drop for ClientSession {
    fn drop(&mut self) {
        self.leave();
    }
}
