//! The server function of a bucket's families.

#[cfg(feature = "ssr")]
use memdeck_model::misses::FamilyPatterns;

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "set-family-patterns" fn set_family_patterns(name: String, patterns: Vec<String>) -> () {
        control.misses.set_patterns(&actor, &name, FamilyPatterns { patterns }).await.map(drop)
    }
}
