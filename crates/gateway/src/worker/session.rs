//! Which bucket a connection may use, and for how long.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Instant, SystemTime},
};

use memdeck_model::names::BucketId;
use memdeck_protocol::{
    refusal::{self, Refusal},
    request::Credentials,
};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::{
    discovery::Discovery,
    meters::Tally,
    routes::{Bucket, Door, Login, Routes},
};

/// How a connection came in.
#[derive(Clone, Copy)]
pub enum Way {
    SharedPort,
    Port(u16),
    Entrance(BucketId),
}

/// By what right a connection is open.
#[derive(Clone, Copy)]
enum Pass {
    /// It is on the shared port, and has until `deadline` to log in.
    Stranger {
        deadline: Instant,
        has_failed: bool,
    },
    Anonymous,
    Secret(Login),
    BucketPort(u16),
    DiscoveryPort(u16),
    Entrance,
    /// Its port has closed, or does not admit it.
    None(&'static Refusal),
}

pub struct Session {
    pub bucket: Option<Arc<Bucket>>,
    /// Whether it has yet to name a key. Only then can a `set` be a login.
    pub fresh: bool,
    pass: Pass,
    peer: IpAddr,
    thread: usize,
}

impl Session {
    pub fn open(routes: &Routes, way: Way, peer: IpAddr, deadline: Instant, thread: usize) -> Self {
        let pass = Pass::None(&refusal::FORBIDDEN_NETWORK);
        let mut session = Self { bucket: None, fresh: true, pass, peer, thread };
        match way {
            Way::SharedPort => session.pass = Pass::Stranger { deadline, has_failed: false },
            Way::Port(port) => match routes.doors.get(&port) {
                Some(Door::Discovery(_)) => session.pass = Pass::DiscoveryPort(port),
                Some(Door::Bucket(bucket)) if bucket.admits(peer) => {
                    session.enter(bucket, Pass::BucketPort(port)).ok();
                }
                _ => {}
            },
            Way::Entrance(id) => match routes.buckets.get(&id) {
                Some(bucket) => _ = session.enter(bucket, Pass::Entrance),
                None => session.pass = Pass::None(&refusal::NOT_READY),
            },
        }
        session
    }

    fn enter(&mut self, bucket: &Arc<Bucket>, pass: Pass) -> Result<(), &'static Refusal> {
        self.leave();
        let limit = bucket.limits.connections.filter(|_| !matches!(pass, Pass::Entrance));
        if !bucket.meters.connect(self.thread, limit) {
            self.pass = Pass::None(&refusal::TOO_MANY_CONNECTIONS);
            return Err(&refusal::TOO_MANY_CONNECTIONS);
        }
        (self.bucket, self.pass) = (Some(Arc::clone(bucket)), pass);
        Ok(())
    }

    fn leave(&mut self) {
        if let Some(bucket) = self.bucket.take() {
            bucket.meters.disconnect(self.thread);
        }
    }

    #[inline]
    pub fn count(&self, tally: Tally, amount: usize) {
        if let Some(bucket) = &self.bucket {
            bucket.meters.add(self.thread, tally, amount);
        }
    }

    #[inline]
    pub fn time(&self, micros: u32) {
        if let Some(bucket) = &self.bucket {
            bucket.meters.timings.record(self.thread, micros);
        }
    }

    /// Why it may not stay open, if it may not.
    pub fn bar(&self) -> Option<&'static Refusal> {
        if let Pass::None(refusal) = self.pass { Some(refusal) } else { None }
    }

    /// The node list, on a discovery port.
    pub fn listing<'a>(&self, routes: &'a Routes) -> Option<&'a Discovery> {
        let Pass::DiscoveryPort(port) = self.pass else { return None };
        match routes.doors.get(&port)? {
            Door::Discovery(listing) => Some(listing),
            Door::Bucket(_) => None,
        }
    }

    /// The bucket that it gets by not logging in. A failed login forfeits that: the client would
    /// take another bucket's data for its own.
    pub fn fallback<'a>(&self, routes: &'a Routes) -> Option<&'a Arc<Bucket>> {
        let eligible = matches!(self.pass, Pass::Stranger { has_failed: false, .. });
        routes.anonymous.as_ref().filter(|_| eligible)
    }

    pub fn fall_back(&mut self, routes: &Routes) {
        if let Some(bucket) = self.fallback(routes) {
            self.enter(bucket, Pass::Anonymous).ok();
        }
    }

    /// Whether a text `set` of `value` under `key` is a login. Where none is needed, a client may
    /// still be set up to send one, and its secret must not be stored as a value.
    pub fn takes_for_login(&self, routes: &Routes, key: &[u8], value: &[u8]) -> bool {
        let name = || Credentials::from_text(value).map(|credentials| credentials.name);
        match self.pass {
            Pass::Stranger { .. } if self.fallback(routes).is_none() => true,
            Pass::Stranger { .. } | Pass::Anonymous => {
                name().is_some_and(|name| key == b"auth" || routes.logins.contains_key(name))
            }
            Pass::BucketPort(_) => name().is_some_and(|name| {
                key == b"auth"
                    || self.bucket.as_ref().is_some_and(|own| own.name.as_bytes() == name)
            }),
            Pass::Secret(_) | Pass::Entrance | Pass::DiscoveryPort(_) | Pass::None(_) => false,
        }
    }

    /// On a failure the connection keeps no bucket, and has until `deadline` to do better.
    pub fn log_in(
        &mut self,
        routes: &Routes,
        credentials: Option<Credentials<'_>>,
        time: SystemTime,
        deadline: Instant,
    ) -> Result<(), &'static Refusal> {
        let found = credentials.and_then(|Credentials { name, secret }| {
            let hash = Sha256::digest(secret);
            let bucket = routes.logins.get(name)?;
            let login = bucket.secrets.iter().find(|login| login.sha256.ct_eq(&hash).into())?;
            login.expires_at.is_none_or(|end| time < end).then_some((bucket, *login))
        });
        match (self.pass, found) {
            (Pass::BucketPort(_), Some((bucket, _)))
                if self.bucket.as_ref().is_some_and(|own| own.id == bucket.id) => {}
            (Pass::BucketPort(_), _) => return Err(&refusal::WRONG_PORT_LOGIN),
            (Pass::DiscoveryPort(_) | Pass::None(_), _) => return Err(&refusal::DISCOVERY_ONLY),
            (_, Some((bucket, login))) => self.enter(bucket, Pass::Secret(login))?,
            (pass, None) => {
                let deadline = match pass {
                    Pass::Stranger { deadline, .. } if self.fallback(routes).is_none() => deadline,
                    _ => deadline,
                };
                self.leave();
                self.pass = Pass::Stranger { deadline, has_failed: true };
                return Err(if routes.is_known() {
                    &refusal::WRONG_LOGIN
                } else {
                    &refusal::NOT_READY
                });
            }
        }
        self.fresh = false;
        Ok(())
    }

    /// Moves on to `routes`. False if they take away its right to be open.
    pub fn renew(&mut self, routes: &Routes) -> bool {
        let Some(old) = &self.bucket else {
            return !matches!(self.pass, Pass::DiscoveryPort(_)) || self.listing(routes).is_some();
        };
        // The same id in another installation is another bucket, with other meters.
        let same = |new: &&Arc<Bucket>| Arc::ptr_eq(&new.meters, &old.meters);
        let new = match &mut self.pass {
            Pass::Anonymous => routes.anonymous.as_ref(),
            Pass::Entrance => routes.buckets.get(&old.id),
            Pass::BucketPort(port) => match routes.doors.get(port) {
                Some(Door::Bucket(bucket)) if bucket.admits(self.peer) => Some(bucket),
                _ => None,
            },
            Pass::Secret(used) => routes.buckets.get(&old.id).filter(|bucket| {
                let login = bucket.secrets.iter().find(|login| login.sha256 == used.sha256);
                login.map(|login| *used = *login).is_some()
            }),
            Pass::Stranger { .. } | Pass::DiscoveryPort(_) | Pass::None(_) => None,
        };
        new.filter(same).map(|new| self.bucket = Some(Arc::clone(new))).is_some()
    }

    /// When its time to log in, or its secret, runs out.
    pub fn deadline(&self, routes: &Routes, now: Instant, time: SystemTime) -> Option<Instant> {
        match self.pass {
            Pass::Stranger { deadline, .. } if self.fallback(routes).is_none() => Some(deadline),
            Pass::Secret(Login { expires_at: Some(end), .. }) => {
                now.checked_add(end.duration_since(time).unwrap_or_default())
            }
            _ => None,
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.leave();
    }
}
