//! Consistent hashing: the points that each client gives a server on its ring.

use sha1::{Digest, Sha1};

use crate::functions::{HashFunction, md5_words};

/// A server's index, label and weight.
pub(crate) type RingMember<'a> = (usize, &'a str, u32);

/// About 160 points a server, whatever the weights.
#[derive(Clone, Debug)]
pub(crate) struct HashRing {
    /// Each point with its server's index, ascending. Never empty: the heaviest server has points.
    points: Vec<(u32, u32)>,
}

impl HashRing {
    /// Where two servers have the same point, the earlier one comes first.
    fn new<P: Iterator<Item = u32>>(
        servers: &[RingMember],
        points_of: impl Fn(String, u32) -> P,
    ) -> Self {
        let mut points: Vec<(u32, u32)> = Vec::new();
        for (index, label, weight) in servers {
            points.extend(points_of((*label).to_owned(), *weight).map(|at| (at, *index as u32)));
        }
        points.sort_by_key(|(at, _)| *at);
        Self { points }
    }

    /// twemproxy's and libmemcached's. They count in single precision, so that equal servers have
    /// 156 points each in pools of some sizes.
    pub(crate) fn weighted_ketama(servers: &[RingMember]) -> Self {
        let (total, count) = (total_weight(servers) as f32, servers.len() as f32);
        Self::new(servers, |label, weight| {
            md5_points(label, (weight as f32 / total * 160.0 / 4.0 * count) as u32)
        })
    }

    /// spymemcached's.
    pub(crate) fn even_ketama(servers: &[RingMember]) -> Self {
        Self::new(servers, |label, _| md5_points(label, 40))
    }

    /// libmemcached's without weights, whose points come from the keys' own function.
    pub(crate) fn consistent(servers: &[RingMember], function: HashFunction) -> Self {
        Self::new(servers, |label, _| {
            (0..100).map(move |point| function.hash(format!("{label}-{point}").as_bytes()))
        })
    }

    pub(crate) fn dalli(servers: &[RingMember]) -> Self {
        let (total, count) = (total_weight(servers), servers.len() as u64);
        Self::new(servers, |label, weight| {
            (0..count * 160 * u64::from(weight) / total).map(move |point| {
                let digest: [u8; 20] = Sha1::digest(format!("{label}:{point}")).into();
                u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]])
            })
        })
    }

    /// The first point at or after `hash`, and its server.
    pub(crate) fn at_or_after(&self, hash: u32) -> (u32, usize) {
        let found = self.points.get(self.points.partition_point(|(at, _)| *at < hash));
        found.or(self.points.first()).map_or((0, 0), |(at, server)| (*at, *server as usize))
    }

    /// The last point at or before `hash`, and its server.
    pub(crate) fn at_or_before(&self, hash: u32) -> (u32, usize) {
        let found = self.points[..self.points.partition_point(|(at, _)| *at <= hash)].last();
        found.or(self.points.last()).map_or((0, 0), |(at, server)| (*at, *server as usize))
    }
}

fn total_weight(servers: &[RingMember]) -> u64 {
    servers.iter().map(|(_, _, weight)| u64::from(*weight)).sum()
}

/// Four points from each digest.
fn md5_points(label: String, digests: u32) -> impl Iterator<Item = u32> {
    (0..digests).flat_map(move |digest| md5_words(format!("{label}-{digest}").as_bytes()))
}
