//! What surrounds every page: navigation, the cluster switcher, the feed's state and notices.

use leptos_router::hooks::use_location;

use super::page_state::{FeedStatus, PageState, ShownPage};
use super::router::{self, PAGES};
use super::{feed, search};
use crate::browser::{self, IN_BROWSER};
use crate::page::{MenuEntry, PageSpec};
use crate::{features, live::InitialState, prelude::*, routes::prefix, widgets::*};

pub fn shell(initial: InitialState) -> AnyView {
    let location = use_location();
    let route = memo(move || {
        let path = location.pathname.get();
        // The server has taken the prefix off already.
        let path = path.strip_prefix(prefix()).filter(|_| IN_BROWSER).unwrap_or(&path);
        router::resolve(&format!("{path}?{}", location.search.get()))
    });
    let app = AppContext::provide(initial.installation, initial.user, route);
    let state = PageState::new(&initial.route, initial.update);
    if IN_BROWSER {
        feed::follow(app, state);
    }
    let status = memo(move || state.status.get());
    let serial = memo(move || state.shown.read().serial.to_string());
    let stale = move || matches!(status.get(), FeedStatus::Dropped | FeedStatus::Failing(_));
    any_view! {
        <a class="skip button" href="#page" rel="external">"Skip to the page"</a>
        <div class="shell">
            {sidebar(app, state, status)}
            <main id="page" tabindex="-1" class:stale=stale>
                {keyed(serial, Box::new(move |_| page(state.shown.get())))}
            </main>
        </div>
        {notices(app, state, status)}
        {dialog_host(app)}
    }
}

fn page(shown: ShownPage) -> AnyView {
    match (shown.content, router::page_at(&shown.page)) {
        (Ok(content), Some(page)) => (page.view)(content.into()),
        (content, _) => failed(&content.err().unwrap_or_else(routes::not_found)),
    }
}

fn failed(problem: &Problem) -> AnyView {
    let home = AppContext::current().home();
    let label = if home == routes::OVERVIEW { "Go to the overview" } else { "Go to your buckets" };
    let home = link_button(label, &home);
    let wait = muted("This page comes back by itself.");
    let (icon, title, action) = match problem.kind {
        ProblemKind::NotFound => (Icon::INFO, "Not found", home),
        ProblemKind::Forbidden => (Icon::KEY, "Not for your role", home),
        ProblemKind::Unavailable => (Icon::WARNING, "The console is waiting for Postgres", wait),
        _ => (Icon::ERROR, "This page cannot be shown", home),
    };
    untitled_card(empty_state(icon, title, &problem.message, Some(action)))
}

fn sidebar(app: AppContext, state: PageState, status: Memo<FeedStatus>) -> AnyView {
    let cluster = memo(move || state.shown.read().cluster.clone());
    let section = memo(move || state.shown.read().page.section());
    let user = app.user.get_value();
    let own_tenant = user.tenant.is_some();
    let link = move |page: &'static PageSpec| {
        let MenuEntry { icon, caption, .. } = page.menu.filter(|entry| app.may(entry.needs))?;
        let route = memo(move || page.section.clone().within(&cluster.read()));
        let current = move || (page.section == section.get()).then_some("page");
        let label =
            if own_tenant && page.section == routes::TENANTS { "Tenant" } else { page.title };
        let caption = caption.filter(|_| !own_tenant);
        let alerts = (page.section == routes::ALERTS).then(|| firing(state));
        Some(view! {
            {caption.map(|words| view! { <span class="caption">{words}</span> })}
            <a href=move || route.read().href() aria-current=current>{icon.view()} {label} {alerts}</a>
        })
    };
    let links = PAGES.iter().filter_map(link);
    let clusters = memo(move || match state.clusters.get() {
        none if none.is_empty() => Choice::names(&[cluster.get()]),
        names => Choice::names(&names),
    });
    let switch = Callback::new(move |name: String| {
        let page = Some(section.get_untracked()).filter(|page| *page != routes::MISSING);
        app.go(&page.unwrap_or_default().within(&name));
    });
    let label = move || match status.get() {
        FeedStatus::Connecting => ("connecting", "Connecting"),
        FeedStatus::Live => ("live", "Live"),
        FeedStatus::Dropped | FeedStatus::Failing(_) => ("paused", "Not live"),
    };
    let demo = app.installation.read_value().demo.is_some();
    let scope = match user.tenant {
        Some(tenant) => any_view! { <p class="scope"><small>"Tenant"</small>{tenant}</p> },
        None => select("Cluster", clusters, cluster.into(), switch),
    };
    let account = move || routes::ACCOUNT.within(&cluster.read()).href();
    // Only a narrow screen has a menu to open.
    let open = RwSignal::new(false);
    Effect::new(move || {
        app.route.track();
        open.set(false);
    });
    any_view! {
        <aside class="sidebar" class:open=open>
            <div class="masthead">
                <a href=app.home().href()>{brand()}</a>
                {demo.then(|| view! { <span class="tag">"Demo"</span> })}
            </div>
            <button
                type="button"
                class="button menu"
                aria-expanded=move || if open.get() { "true" } else { "false" }
                disabled=move || !app.hydrated.get()
                on:click=move |_| open.update(|open| *open = !*open)
            >
                {Icon::MENU.view()} "Menu" {firing(state)}
            </button>
            <div class="switcher">
                {scope}
                {Button::icon(Icon::PLUS, "Create cluster").opens(Manage, features::cluster::create)}
            </div>
            {search::button(app)}
            <nav aria-label="Console">{links.collect_view()}</nav>
            <div class="account">
                <div>
                    <a class="user" href=account title="Your account">{user.name}</a>
                    <span class="contact" data-contact=move || label().0>{dynamic(move || label().1)}</span>
                </div>
                {Button::icon(Icon::THEME, "Switch between light and dark").does(browser::toggle_theme)}
                <form method="post" action=url("/logout")>
                    <button class="button quiet icon-only" title="Log out">
                        {Icon::LEAVE.view()}
                        <span>"Log out"</span>
                    </button>
                </form>
            </div>
        </aside>
    }
}

fn firing(state: PageState) -> AnyView {
    let count = memo(move || state.alerts.get());
    any_view! { <b class="count" hidden=move || count.get() == 0>{count}<span>" firing"</span></b> }
}

/// They float over the page, so that nothing moves when one comes or goes.
fn notices(app: AppContext, state: PageState, status: Memo<FeedStatus>) -> AnyView {
    let trouble = move || {
        let message = match status.get() {
            FeedStatus::Dropped => {
                "The live feed has dropped, so these figures are old. Reconnecting…".to_owned()
            }
            FeedStatus::Failing(problem) if state.shown.read().content.is_ok() => {
                format!("{} These figures are old.", problem.message)
            }
            _ => return None,
        };
        Some(callout(Tone::Warning, message.into_any(), None))
    };
    let notice = move || {
        let notice = app.notice.get()?;
        let dismiss = Button::icon(Icon::CLOSE, "Dismiss").does(move || app.notice.set(None));
        Some(callout(notice.tone, notice.text.into_any(), Some(dismiss)))
    };
    any_view! {
        <div class="notices" role="status" aria-label="Notices">{dynamic(trouble)} {dynamic(notice)}</div>
    }
}
