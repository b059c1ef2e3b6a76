//! A page's data, and the handle through which its views follow it.

use std::{any::Any, ops::Deref, sync::Arc};

use serde::de::DeserializeOwned;
#[cfg(feature = "ssr")]
use serde_json::value::RawValue;

#[cfg(feature = "ssr")]
use super::loader::Loader;
use crate::prelude::*;

/// All that one page shows at one moment.
pub trait PageData: Serialize + DeserializeOwned + Any + Send + Sync {
    #[cfg(feature = "ssr")]
    fn load(loader: &mut Loader<'_>) -> impl Future<Output = Result<Self, Problem>> + Send;

    /// An update has only the last seconds of a history. A page with charts takes the rest here.
    fn complete_from(&mut self, _earlier: &Self) {}
}

/// Some page's data, for the shell, which handles all pages alike.
pub trait AnyPageData: Any + Send + Sync {
    fn complete_from_any(&mut self, earlier: &dyn Any);

    #[cfg(feature = "ssr")]
    fn to_json(&self) -> serde_json::Result<Box<RawValue>>;
}

impl<T: PageData> AnyPageData for T {
    fn complete_from_any(&mut self, earlier: &dyn Any) {
        if let Some(earlier) = earlier.downcast_ref() {
            self.complete_from(earlier);
        }
    }

    #[cfg(feature = "ssr")]
    fn to_json(&self) -> serde_json::Result<Box<RawValue>> {
        serde_json::value::to_raw_value(self)
    }
}

#[cfg(feature = "ssr")]
impl Serialize for dyn AnyPageData {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.to_json().map_err(serde::ser::Error::custom)?.serialize(out)
    }
}

/// The data of a page that loads nothing.
impl PageData for () {
    #[cfg(feature = "ssr")]
    async fn load(_: &mut Loader<'_>) -> Result<Self, Problem> {
        Ok(())
    }
}

/// A page's data, with what every page is told.
#[derive(Clone, Deserialize)]
#[cfg_attr(feature = "ssr", derive(Serialize))]
pub struct PageContent {
    /// What this was loaded for.
    pub route: Route,
    /// The server's clock, in Unix seconds.
    pub now: i64,
    /// The cluster chosen in the switcher, or that of the page's node, bucket or operation.
    /// A tenant's people see none.
    pub cluster: Option<Cluster>,
    /// The one tenant that the user sees.
    pub own_tenant: Option<String>,
    /// Read in a second step, as only the route tells its type.
    #[serde(skip_deserializing, default = "no_data")]
    pub page: Arc<dyn AnyPageData>,
}

fn no_data() -> Arc<dyn AnyPageData> {
    Arc::new(())
}

impl PageContent {
    pub fn cluster_name(&self) -> &str {
        self.cluster.as_ref().map_or(DEFAULT_NAME, |cluster| &cluster.name)
    }

    /// Moves on to `next`, keeping the history that it left out.
    pub(crate) fn advance(&mut self, mut next: Self) {
        if let Some(page) = Arc::get_mut(&mut next.page) {
            page.complete_from_any(&*self.page);
        }
        *self = next;
    }
}

/// A `T` from a page's data, which it dereferences to, beside the fields of [`PageContent`].
pub struct Loaded<'a, T: ?Sized> {
    pub route: &'a Route,
    pub now: i64,
    pub cluster: &'a Option<Cluster>,
    pub cluster_name: &'a str,
    pub own_tenant: &'a Option<String>,
    data: &'a T,
}

impl<T: ?Sized> Deref for Loaded<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.data
    }
}

type PickFn<T> = Arc<dyn Fn(&dyn Any) -> &T + Send + Sync>;

/// A page's data or a piece of it, which the feed replaces each second.
pub struct Live<T: ?Sized + 'static> {
    content: RwSignal<PageContent>,
    pick: StoredValue<PickFn<T>>,
}

impl<T: ?Sized> Clone for Live<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: ?Sized> Copy for Live<T> {}

impl<T: PageData> Live<T> {
    /// `content` must only ever hold a `T`.
    pub fn new(content: RwSignal<PageContent>) -> Self {
        let pick: PickFn<T> =
            Arc::new(|page| page.downcast_ref().expect("each page has a signal of its own"));
        Self { content, pick: StoredValue::new(pick) }
    }
}

impl<T: ?Sized> Live<T> {
    /// A piece of the data, for a view that several pages share.
    pub fn map<U: ?Sized>(self, piece: fn(&T) -> &U) -> Live<U> {
        let whole = self.pick.get_value();
        let pick: PickFn<U> = Arc::new(move |page| piece(whole(page)));
        Live { content: self.content, pick: StoredValue::new(pick) }
    }

    /// Something worked out from the data. What reads it is only redrawn when that changes.
    pub fn part<U: PartialEq + Reactive>(self, of: impl Fn(&Loaded<T>) -> U + Reactive) -> Memo<U> {
        memo(move || self.with(&of))
    }

    /// A sentence or a figure from the data.
    pub fn text(self, read: impl Fn(&Loaded<T>) -> String + Reactive) -> AnyView {
        self.part(read).into_any()
    }

    pub fn with<U>(self, read: impl FnOnce(&Loaded<T>) -> U) -> U {
        self.content.track();
        self.peek(read)
    }

    /// Reads the data as it is now, without following it.
    pub fn peek<U>(self, read: impl FnOnce(&Loaded<T>) -> U) -> U {
        read(&self.loaded(&self.content.read_untracked()))
    }

    fn loaded(self, content: &PageContent) -> Loaded<'_, T> {
        let PageContent { route, now, cluster, own_tenant, page } = content;
        let (cluster_name, data) = (content.cluster_name(), self.pick.get_value()(&**page));
        Loaded { route, now: *now, cluster, cluster_name, own_tenant, data }
    }

    /// What the data was loaded for.
    pub fn route(self) -> Memo<Route> {
        self.part(|data| data.route.clone())
    }

    /// The server's clock at the last update, without following it.
    pub fn now(self) -> i64 {
        self.content.read_untracked().now
    }

    /// The chosen cluster's name. Choosing another builds the page anew.
    pub fn cluster(self) -> String {
        self.content.read_untracked().cluster_name().to_owned()
    }
}
