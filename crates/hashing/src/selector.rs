//! A scheme applied to a list of servers.

use crate::{
    functions::HashFunction,
    rendezvous::Rendezvous,
    ring::{HashRing, RingMember},
    scheme::{Algorithm, HashedPart, Hashing},
};

/// The most servers in one adoption. It bounds a ring at about 160,000 points.
pub const MAX_OLD_SERVERS: usize = 1000;
/// Room for a host name, an IPv6 address and a port.
const MAX_LABEL: usize = 320;

#[derive(Clone, Debug)]
enum ServerLookup {
    /// The sum of the weights up to and with each server, and its index.
    Modula(Vec<(u64, usize)>),
    NextPoint(HashRing),
    PreviousPoint(HashRing),
    Highest(Rendezvous),
}

#[derive(Clone, Debug)]
pub(crate) struct ServerSelector {
    function: HashFunction,
    pub part: HashedPart,
    lookup: ServerLookup,
}

impl ServerSelector {
    pub(crate) fn new(hashing: &Hashing, servers: &[(&str, u32)]) -> Result<Self, String> {
        if !(1..=MAX_OLD_SERVERS).contains(&servers.len()) {
            return Err(format!("Give 1 to {MAX_OLD_SERVERS} servers."));
        }
        if servers.iter().any(|(label, weight)| *weight == 0 || label.len() > MAX_LABEL) {
            return Err(format!(
                "A server's weight is at least 1, and its name has at most {MAX_LABEL} bytes."
            ));
        }
        let mut members: Vec<RingMember> =
            (0..).zip(servers).map(|(index, (label, weight))| (index, *label, *weight)).collect();
        if hashing.algorithm.is_twemproxy() {
            // twemproxy sorts its servers by name, shorter names first.
            members.sort_by_key(|(_, label, _)| (label.len(), *label));
        }
        let weighted: bool = servers.iter().any(|(_, weight)| *weight > 1);
        let lookup: ServerLookup = match hashing.algorithm {
            Algorithm::TwemproxyModula | Algorithm::PythonMemcached | Algorithm::Gomemcache => {
                modula(&members, u64::from)
            }
            Algorithm::SingleServer if servers.len() > 1 => {
                return Err("The hashing single-server is for one server.".to_owned());
            }
            Algorithm::LibmemcachedModula
            | Algorithm::SpymemcachedModula
            | Algorithm::SingleServer => modula(&members, |_| 1),
            // One weight over 1 switches libmemcached to its weighted ring.
            Algorithm::LibmemcachedConsistent if !weighted => {
                ServerLookup::NextPoint(HashRing::consistent(&members, hashing.function))
            }
            Algorithm::TwemproxyKetama
            | Algorithm::LibmemcachedKetama
            | Algorithm::LibmemcachedConsistent => {
                ServerLookup::NextPoint(HashRing::weighted_ketama(&members))
            }
            Algorithm::SpymemcachedKetama => {
                // Of two servers with the same point, it keeps the later.
                members.reverse();
                ServerLookup::NextPoint(HashRing::even_ketama(&members))
            }
            Algorithm::Dalli => ServerLookup::PreviousPoint(HashRing::dalli(&members)),
            Algorithm::Pymemcache => ServerLookup::Highest(Rendezvous::new(servers, false)),
            Algorithm::PymemcacheBytes => ServerLookup::Highest(Rendezvous::new(servers, true)),
        };
        Ok(Self { function: hashing.function, part: hashing.part.clone(), lookup })
    }

    pub(crate) fn server_of(&self, key: &[u8]) -> usize {
        self.locate(key).1
    }

    /// What decides the key's server (its point on a ring, or else its hash), and that server.
    pub(crate) fn locate(&self, key: &[u8]) -> (u32, usize) {
        let key: &[u8] = self.part.of(key);
        match &self.lookup {
            ServerLookup::Modula(sums) => {
                let hash: u32 = self.function.hash(key);
                let rest: u64 = u64::from(hash) % sums.last().map_or(1, |(sum, _)| *sum);
                (hash, sums[sums.partition_point(|(sum, _)| *sum <= rest)].1)
            }
            ServerLookup::NextPoint(ring) => ring.at_or_after(self.function.hash(key)),
            ServerLookup::PreviousPoint(ring) => ring.at_or_before(self.function.hash(key)),
            ServerLookup::Highest(servers) => servers.highest(key),
        }
    }
}

fn modula(servers: &[RingMember], shares: fn(u32) -> u64) -> ServerLookup {
    let sums = servers.iter().scan(0, |sum: &mut u64, (index, _, weight)| {
        *sum += shares(*weight);
        Some((*sum, *index))
    });
    ServerLookup::Modula(sums.collect())
}
