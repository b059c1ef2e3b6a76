//! Surfaces and small displays: headers, cards, badges, meters and lists of facts.
//!
//! One that takes a closure has its markup in a second function, which is compiled only once.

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
        match self {
            Self::Neutral => Icon::INFO.view(),
            Self::Good => Icon::GOOD.view(),
            Self::Warning => Icon::WARNING.view(),
            Self::Error => Icon::ERROR.view(),
        }
    }
}

/// Text that follows the signals it reads.
pub fn text(read: impl Fn() -> String + Reactive) -> AnyView {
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

/// A page of one card, which has its list.
pub fn list_page(title: &str, summary: &str, actions: Vec<AnyView>, list: AnyView) -> AnyView {
    let [title, summary] = [title, summary].map(|words| words.to_owned().into_any());
    any_view! { {page_header(title, summary, actions)} {untitled_card(list)} }
}

/// Parts that the `class` lays out, such as `stack`, `columns` or `tools`.
pub fn group(class: &'static str, parts: Vec<AnyView>) -> AnyView {
    any_view! { <div class=class>{parts}</div> }
}

/// Two columns of cards.
pub fn two_stacks(wide: Vec<AnyView>, narrow: Vec<AnyView>) -> AnyView {
    group("columns uneven", vec![group("stack", wide), group("stack", narrow)])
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

pub fn untitled_card(body: AnyView) -> AnyView {
    any_view! { <section class="card">{body}</section> }
}

/// A card's body that opens with a few words on it.
pub fn explained(words: &'static str, rest: Option<AnyView>) -> AnyView {
    group("body", vec![muted(words), rest.into_any()])
}

pub fn muted(words: &'static str) -> AnyView {
    any_view! { <p class="muted">{words}</p> }
}

pub fn small(words: AnyView) -> AnyView {
    any_view! { <small>{words}</small> }
}

/// Small print that follows the signals it reads.
pub fn small_text(read: impl Fn() -> String + Reactive) -> AnyView {
    small(text(read))
}

/// Content that stays in the page while it is hidden, and so keeps its state.
pub fn hidden_if(hidden: impl Fn() -> bool + Reactive, content: AnyView) -> AnyView {
    hideable(derived(hidden), content)
}

fn hideable(hidden: Signal<bool>, content: AnyView) -> AnyView {
    any_view! { <div hidden=hidden>{content}</div> }
}

/// A row's button that keeps its room while it does not apply.
pub fn invisible_if(invisible: impl Fn() -> bool + Reactive, button: AnyView) -> AnyView {
    keeping_room(derived(invisible), button)
}

fn keeping_room(invisible: Signal<bool>, button: AnyView) -> AnyView {
    any_view! { <span class:invisible=invisible>{button}</span> }
}

pub fn badge(tone: Tone, label: &'static str) -> AnyView {
    any_view! { <span class=format!("badge {}", tone.class())>{tone.icon()} {label}</span> }
}

/// A badge that follows the signals it reads.
pub fn live_badge(read: impl Fn() -> (Tone, &'static str) + Reactive) -> AnyView {
    badge_of(memo(read))
}

fn badge_of(state: Memo<(Tone, &'static str)>) -> AnyView {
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

/// A callout for as long as there is a sentence.
pub fn live_callout(read: impl Fn() -> Option<(Tone, String)> + Reactive) -> AnyView {
    callouts(memo(move || read().into_iter().collect()))
}

/// A line in place of what a card has yet to show.
pub fn empty_note(words: impl IntoAny) -> AnyView {
    any_view! { <p class="nothing">{words.into_any()}</p> }
}

/// An [`empty_note`] that comes and goes.
pub fn empty_note_if(shown: Signal<bool>, words: impl IntoAny) -> AnyView {
    any_view! { <p class="nothing" hidden=move || !shown.get()>{words.into_any()}</p> }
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
pub fn meter(share: impl Fn() -> Option<f64> + Reactive) -> AnyView {
    meter_of(memo(move || share().filter(|share| share.is_finite())))
}

fn meter_of(share: Memo<Option<f64>>) -> AnyView {
    let width = move || format!("{:.1}%", share.get().unwrap_or(0.0).clamp(0.0, 1.0) * 100.0);
    any_view! {
        <svg class="meter" class:unknown=move || share.get().is_none() aria-hidden="true">
            <rect width=width height="100%" />
        </svg>
    }
}

/// A figure in words, over a bar for its share of the whole.
pub fn gauge(read: impl Fn() -> (String, Option<f64>) + Reactive) -> AnyView {
    gauge_of(memo(read))
}

fn gauge_of(reading: Memo<(String, Option<f64>)>) -> AnyView {
    group("gauge", vec![dynamic(move || reading.get().0), meter(move || reading.read().1)])
}

/// The name of a row or a tile, as a link to its page.
pub fn subject_link(name: AnyView, route: &Route) -> AnyView {
    any_view! { <a class="subject" href=route.href()>{name}</a> }
}

pub fn link_button(label: &str, route: &Route) -> AnyView {
    any_view! { <a class="button" href=route.href()>{label.to_owned()}</a> }
}

/// A dialog's long table, which the keyboard can scroll.
pub fn scroll_box(class: &'static str, label: &'static str, table: AnyView) -> AnyView {
    any_view! { <div class=class tabindex="0" role="group" aria-label=label>{table}</div> }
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
pub fn footnote(words: impl IntoAny) -> AnyView {
    any_view! { <p class="remark">{words.into_any()}</p> }
}

type Fact = (&'static str, AnyView);

/// Labelled values.
pub fn facts(facts: Vec<Fact>) -> AnyView {
    labelled("facts", facts)
}

/// A few large figures side by side.
pub fn figures(figures: Vec<Fact>) -> AnyView {
    labelled("figures", figures)
}

/// Labelled values that the `class` lays out.
pub fn labelled(class: &'static str, facts: Vec<Fact>) -> AnyView {
    let row = |(label, it): Fact| view! { <div><dt>{label}</dt><dd>{it}</dd></div> };
    any_view! { <dl class=class>{facts.into_iter().map(row).collect_view()}</dl> }
}
