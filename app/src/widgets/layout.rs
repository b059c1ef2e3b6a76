//! Surfaces and small displays: headers, cards, badges, meters and lists of facts.

use super::icon::Icon;
use crate::prelude::*;

/// What a colour says. Each tone has an icon too, so that it never speaks by colour alone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tone {
    Neutral,
    Good,
    Warning,
    Error,
}

impl From<Severity> for Tone {
    fn from(severity: Severity) -> Self {
        match severity {
            Severity::Info => Self::Neutral,
            Severity::Warning => Self::Warning,
            Severity::Error => Self::Error,
        }
    }
}

impl Tone {
    pub fn class(self) -> &'static str {
        match self {
            Self::Neutral => "neutral",
            Self::Good => "good",
            Self::Warning => "warning",
            Self::Error => "error",
        }
    }

    pub fn icon(self) -> AnyView {
        let icon = match self {
            Self::Neutral => Icon::INFO,
            Self::Good => Icon::GOOD,
            Self::Warning => Icon::WARNING,
            Self::Error => Icon::ERROR,
        };
        icon.view()
    }
}

/// Text that follows the signals it reads.
pub fn text(read: impl Fn() -> String + Send + Sync + 'static) -> AnyView {
    derived(read).into_any()
}

/// A page's title, a line about it, and its buttons.
pub fn page_header(title: AnyView, summary: AnyView, actions: Vec<AnyView>) -> AnyView {
    any_view! {
        <header class="page-header">
            <div>
                <h1>{title}</h1>
                <p class="muted">{summary}</p>
            </div>
            <div class="tools">{actions}</div>
        </header>
    }
}

pub fn card(title: &'static str, tools: Vec<AnyView>, body: AnyView) -> AnyView {
    any_view! {
        <section class="card" aria-label=title>
            <header>
                <h2>{title}</h2>
                <div class="tools">{tools}</div>
            </header>
            {body}
        </section>
    }
}

pub fn badge(tone: Tone, label: impl Into<String>) -> AnyView {
    any_view! { <span class=format!("badge {}", tone.class())>{tone.icon()} {label.into()}</span> }
}

/// A badge that follows the signals it reads.
pub fn live_badge(read: impl Fn() -> (Tone, &'static str) + Send + Sync + 'static) -> AnyView {
    let state = memo(read);
    dynamic(move || badge(state.get().0, state.get().1))
}

/// A sentence that stands out from the page, perhaps with a button.
pub fn callout(tone: Tone, message: AnyView, action: Option<AnyView>) -> AnyView {
    any_view! {
        <div class=format!("callout {}", tone.class())>{tone.icon()} <p>{message}</p> {action}</div>
    }
}

/// A callout for each sentence of a list that changes.
pub fn callouts(sentences: Memo<Vec<(Tone, String)>>) -> AnyView {
    let entry = |(tone, text): (Tone, String)| callout(tone, text.into_any(), None);
    dynamic(move || sentences.get().into_iter().map(entry).collect::<Vec<_>>())
}

/// What stands in for an empty list: what it is for, and the button that fills it.
pub fn empty_state(icon: Icon, title: &str, advice: &str, action: Option<AnyView>) -> AnyView {
    any_view! {
        <div class="empty">
            {icon.view()}
            <h2>{title.to_owned()}</h2>
            <p class="muted">{advice.to_owned()}</p>
            {action}
        </div>
    }
}

/// A bar filled to a share from 0 to 1. An unknown share draws no bar at all.
pub fn meter(share: impl Fn() -> Option<f64> + Send + Sync + 'static) -> AnyView {
    let share = memo(move || share().filter(|share| share.is_finite()));
    let width = move || format!("{:.1}%", share.get().unwrap_or(0.0).clamp(0.0, 1.0) * 100.0);
    any_view! {
        <svg class="meter" class:unknown=move || share.get().is_none() aria-hidden="true">
            <rect width=width height="100%" />
        </svg>
    }
}

/// A figure in words, over a bar for its share of the whole.
pub fn gauge(read: impl Fn() -> (String, Option<f64>) + Send + Sync + 'static) -> AnyView {
    let reading = memo(read);
    any_view! { <div class="gauge">{dynamic(move || reading.get().0)} {meter(move || reading.read().1)}</div> }
}

/// A card's link to the page that has the rest.
pub fn more_link(label: &'static str, route: &Route) -> AnyView {
    any_view! { <a class="more" href=route.href()>{label}</a> }
}

/// A button that leads out of the running page, such as to a download.
pub fn outer_link(label: &'static str, href: Signal<String>) -> AnyView {
    any_view! { <a class="button" rel="external" href=href>{label}</a> }
}

/// A remark at the foot of a card, on how its figures were measured.
pub fn footnote(words: AnyView) -> AnyView {
    any_view! { <p class="remark">{words}</p> }
}

/// Labelled values.
pub fn facts(facts: Vec<(&'static str, AnyView)>) -> AnyView {
    labelled("facts", facts)
}

/// A few large figures side by side.
pub fn figures(figures: Vec<(&'static str, AnyView)>) -> AnyView {
    labelled("figures", figures)
}

fn labelled(class: &'static str, facts: Vec<(&'static str, AnyView)>) -> AnyView {
    let rows = facts
        .into_iter()
        .map(|(label, value)| view! { <div><dt>{label}</dt><dd>{value}</dd></div> });
    any_view! { <dl class=class>{rows.collect_view()}</dl> }
}
