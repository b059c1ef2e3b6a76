//! Memdeck's plain types and their validation, shared by browser and server. No I/O.
//!
//! Types named `New…` and `…Change` are what a person typed; the control server parses their
//! fields into the newtypes of [`names`] and [`address`], so that an error can name its field.
//!
//! [`relay`] is for the control server alone: it reads `Instant::now()`, which panics in a browser.

pub mod address;
pub mod adoption;
pub mod adoption_preview;
pub mod agent_link;
pub mod alerts;
pub mod applications;
pub mod buckets;
pub mod cached;
pub mod capacity;
pub mod clusters;
pub mod connecting;
pub mod consoles;
pub mod copies;
pub mod direct_sampling;
pub mod events;
pub mod expiries;
pub mod feed;
pub mod findings;
pub mod forecast;
pub mod format;
pub mod gateways;
pub mod host_history;
pub mod hosts;
pub mod insight;
pub mod inventory;
pub mod key_samples;
pub mod keys;
pub mod latency;
pub mod limits;
pub mod link;
pub mod memcached_settings;
pub mod misses;
pub mod names;
pub mod nodes;
pub mod operations;
pub mod page;
pub mod patch;
pub mod people;
pub mod problem;
pub mod rebalance;
pub mod relay;
pub mod restarts;
pub mod route_list;
pub mod routing;
pub mod routing_clients;
pub mod shared_map;
pub mod sharing;
pub mod slabs;
pub mod stats;
pub mod system;
pub mod tenants;
pub mod trace;
pub mod usage;

/// Bytes in the "MB" of quotas and memory limits, as memcached counts them.
pub const MB: u64 = 1024 * 1024;

/// Declares an enum without data that is stored and sent as one of a fixed set of words.
///
/// A word is a `tt`, since utoipa passes over a `rename` whose value is a `literal` fragment.
macro_rules! word_enum {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:tt,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
        #[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $word)] $variant,)+
        }

        impl $name {
            pub const ALL: &'static [Self] = &[$(Self::$variant),+];

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(word: &str) -> Result<Self, String> {
                match word {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(format!("Use one of: {}.", [$($word),+].join(", "))),
                }
            }
        }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(word: String) -> Result<Self, String> {
                word.parse()
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.write_str(self.as_str())
            }
        }
    };
}
pub(crate) use word_enum;
