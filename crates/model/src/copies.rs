//! How many nodes hold each key of a bucket.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::routing::ALL_COPIES;

const CHOICES: &str = "Choose 1, 2, 3 or \"all\" copies.";

/// 1, 2 or 3, or `"all"`: one on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
pub struct Copies(u8);

impl Copies {
    pub const ONE: Self = Self(1);
    pub const TWO: Self = Self(2);
    pub const ON_EVERY_NODE: Self = Self(ALL_COPIES);
    pub const CHOICES: [Self; 4] = [Self(1), Self(2), Self(3), Self::ON_EVERY_NODE];

    /// As snapshots and the database write it.
    pub fn code(self) -> u8 {
        self.0
    }

    /// How many there are on `nodes` nodes.
    pub fn on(self, nodes: usize) -> usize {
        if self == Self::ON_EVERY_NODE { nodes } else { nodes.min(self.0.into()) }
    }
}

impl TryFrom<i32> for Copies {
    type Error = &'static str;

    /// From its [`Self::code`].
    fn try_from(code: i32) -> Result<Self, &'static str> {
        Self::CHOICES.into_iter().find(|copies| i32::from(copies.0) == code).ok_or(CHOICES)
    }
}

impl fmt::Display for Copies {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::ON_EVERY_NODE { out.write_str("all") } else { self.0.fmt(out) }
    }
}

impl FromStr for Copies {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let same = |copies: &Self| copies.to_string().eq_ignore_ascii_case(text.trim());
        Self::CHOICES.into_iter().find(same).ok_or_else(|| CHOICES.to_owned())
    }
}

#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "Choose 1, 2, 3 or \"all\" copies")]
enum Written {
    Number(i64),
    Word(String),
}

impl From<Copies> for Written {
    fn from(copies: Copies) -> Self {
        match copies {
            Copies::ON_EVERY_NODE => Self::Word(copies.to_string()),
            Copies(count) => Self::Number(count.into()),
        }
    }
}

impl TryFrom<Written> for Copies {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        match written {
            Written::Number(count) => count.to_string().parse(),
            Written::Word(word) => word.parse(),
        }
    }
}

#[cfg(feature = "openapi")]
mod schema {
    use utoipa::openapi::{ObjectBuilder, OneOfBuilder, RefOr, Schema, Type};

    impl utoipa::PartialSchema for super::Copies {
        fn schema() -> RefOr<Schema> {
            let count =
                ObjectBuilder::new().schema_type(Type::Integer).enum_values(Some([1, 2, 3]));
            let all = ObjectBuilder::new().schema_type(Type::String).enum_values(Some(["all"]));
            OneOfBuilder::new().item(count).item(all).into()
        }
    }

    impl utoipa::ToSchema for super::Copies {}
}
