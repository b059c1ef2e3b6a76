//! The three ways to cache that the shop compares, behind one read-through call.

use std::{any::Any, sync::Arc, time::Duration};

use memdeck_client::{Cache, Stats, Value};

const TTL: Duration = Duration::from_secs(120);
const IN_PROCESS_ENTRIES: u64 = 100_000;

type InProcess = moka::sync::Cache<(&'static str, String), Arc<dyn Any + Send + Sync>>;

pub enum Caching {
    None,
    /// As fast as a cache can be, but no other front end hears of an invalidation.
    InProcess(InProcess),
    /// With `?local=…` in its URL, it keeps values in this process too.
    Memdeck(Cache),
}

impl Caching {
    pub fn in_process() -> Self {
        let values =
            InProcess::builder().max_capacity(IN_PROCESS_ENTRIES).time_to_live(TTL).build();
        Self::InProcess(values)
    }

    /// A cache whose values [`Self::forget_tenant`] invalidates together.
    pub fn for_tenant(&self, tenant: i32) -> Self {
        match self {
            Self::None => Self::None,
            Self::InProcess(_) => Self::in_process(),
            Self::Memdeck(cache) => Self::Memdeck(cache.tag(&tag(tenant))),
        }
    }

    pub async fn cached<T: Value, F: Future<Output = sqlx::Result<T>>>(
        &self,
        name: &'static str,
        tenant: i32,
        input: &str,
        load: impl FnOnce() -> F,
    ) -> sqlx::Result<T> {
        match self {
            Self::None => load().await,
            Self::Memdeck(cache) => cache.cached(name, (tenant, input), TTL, load).await,
            Self::InProcess(values) => {
                let key: (&str, String) = (name, input.to_owned());
                if let Some(value) = values.get(&key).and_then(|any| any.downcast_ref().cloned()) {
                    return Ok(value);
                }
                let value: T = load().await?;
                values.insert(key, Arc::new(value.clone()));
                Ok(value)
            }
        }
    }

    pub async fn forget(
        &self,
        name: &'static str,
        tenant: i32,
        input: &str,
    ) -> memdeck_client::Result<()> {
        match self {
            Self::None => {}
            Self::InProcess(values) => values.invalidate(&(name, input.to_owned())),
            Self::Memdeck(cache) => cache.forget(name, (tenant, input)).await?,
        }
        Ok(())
    }

    pub async fn forget_tenant(&self, tenant: i32) -> memdeck_client::Result<()> {
        match self {
            Self::None => {}
            Self::InProcess(values) => values.invalidate_all(),
            Self::Memdeck(cache) => cache.invalidate_tag(&tag(tenant)).await?,
        }
        Ok(())
    }

    pub fn stats(&self) -> Stats {
        match self {
            Self::Memdeck(cache) => cache.stats(),
            Self::None | Self::InProcess(_) => Stats::default(),
        }
    }
}

fn tag(tenant: i32) -> String {
    format!("tenant:{tenant}")
}

/// One tenant of the shop, with its part of the cache.
pub struct Storefront {
    pub id: i32,
    pub name: String,
    pub caching: Caching,
}
