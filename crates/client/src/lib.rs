//! An application cache on a Memdeck bucket.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use memdeck_client::Cache;
//!
//! # async fn search(words: &str) -> std::io::Result<Vec<String>> { Ok(Vec::new()) }
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let cache = Cache::connect("memdeck://shop:SECRET@gateway-1,gateway-2").await?;
//!
//! let words = "sea stories";
//! let titles = cache.cached("search", words, Duration::from_secs(120), || search(words)).await?;
//! # Ok(()) }
//! ```
//!
//! | For | See |
//! | --- | --- |
//! | Gateways, TLS, compression and the local cache | [`Cache::connect`] |
//! | Typed values | [`Cache::get`], [`Cache::get_many`], [`Cache::put`], [`Cache::delete`] |
//! | Read-through | [`Cache::cached`], [`Cache::forget`] |
//! | Groups | [`Cache::region`], [`Cache::tag`] |
//! | Concurrent updates | [`Cache::get_versioned`], [`Cache::get_and_lock`] |
//! | Notifications | [`Cache::subscribe`] |
//! | No gateway between, with the feature `routing` | [`Cache::connect`] |
//! | Logins, with the feature `sessions` | `SessionStore` |

#![warn(missing_docs)]

mod cache;
mod connection;
mod counters;
mod dial;
mod envelope;
mod error;
mod events;
mod feed;
mod items;
mod keys;
mod lease;
mod local;
mod locks;
mod pool;
mod read_through;
#[cfg(feature = "routing")]
mod routing;
#[cfg(feature = "sessions")]
mod sessions;
mod settings;
mod shared;
mod subscription;
mod values;
mod wire;

pub use cache::Cache;
pub use counters::Stats;
pub use envelope::Value;
pub use error::{Error, Result};
pub use events::{Event, Key};
pub use feed::MAX_STALENESS;
pub use locks::Lock;
#[cfg(feature = "sessions")]
pub use sessions::SessionStore;
pub use subscription::Subscription;
pub use values::Version;

/// The same cases in every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
