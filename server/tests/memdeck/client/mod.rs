//! `memdeck-client` and the change feed, against real gateways.

mod feed;
mod fixture;
mod gateways;
mod groups;
mod local;
mod read_through;
mod routing;
mod routing_tokens;
mod sessions;
mod shop;
mod updates;
mod values;
mod wire;

use std::{convert::Infallible, time::Duration};

use memdeck_client::Cache;

use self::{
    fixture::{Fixture, await_local, events_before, key},
    wire::{Fault, Wire},
};

const HOUR: Duration = Duration::from_secs(3600);

/// Reads through `cache`, with a loader that gives `loaded`.
async fn read(cache: &Cache, name: &'static str, loaded: u32) -> u32 {
    let Ok(value) = cache.cached(name, 1, HOUR, || async { Ok::<_, Infallible>(loaded) }).await;
    value
}
