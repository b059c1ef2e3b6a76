//! The events that a page shows.

#[cfg(feature = "ssr")]
use chrono::DateTime;
#[cfg(feature = "ssr")]
use memdeck_control::Actor;

use crate::features::prelude::*;

#[derive(Serialize, Deserialize)]
pub struct EventsData {
    pub events: Vec<AuditEvent>,
    /// The cursor of those before these.
    pub older: Option<String>,
}

impl PageData for EventsData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        const EVENTS_ON_A_PAGE: u32 = 50;
        let Loader { control, actor, route, .. } = *loader;
        let request = loader.at_cursor(EVENTS_ON_A_PAGE);
        let page = control.events.list(actor, &event_filter(actor, route), &request).await?;
        Ok(Self { events: page.items, older: page.next })
    }
}

/// The events that the Events page shows at `route`, and exports.
#[cfg(feature = "ssr")]
pub fn event_filter(actor: &Actor, route: &Route) -> EventFilter {
    let param = |name: &str| route.get(name).map(str::to_owned);
    let time = |name: &str| DateTime::from_timestamp(route.time(name)?, 0);
    let cluster = route.get("cluster").unwrap_or(DEFAULT_NAME);
    let in_one = actor.role().may(View) && route.view() != "all";
    EventFilter {
        cluster: in_one.then(|| cluster.to_owned()),
        kind: param("kind"),
        subject: param("subject"),
        bucket: param("bucket"),
        search: param("search"),
        since: time("since"),
        until: time("until"),
    }
}
