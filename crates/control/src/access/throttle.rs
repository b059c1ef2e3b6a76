//! Limits failed logins, for each source address and for each user name.
//!
//! An attempt counts from its start, so a burst cannot outrun the limit, and is given back if it
//! succeeds. `governor` cannot give one back, and cannot be asked without counting.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv6Addr},
    sync::Mutex,
    time::{Duration, Instant},
};

use memdeck_model::{
    names::MAX_NAME_LENGTH,
    problem::{Problem, ProblemKind},
};
use memdeck_store::Result;
use memdeck_supervisor::lock;

const WINDOW: Duration = Duration::from_secs(60);
const FAILURES_PER_SOURCE: u32 = 10;
/// Higher, so that one source cannot lock a user out.
const FAILURES_PER_USER: u32 = 50;
const MAX_TRACKED: usize = 20_000;

#[derive(Clone, PartialEq, Eq, Hash)]
enum ThrottleKey {
    Source(IpAddr),
    User(String),
}

struct FailedAttempts {
    since: Instant,
    count: u32,
}

#[derive(Default)]
pub(crate) struct LoginThrottle {
    failures: Mutex<HashMap<ThrottleKey, FailedAttempts>>,
}

fn keys(source: IpAddr, user: &str) -> [(ThrottleKey, u32); 2] {
    let source = match source.to_canonical() {
        // One subscriber has a whole /64.
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        v4 => v4,
    };
    let user: String = user.chars().take(MAX_NAME_LENGTH).collect();
    [
        (ThrottleKey::Source(source), FAILURES_PER_SOURCE),
        (ThrottleKey::User(user), FAILURES_PER_USER),
    ]
}

impl LoginThrottle {
    /// Counts an attempt as failed, or refuses it.
    pub fn attempt(&self, source: IpAddr, user: &str, now: Instant) -> Result<()> {
        let mut failures = lock(&self.failures);
        failures.retain(|_, entry| now < entry.since + WINDOW);
        let keys = keys(source, user);
        let blocked_since = (keys.iter())
            .filter_map(|(key, most)| failures.get(key).filter(|entry| entry.count >= *most))
            .map(|entry| entry.since)
            .max()
            .or((failures.len() >= MAX_TRACKED).then_some(now));
        if let Some(since) = blocked_since {
            let seconds = (since + WINDOW - now).as_secs().max(1);
            let message = format!("Too many failed attempts. Try again in {seconds} s.");
            return Err(Problem::new(ProblemKind::Throttled, message));
        }
        for (key, _) in keys {
            failures.entry(key).or_insert(FailedAttempts { since: now, count: 0 }).count += 1;
        }
        Ok(())
    }

    /// Takes back an attempt that was not a wrong guess.
    pub fn refund(&self, source: IpAddr, user: &str) {
        let mut failures = lock(&self.failures);
        for (key, _) in keys(source, user) {
            failures.entry(key).and_modify(|entry| entry.count = entry.count.saturating_sub(1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(n: u8) -> IpAddr {
        [127, 0, 0, n].into()
    }

    #[test]
    fn a_source_is_held_off_for_a_minute_and_others_are_not() {
        let (throttle, now) = (LoginThrottle::default(), Instant::now());
        for _ in 0..10 {
            throttle.attempt(source(1), "admin", now).unwrap();
        }
        let refusal = throttle.attempt(source(1), "other", now).unwrap_err();
        assert_eq!(refusal.kind, ProblemKind::Throttled);
        assert_eq!(throttle.attempt(source(2), "admin", now), Ok(()));
        assert_eq!(throttle.attempt(source(1), "admin", now + WINDOW), Ok(()));
    }

    #[test]
    fn many_sources_cannot_guess_one_user_without_end() {
        let (throttle, now) = (LoginThrottle::default(), Instant::now());
        let allowed = (1..=200).filter(|n| throttle.attempt(source(*n), "admin", now).is_ok());
        assert_eq!(allowed.count(), 50);
    }

    /// Why this is not `governor`: its only way to ask counts, so right passwords would use up the
    /// limit.
    #[test]
    fn a_limiter_without_refunds_would_turn_away_right_passwords() {
        let quota = governor::Quota::per_minute(FAILURES_PER_SOURCE.try_into().unwrap());
        let clock = governor::clock::FakeRelativeClock::default();
        let limiter = governor::RateLimiter::direct_with_clock(quota, clock);
        assert_eq!((0..100).filter(|_| limiter.check().is_ok()).count(), 10);
    }

    #[test]
    fn right_passwords_are_never_throttled() {
        let (throttle, now) = (LoginThrottle::default(), Instant::now());
        for _ in 0..100 {
            assert_eq!(throttle.attempt(source(1), "admin", now), Ok(()));
            throttle.refund(source(1), "admin");
        }
    }
}
