//! What the rules find: a subject in trouble, or how an alert stands whose trouble is not seen.

use memdeck_model::alerts::{RuleMetric, Threshold};
use serde::{Deserialize, Serialize};

use super::conditions::Trouble;

/// What a subject falls short of. A recovery must meet it, even if less is asked for by then.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    Threshold(Threshold),
    /// `map` tells the slot map, by the copies of its buckets.
    Copies {
        map: u8,
        wanted: usize,
    },
}

impl Limit {
    pub fn metric(&self) -> Option<RuleMetric> {
        match self {
            Self::Threshold(threshold) => Some(threshold.metric),
            Self::Copies { .. } => None,
        }
    }
}

/// A trouble that lasts.
pub(crate) struct Breach {
    pub trouble: Trouble,
    /// The id of a bucket or a cluster. Else 0, as the subject is an id itself.
    pub subject_id: i64,
    pub limit: Option<Limit>,
}

impl From<Trouble> for Breach {
    fn from(trouble: Trouble) -> Self {
        Self { trouble, subject_id: 0, limit: None }
    }
}

/// How an alert stands whose trouble is not seen just now. Each has a sentence.
pub(crate) enum Verdict {
    /// Nothing shows that the trouble is over, so the alert goes on firing.
    NoData(String),
    /// It was measured to be over.
    Recovered(String),
    /// There is nothing left to watch.
    Ended(String),
}
