//! The search box, "Jump to": Ctrl-K, a few letters of a name, and Enter.

use leptos::{ev, task::spawn_local};
#[cfg(feature = "ssr")]
use memdeck_control::{Actor, Control, Ranking, SortKey};

#[cfg(feature = "ssr")]
use super::router::PAGES;
use crate::{action::actions, browser::IN_BROWSER, prelude::*, widgets::*};

/// A page, cluster, node, bucket, tenant or application whose name matches.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SearchResult {
    pub name: String,
    pub note: String,
    pub route: Route,
}

/// The button that opens the box. The keys work anywhere, except over another dialog.
pub fn button(app: AppContext) -> AnyView {
    let open = move || app.open(Dialog::new("Jump to").view(move || search_form(app)));
    browser_effect(move || {
        window_event_listener(ev::keydown, move |event| {
            let asked = (event.ctrl_key() || event.meta_key()) && event.key() == "k";
            if asked && app.dialog.read_untracked().is_none() {
                event.prevent_default();
                open();
            }
        });
    });
    any_view! {
        <button
            type="button"
            class="button jump-button"
            aria-keyshortcuts="Control+K"
            disabled=move || !app.hydrated.get()
            on:click=move |_| if IN_BROWSER { open() }
        >
            {Icon::SEARCH.view()}
            <span>"Jump to"</span>
            <kbd aria-hidden="true">"Ctrl K"</kbd>
        </button>
    }
}

fn search_form(app: AppContext) -> AnyView {
    let typed = RwSignal::new(String::new());
    // With the text that they answer, so that Enter never takes a match for an older one.
    let matches = RwSignal::new((None::<String>, Vec::<SearchResult>::new()));
    let (chosen, problem) = (RwSignal::new(0_usize), RwSignal::new(None::<String>));
    let entered = RwSignal::new(false);
    let go = move |index: usize| {
        if let Some(found) = matches.get_untracked().1.get(index) {
            app.close_dialog();
            app.go(&found.route);
        }
    };
    Effect::new(move || {
        let text = typed.get();
        spawn_local(async move {
            let answer = search(text.clone()).await;
            if typed.try_get_untracked().as_ref() != Some(&text) {
                return;
            }
            problem.set(answer.as_ref().err().map(|problem| problem.message.clone()));
            matches.set((Some(text), answer.unwrap_or_default()));
            chosen.set(0);
            if entered.get_untracked() {
                go(0);
            }
        });
    });
    let press = move |event: ev::KeyboardEvent| {
        let (answered, found) = matches.get_untracked();
        let (at, count) = (chosen.get_untracked(), found.len().max(1));
        match event.key().as_str() {
            "ArrowDown" => chosen.set((at + 1) % count),
            "ArrowUp" => chosen.set((at + count - 1) % count),
            "Enter" if answered == Some(typed.get_untracked()) => go(at),
            "Enter" => entered.set(true),
            _ => return,
        }
        event.prevent_default();
    };
    let options = move || {
        let options = matches.get().1.into_iter().enumerate().map(|(index, found)| {
            view! {
                <li
                    id=format!("match-{index}")
                    role="option"
                    aria-selected=move || if chosen.get() == index { "true" } else { "false" }
                    on:click=move |_| go(index)
                >
                    <span>{found.name}</span>
                    <small>{found.note}</small>
                </li>
            }
        });
        options.collect_view()
    };
    let none = move || matches.read().1.is_empty();
    any_view! {
        <div class="jump">
            <input
                role="combobox"
                aria-label="Name"
                aria-controls="matches"
                aria-expanded=move || if none() { "false" } else { "true" }
                aria-activedescendant=move || (!none()).then(|| format!("match-{}", chosen.get()))
                placeholder="A node, host, bucket, tenant or page"
                maxlength="200"
                autocomplete="off"
                spellcheck="false"
                on:keydown=press
                on:input=move |event| {
                    entered.set(false);
                    typed.set(event_target_value(&event));
                }
            />
            <ul id="matches" role="listbox" aria-label="Matches" hidden=none>{dynamic(options)}</ul>
            <p class="nothing" role="status" hidden=move || !none() || matches.read().0.is_none()>
                {dynamic(move || problem.get().unwrap_or_else(|| "Nothing has such a name.".to_owned()))}
            </p>
        </div>
    }
}

actions! {
    Caller { control, actor, .. } =>

    "find-places" fn search(text: String) -> Vec<SearchResult> {
        find(&control, &actor, &text).await
    }
}

/// Whole names first, then those that begin with `text`, then those that hold it.
#[cfg(feature = "ssr")]
async fn find(control: &Control, actor: &Actor, text: &str) -> Result<Vec<SearchResult>, Problem> {
    const MOST_MATCHES: usize = 10;
    /// How many buckets are ranked. A search also finds those whose tenant or application matches.
    const RANKED: usize = 50;

    let wanted = text.trim().replace(char::is_control, "").to_lowercase();
    let mut found: Vec<SearchResult> = Vec::new();
    let mut offer = |name: &str, note: String, route: Route| {
        found.push(SearchResult { name: name.to_owned(), note, route });
    };
    for page in PAGES.iter().filter(|page| page.menu.is_some_and(|it| actor.role().may(it.needs))) {
        offer(page.title, "Page".to_owned(), page.section.clone().within(DEFAULT_NAME));
    }
    if !wanted.is_empty() {
        let filter = BucketFilter { search: Some(wanted.clone()), ..BucketFilter::default() };
        let order = SortKey::Name;
        let first = |page_size| Ranking { order, descending: false, page: 1, page_size };
        let (mut buckets, all) = control.buckets.ranked(actor, &filter, first(RANKED)).await?;
        if all > buckets.len() && buckets.iter().all(|bucket| bucket.name != text.trim()) {
            buckets.extend(control.buckets.get(actor, text.trim()).await.ok());
        }
        for Bucket { name, tenant, .. } in buckets {
            offer(&name, format!("Bucket of {tenant}"), routes::bucket(name.clone()));
        }
        for name in control.tenants.names(actor).await? {
            offer(&name, "Tenant".to_owned(), routes::TENANTS.about(name.clone()));
        }
        let applications = control.applications.ranked(actor, filter.search, first(MOST_MATCHES));
        for Application { name, .. } in applications.await?.0 {
            offer(&name, "Application".to_owned(), routes::APPLICATIONS.about(name.clone()));
        }
    }
    if !wanted.is_empty() && actor.role().may(Permission::View) {
        for Host { id, name, .. } in control.hosts.list(actor).await? {
            offer(&name, "Host".to_owned(), routes::host(id));
        }
        for cluster in control.clusters.names(actor).await? {
            offer(&cluster, "Cluster".to_owned(), routes::cluster(cluster.clone()));
            for node in control.nodes.list(actor, &cluster).await? {
                offer(&node.name, format!("Node at {}", node.address), routes::node(node.id));
            }
        }
    }
    let rank = |found: &SearchResult| match found.name.to_lowercase() {
        name if name == wanted => Some(0),
        name if name.starts_with(&wanted) => Some(1),
        name if name.contains(&wanted) => Some(2),
        _ if found.route.section() != routes::NODES => None,
        _ => found.note.trim_start_matches("Node at ").contains(&wanted).then_some(3),
    };
    found.retain(|found| rank(found).is_some());
    found.sort_by_cached_key(rank);
    found.truncate(MOST_MATCHES);
    Ok(found)
}
