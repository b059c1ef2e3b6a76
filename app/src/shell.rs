//! What surrounds every page: navigation, the cluster switcher, the feed's state and notices.

use leptos::prelude::*;
use memdeck_model::people::Permission::{self, Administer, Manage, View, ViewBuckets};

use crate::{
    browser,
    console::Console,
    jump,
    live::{
        Opening, feed,
        stage::{Contact, Stage},
    },
    pages,
    place::{Page, url},
    ui::{Button, Choice, Icon, Tone, brand, callout, dialog_host, select},
};

/// An entry of the navigation.
pub struct Section {
    pub page: Page,
    icon: Icon,
    pub label: &'static str,
    pub needs: Permission,
    /// The heading of the group that it begins.
    caption: Option<&'static str>,
}

const fn section(
    page: Page,
    icon: Icon,
    label: &'static str,
    needs: Permission,
    caption: Option<&'static str>,
) -> Section {
    Section { page, icon, label, needs, caption }
}

pub static SECTIONS: [Section; 14] = [
    section(Page::Overview, Icon::Overview, "Overview", View, None),
    section(Page::Analytics, Icon::Chart, "Analytics", View, None),
    section(Page::Nodes, Icon::Node, "Nodes", View, None),
    section(Page::Buckets, Icon::Bucket, "Buckets", ViewBuckets, None),
    section(Page::Cluster(String::new()), Icon::Cluster, "Cluster", View, None),
    section(Page::Operations, Icon::Move, "Operations", View, None),
    section(Page::Events, Icon::Events, "Events", ViewBuckets, None),
    section(Page::Alerts, Icon::Bell, "Alerts", View, Some("All clusters")),
    section(Page::Applications, Icon::Application, "Applications", ViewBuckets, None),
    section(Page::Tenants, Icon::Tenant, "Tenants", ViewBuckets, None),
    section(Page::Gateways, Icon::Gateway, "Gateways", View, None),
    section(Page::System, Icon::System, "System", View, None),
    section(Page::Users, Icon::User, "Users", Administer, Some("Access")),
    section(Page::Tokens, Icon::Key, "API tokens", Administer, None),
];

pub fn shell(opening: Opening) -> AnyView {
    let console = Console::provide(opening.site, opening.user);
    let stage = Stage::new(&opening.place, opening.frame);
    feed::follow(console, stage);
    let contact = Memo::new(move |_| stage.contact.get());
    let stale = move || matches!(contact.get(), Contact::Dropped | Contact::Failing(_));
    view! {
        <a class="skip button" href="#page" rel="external">"Skip to the page"</a>
        <div class="shell">
            {sidebar(console, stage, contact)}
            <main id="page" tabindex="-1" class:stale=stale>
                <For
                    each=move || [stage.scene.get()]
                    key=|scene| scene.serial
                    children=|scene| untrack(|| pages::page(&scene))
                />
            </main>
        </div>
        {notices(console, stage, contact)}
        {dialog_host(console)}
    }
    .into_any()
}

fn sidebar(console: Console, stage: Stage, contact: Memo<Contact>) -> AnyView {
    let cluster = Memo::new(move |_| stage.scene.read().cluster.clone());
    let section = Memo::new(move |_| stage.scene.read().page.section());
    let user = console.user.get_value();
    let own_tenant = user.tenant.is_some();
    let link = move |entry: &'static Section| {
        let Section { page, icon, label, .. } = entry;
        let place = Memo::new(move |_| page.clone().within(&cluster.read()));
        let current = move || (place.read().page == section.get()).then_some("page");
        let label = if own_tenant && *page == Page::Tenants { "Tenant" } else { label };
        let caption = entry.caption.filter(|_| !own_tenant);
        let alerts = (*page == Page::Alerts).then(|| firing(stage));
        view! {
            {caption.map(|words| view! { <span class="caption">{words}</span> })}
            <a href=move || place.read().href() aria-current=current>{icon.view()} {label} {alerts}</a>
        }
    };
    let links = SECTIONS.iter().filter(|section| console.may(section.needs)).map(link);
    let clusters = Signal::derive(move || {
        let mut names = stage.clusters.get();
        if names.is_empty() {
            names.push(cluster.get());
        }
        names.iter().map(|name| Choice::new(name, name)).collect()
    });
    let switch = Callback::new(move |name: String| {
        let page = Some(section.get_untracked()).filter(|page| *page != Page::Missing);
        console.go(&page.unwrap_or_default().within(&name));
    });
    let state = move || match contact.get() {
        Contact::Connecting => ("connecting", "Connecting"),
        Contact::Live => ("live", "Live"),
        Contact::Dropped | Contact::Failing(_) => ("paused", "Not live"),
    };
    let demo = console.site.read_value().demo.is_some();
    let scope = match user.tenant {
        Some(tenant) => view! { <p class="scope"><small>"Tenant"</small>{tenant}</p> }.into_any(),
        None => select("Cluster", clusters, cluster.into(), switch),
    };
    let account = move || Page::Account.within(&cluster.read()).href();
    // Only a narrow screen has a menu to open.
    let open = RwSignal::new(false);
    Effect::new(move || {
        console.place.track();
        open.set(false);
    });
    view! {
        <aside class="sidebar" class:open=open>
            <div class="masthead">
                <a href=console.home().href()>{brand()}</a>
                {demo.then(|| view! { <span class="tag">"Demo"</span> })}
            </div>
            <button
                type="button"
                class="button menu"
                aria-expanded=move || if open.get() { "true" } else { "false" }
                disabled=move || !console.hydrated.get()
                on:click=move |_| open.update(|open| *open = !*open)
            >
                {Icon::Menu.view()} "Menu" {firing(stage)}
            </button>
            <div class="switcher">
                {scope}
                {Button::icon(Icon::Plus, "Create cluster").opens(Manage, pages::cluster::create)}
            </div>
            {jump::button(console)}
            <nav aria-label="Console">{links.collect_view()}</nav>
            <div class="account">
                <div>
                    <a class="user" href=account title="Your account">{user.name}</a>
                    <span class="contact" data-contact=move || state().0>{move || state().1}</span>
                </div>
                {Button::icon(Icon::Theme, "Switch between light and dark").does(browser::toggle_theme)}
                <form method="post" action=url("/logout")>
                    <button class="button quiet icon-only" title="Log out">
                        {Icon::Leave.view()}
                        <span>"Log out"</span>
                    </button>
                </form>
            </div>
        </aside>
    }
    .into_any()
}

fn firing(stage: Stage) -> AnyView {
    let count = Memo::new(move |_| stage.alerts.get());
    view! { <b class="count" hidden=move || count.get() == 0>{count}<span>" firing"</span></b> }
        .into_any()
}

/// They float over the page, so that nothing moves when one comes or goes.
fn notices(console: Console, stage: Stage, contact: Memo<Contact>) -> AnyView {
    let trouble = move || {
        let message = match contact.get() {
            Contact::Dropped => {
                "The live feed has dropped, so these figures are old. Reconnecting…".to_owned()
            }
            Contact::Failing(problem) if stage.scene.read().has_data() => {
                format!("{} These figures are old.", problem.message)
            }
            _ => return None,
        };
        Some(callout(Tone::Warning, message.into_any(), None))
    };
    let notice = move || {
        let notice = console.notice.get()?;
        let dismiss = Button::icon(Icon::Close, "Dismiss").does(move || console.notice.set(None));
        Some(callout(notice.tone, notice.text.into_any(), Some(dismiss)))
    };
    view! { <div class="notices" role="status" aria-label="Notices">{trouble} {notice}</div> }
        .into_any()
}
