//! What is known of one bucket around a fall.

use crate::{
    families::{ByFamily, FamilyNames},
    sums::FamilySums,
};

/// One bucket's families around a fall.
#[derive(Default)]
pub struct BucketEvidence {
    pub name: String,
    /// The owner's.
    pub patterns: Vec<String>,
    /// For a longer time up to the fall, since keys expire a while after their TTL has changed.
    pub earlier: ByFamily<FamilySums>,
    pub before: ByFamily<FamilySums>,
    pub during: ByFamily<FamilySums>,
    /// From the end of `before` on, which takes in a pause of the gets.
    pub lately: ByFamily<FamilySums>,
}

impl BucketEvidence {
    pub(super) fn regrouped(self) -> Self {
        let weights = self.before.iter().chain(&self.during).chain(&self.earlier);
        let weights = weights.map(|(name, it)| (name.as_str(), it.activity()));
        let names = FamilyNames::of(weights, &self.patterns);
        let [earlier, before, during, lately] =
            [&self.earlier, &self.before, &self.during, &self.lately].map(|it| names.regroup(it));
        Self { earlier, before, during, lately, ..self }
    }
}
