//! What a feature tells the shell about each of its pages.

use std::sync::Arc;

#[cfg(feature = "ssr")]
use futures::future::BoxFuture;
use serde_json::Value;

#[cfg(feature = "ssr")]
use crate::live::Loader;
use crate::live::{AnyPageData, Live, PageContent, PageData};
use crate::{browser::IN_BROWSER, json, prelude::*, widgets::Icon};

type SharedPageData = Arc<dyn AnyPageData>;
#[cfg(feature = "ssr")]
type LoadPage = for<'a> fn(&'a mut Loader<'_>) -> BoxFuture<'a, Result<SharedPageData, Problem>>;

/// A page: its route, how its data is loaded and how it is drawn.
pub struct PageSpec {
    pub section: Route,
    /// Whether its path goes on with a name or an id.
    pub has_subject: bool,
    pub title: &'static str,
    pub menu: Option<MenuEntry>,
    /// The tab whose table the server sorts, filters and pages.
    served_tab: Option<&'static str>,
    pub view: Box<dyn Fn(RwSignal<PageContent>) -> AnyView + Send + Sync>,
    pub read: fn(&Value) -> Option<SharedPageData>,
    #[cfg(feature = "ssr")]
    pub load: LoadPage,
}

#[derive(Clone, Copy)]
pub struct MenuEntry {
    pub icon: Icon,
    pub needs: Permission,
    /// The heading of the group that it begins.
    pub caption: Option<&'static str>,
}

impl PageSpec {
    pub fn new<T: PageData>(
        section: Route,
        title: &'static str,
        view: fn(Live<T>) -> AnyView,
    ) -> Self {
        Self {
            section,
            has_subject: false,
            title,
            menu: None,
            served_tab: None,
            view: Box::new(move |content| view(Live::new(content))),
            read: |value| if IN_BROWSER { Some(Arc::new(json::read::<T>(value)?)) } else { None },
            #[cfg(feature = "ssr")]
            load: |loader| Box::pin(async { Ok(Arc::new(T::load(loader).await?) as _) }),
        }
    }

    pub fn with_subject(self) -> Self {
        Self { has_subject: true, ..self }
    }

    /// Lists it in the menu, for users who have the permission that it `needs`.
    pub fn in_menu(self, icon: Icon, needs: Permission) -> Self {
        Self { menu: Some(MenuEntry { icon, needs, caption: None }), ..self }
    }

    /// Begins a group of the menu.
    pub fn under(self, caption: &'static str) -> Self {
        Self { menu: self.menu.map(|entry| MenuEntry { caption: Some(caption), ..entry }), ..self }
    }

    /// The server sorts, filters and pages the table of this tab. The first is the empty text.
    pub fn served_table(self, tab: &'static str) -> Self {
        Self { served_tab: Some(tab), ..self }
    }

    /// Drops the parameters that only arrange what the page has, so that changing one keeps the feed.
    pub fn feed_route(&self, route: &Route) -> Route {
        let served = self.served_tab.is_some_and(|tab| tab.is_empty() || tab == route.view());
        (route.clone().without(&["as", "explain", "key", "quota", "tz"]))
            .without(if served { &[] } else { &["page", "q", "sort"] })
            .without(if route.by_node() { &[] } else { &["metric"] })
    }
}
