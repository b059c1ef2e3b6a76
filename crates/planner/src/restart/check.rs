//! Whether the hit ratio has fallen over a step of a rolling restart.

use memdeck_model::format::percent;

use crate::restart_order::ReadCounts;

/// A fall counts once it is this many standard errors, so that a few reads stop nothing by chance.
const STANDARD_ERRORS: f64 = 3.0;

impl ReadCounts {
    fn reads(self) -> f64 {
        self.hits as f64 + self.misses as f64
    }

    pub(super) fn hit_ratio(self) -> Option<f64> {
        (self.reads() > 0.0).then(|| self.hits as f64 / self.reads())
    }
}

/// What was measured in words, and whether it has fallen by more than `points`.
pub(super) fn compare(before: ReadCounts, after: ReadCounts, points: u32) -> (String, bool) {
    let Some(now) = after.hit_ratio() else {
        return ("There were no reads to judge the hit ratio by.".to_owned(), false);
    };
    let Some(then) = before.hit_ratio() else {
        return (format!("The hit ratio is {}, with no reads before.", percent(now)), false);
    };
    let both: f64 = (before.hits as f64 + after.hits as f64) / (before.reads() + after.reads());
    let error: f64 = (both * (1.0 - both) * (1.0 / before.reads() + 1.0 / after.reads())).sqrt();
    let (fall, then, now) = (then - now, percent(then), percent(now));
    if fall <= f64::from(points) / 100.0 {
        (format!("The hit ratio is {now}, and was {then}."), false)
    } else if fall <= STANDARD_ERRORS * error {
        (format!("The hit ratio is {now}, and was {then}, on too few reads to judge."), false)
    } else {
        (format!("The hit ratio fell from {then} to {now}."), true)
    }
}
