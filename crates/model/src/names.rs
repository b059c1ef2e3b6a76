//! Newtypes for ids, names and secrets.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident,)+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
        #[serde(transparent)]
        pub struct $name(pub i64);

        impl From<i64> for $name {
            fn from(id: i64) -> Self {
                Self(id)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(out)
            }
        }
    )+};
}

ids! {
    /// A cluster's id. No id is ever used twice.
    ClusterId,
    /// A node's id.
    NodeId,
    /// A bucket's id.
    BucketId,
    /// An operation's id.
    OperationId,
    /// An API token's id.
    TokenId,
    /// A host's id.
    HostId,
    /// Names a managed memcached to its host's agent.
    ProcessId,
}

/// The cluster and the tenant that exist from the start.
pub const DEFAULT_NAME: &str = "default";

/// The most characters in a [`Name`] or a [`Label`].
pub const MAX_NAME_LENGTH: usize = 64;

/// The name of a cluster, tenant, application or bucket: safe in a URL and as a memcached login.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name(String);

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Label(name) = text.parse()?;
        if !name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.')) {
            return Err("Use only the letters a to z, digits, '-', '_' and '.'.".to_owned());
        }
        if !name.starts_with(|c: char| c.is_ascii_alphanumeric()) {
            return Err("Start with a letter or a digit.".to_owned());
        }
        Ok(Self(name))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// One short line of free text, such as a node's name or zone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label(String);

impl Label {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Label {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let label = text.trim();
        if label.is_empty() {
            Err("Enter a name.".to_owned())
        } else if label.chars().count() > MAX_NAME_LENGTH {
            Err(format!("Use at most {MAX_NAME_LENGTH} characters."))
        } else if label.chars().any(char::is_control) {
            Err("Leave out line breaks and other control characters.".to_owned())
        } else {
            Ok(Self(label.to_owned()))
        }
    }
}

/// A password, secret or token. It has no `Display`, and `Debug` hides it, so it reaches no log.
#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(secret: String) -> Self {
        Self(secret)
    }
}

impl From<&str> for Secret {
    fn from(secret: &str) -> Self {
        Self(secret.to_owned())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Secret(…)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_trimmed_and_safe_in_urls_and_logins() {
        assert_eq!(" Shop-1.eu_x ".parse::<Name>().unwrap().as_str(), "Shop-1.eu_x");
        for bad in ["", " ", "a b", "a/b", "..", "-a", "größe", "a\r\nflush_all", &"a".repeat(65)]
        {
            assert!(bad.parse::<Name>().is_err(), "{bad:?}");
        }
    }

    #[test]
    fn labels_take_any_text_on_one_line() {
        assert_eq!("Zürich <1>".parse::<Label>().unwrap().as_str(), "Zürich <1>");
        assert!("a\0b".parse::<Label>().is_err());
    }

    #[test]
    fn debug_hides_a_secret() {
        assert!(!format!("{:?}", Secret::from("hunter2")).contains("hunter2"));
    }
}
