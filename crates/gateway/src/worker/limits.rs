//! Holds a request to its bucket's mode, rate, value size and times to live.

use memdeck_model::limits::{BucketMode, Limits};
use memdeck_protocol::{
    copies::Access,
    limits::Lifetimes,
    refusal::{self, Refusal},
    request::{Action, BadValue, Style},
};

use super::{
    Core,
    client::{Client, Taken},
};
use crate::{meters::Tally, routes::Bucket};

/// Why a request is refused, and where that is counted.
pub type Denial = (&'static Refusal, Tally);

pub fn denial_by_mode(mode: BucketMode, changes_an_item: bool) -> Option<Denial> {
    match mode {
        BucketMode::Suspended => Some((&refusal::SUSPENDED, Tally::RefusedByMode)),
        BucketMode::ReadOnly if changes_an_item => {
            Some((&refusal::READ_ONLY, Tally::RefusedByMode))
        }
        BucketMode::ReadOnly | BucketMode::ReadWrite => None,
    }
}

fn denial(bucket: &Bucket, access: Access, core: &Core) -> Option<Denial> {
    let is_too_fast = |rate: u32| !bucket.meters.pace.allows(rate, core.uptime());
    denial_by_mode(bucket.mode, matches!(access, Access::Write | Access::ReadAndMark)).or_else(
        || {
            (bucket.limits.ops_per_second.is_some_and(is_too_fast))
                .then_some((&refusal::TOO_FAST, Tally::RefusedByRate))
        },
    )
}

impl Client {
    #[inline(never)]
    pub fn forward_within_limits(
        &mut self,
        key: &[u8],
        action: &Action<'_>,
        style: Style,
        core: &mut Core,
    ) -> Taken {
        let Some(bucket) = &self.session.bucket else { return Taken::Yes };
        let limits = bucket.limits;
        // A line of keys is served or refused whole: a key that is left out would pass for a miss.
        if !self.is_amid_keys() {
            self.denial = denial(bucket, action.access(style), core);
        }
        if let Some(denial) = self.denial {
            self.deny(denial, style, core);
            return Taken::Yes;
        }
        let taken = self.fit_and_dispatch(key, action, style, limits, core);
        if let (Taken::Yes, Some(rate), Some(bucket)) =
            (&taken, limits.ops_per_second, &self.session.bucket)
        {
            bucket.meters.pace.spend(rate, core.uptime());
        }
        taken
    }

    fn fit_and_dispatch(
        &mut self,
        key: &[u8],
        action: &Action<'_>,
        style: Style,
        limits: Limits,
        core: &mut Core,
    ) -> Taken {
        let is_too_large = |limit: u32| {
            matches!(action, Action::Discard(_))
                || action.demand().is_some_and(|demand| demand.value > limit as usize)
        };
        if limits.value_bytes.is_some_and(is_too_large) {
            return self.turn_away(key, action, style, BadValue::TooLarge, core);
        }
        let (default, longest) = (limits.default_ttl_seconds, limits.max_ttl_seconds);
        if default.is_none() && longest.is_none() {
            return self.dispatch(key, action, style, core);
        }
        let lifetimes = Lifetimes { default, longest, now: core.unix_time() };
        let mut flags = core.pool.take();
        let taken = self.dispatch(key, &action.within(lifetimes, &mut flags), style, core);
        core.pool.give(flags);
        taken
    }

    /// Refuses a value as memcached does: after a `set`, the old one is gone too.
    pub fn turn_away(
        &mut self,
        key: &[u8],
        action: &Action<'_>,
        style: Style,
        misfit: BadValue,
        core: &mut Core,
    ) -> Taken {
        let tally = match misfit {
            BadValue::TooLarge => Tally::RefusedBySize,
            BadValue::NoRoom => Tally::RefusedByQuota,
        };
        if !action.overwrites() {
            self.deny((misfit.refusal(), tally), style, core);
            return Taken::Yes;
        }
        let taken = self.dispatch(key, &Action::Discard(misfit), style, core);
        self.session.count(tally, usize::from(taken == Taken::Yes));
        taken
    }

    pub fn deny(&mut self, (refusal, tally): Denial, style: Style, core: &mut Core) {
        self.session.count(tally, 1);
        self.refuse(style, refusal, core);
    }
}
