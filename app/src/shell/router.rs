//! The list of pages, and the loading of the one that a URL names.

use std::sync::LazyLock;

use serde_json::Value;

use crate::{
    features, json,
    live::PageUpdate,
    page::PageSpec,
    routes::{self, Route},
};
#[cfg(feature = "ssr")]
use crate::{
    live::{Caller, Loader, NavigationData, PageContent},
    prelude::*,
};

/// In the order of the menu.
pub(super) static PAGES: LazyLock<Vec<PageSpec>> = LazyLock::new(|| {
    let features = [
        features::overview::pages(),
        features::analytics::pages(),
        features::nodes::pages(),
        features::hosts::pages(),
        features::buckets::pages(),
        features::cluster::pages(),
        features::capacity::pages(),
        features::operations::pages(),
        features::events::pages(),
        features::alerts::pages(),
        features::applications::pages(),
        features::tenants::pages(),
        features::gateways::pages(),
        features::system::pages(),
        features::access::pages(),
    ];
    features.into_iter().flatten().collect()
});

pub(super) fn page_at(route: &Route) -> Option<&'static PageSpec> {
    let section = route.section();
    PAGES
        .iter()
        .find(|page| page.section == section && page.has_subject != route.subject.is_empty())
}

/// Like [`Route::parse`], but a path that is no page's gives [`routes::MISSING`].
pub fn resolve(url: &str) -> Route {
    Some(Route::parse(url)).filter(|route| page_at(route).is_some()).unwrap_or(routes::MISSING)
}

/// The path of every page, with `*` for its subject.
pub fn patterns() -> Vec<String> {
    PAGES
        .iter()
        .map(|page| page.section.clone().about("*".repeat(page.has_subject.into())).href())
        .collect()
}

/// `route` as its feed asks for it.
pub(super) fn feed_route(route: &Route) -> Route {
    page_at(route).map_or(routes::MISSING, |page| page.feed_route(route))
}

/// Reads the JSON of an update.
pub(super) fn read_update(value: &Value) -> Option<PageUpdate> {
    let mut update: PageUpdate = json::read(value)?;
    if let Ok(content) = &mut update.data {
        content.page = (page_at(&content.route)?.read)(&value["data"]["Ok"]["page"])?;
    }
    Some(update)
}

/// Loads `route`. `since` is the Unix time of the page's last update, whose history is left out.
/// `host` is the name by which the browser has reached the console.
#[cfg(feature = "ssr")]
pub async fn load(
    caller: &Caller,
    route: &Route,
    since: Option<i64>,
    host: &str,
) -> Result<PageUpdate, Problem> {
    let Caller { control, actor, .. } = caller;
    let user = actor.identity();
    let (clusters, alerts) = match user.role.may(Permission::View) {
        true => {
            (control.clusters.list(actor).await?, control.alerts.needing_attention(actor).await?)
        }
        false => (Vec::new(), 0),
    };
    let mut loader = Loader::new(caller, route, host, since, &clusters);
    let spec = page_at(route);
    let content = async {
        let spec = spec.ok_or_else(routes::not_found)?;
        let page = (spec.load)(&mut loader).await?;
        let (cluster, own_tenant) = (loader.chosen_cluster()?.cloned(), user.tenant.clone());
        Ok(PageContent {
            route: spec.feed_route(route),
            now: loader.now,
            cluster,
            own_tenant,
            page,
        })
    };
    let data: Result<PageContent, Problem> = content.await;
    let missing = data.as_ref().is_err_and(|problem| problem.kind == ProblemKind::NotFound);
    let title = spec
        .filter(|_| !missing)
        .map_or("Not found", |spec| loader.title.as_deref().unwrap_or(spec.title));
    let (title, clusters) =
        (format!("{title} · Memdeck"), clusters.iter().map(|it| it.name.clone()).collect());
    Ok(PageUpdate { shell: Some(NavigationData { title, user, clusters, alerts }), data })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_leads_off_the_console() {
        for url in [
            "//example.com",
            "https://example.com/",
            "/\\example.com",
            "/buckets/..",
            "/logout",
            "/nodes/1/2",
        ] {
            assert_eq!(resolve(url).href(), "/missing", "{url}");
        }
        assert_eq!(resolve("/?cluster=a%0D%0Ab").href(), "/?cluster=ab");
    }

    #[test]
    fn sorting_a_table_or_picking_a_metric_keeps_the_feed() {
        let feed = |url| feed_route(&resolve(url)).href();
        assert_eq!(feed("/nodes?sort=name&q=a&cluster=eu"), "/nodes?cluster=eu");
        assert_eq!(feed("/buckets?sort=name&metric=hits"), "/buckets?sort=name");
        // The server writes the snippet.
        assert_eq!(feed("/buckets/shop?via=login"), "/buckets/shop?via=login");
        assert_eq!(feed("/analytics?metric=hits&explain=1"), "/analytics");
        assert_eq!(
            feed("/analytics?metric=hits&split=nodes"),
            "/analytics?metric=hits&split=nodes"
        );
    }
}
