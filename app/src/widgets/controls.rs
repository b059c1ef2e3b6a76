//! Buttons, and the controls whose state lives in the URL.

use futures::{FutureExt, future::LocalBoxFuture};
use leptos::{ev, html::Input, task::spawn_local};

use super::dialog::{Dialog, Followup, Notice};
use super::{context::AppContext, field::Choice, icon::Icon, layout::Tone};
use crate::{browser::IN_BROWSER, prelude::*};

type AriaCurrent = Signal<Option<&'static str>>;
type ButtonTask = LocalBoxFuture<'static, Result<Followup, Problem>>;

/// A button that opens a dialog, or acts at once.
pub struct Button {
    label: &'static str,
    class: &'static str,
    icon: Option<Icon>,
}

impl Button {
    pub fn new(label: &'static str) -> Self {
        Self { label, class: "button", icon: None }
    }

    /// The page's main action, which adds something.
    pub fn add(label: &'static str) -> Self {
        Self { label, class: "button primary", icon: Some(Icon::PLUS) }
    }

    /// The one that leads on, where there are several.
    pub fn primary(label: &'static str) -> Self {
        Self { label, class: "button primary", icon: None }
    }

    /// One that repeats on each row of a table.
    pub fn quiet(label: &'static str) -> Self {
        Self { label, class: "button quiet", icon: None }
    }

    /// One that shows only its icon.
    pub fn icon(icon: Icon, label: &'static str) -> Self {
        Self { label, class: "button quiet icon-only", icon: Some(icon) }
    }

    /// `dialog` is called at the click, so the dialog starts from the figures of that moment.
    /// A user without the permission that it `needs` gets no button.
    pub fn opens(self, needs: Permission, dialog: impl Fn() -> Dialog + Reactive) -> AnyView {
        self.opener(needs, if IN_BROWSER { Box::new(dialog) } else { Box::new(Dialog::default) })
    }

    /// [`Self::opens`], for a dialog about `item`.
    pub fn opens_on<T: Clone + Reactive>(
        self,
        needs: Permission,
        item: Memo<T>,
        dialog: impl Fn(T) -> Dialog + Reactive,
    ) -> AnyView {
        self.opens(needs, move || dialog(item.get()))
    }

    fn opener(self, needs: Permission, dialog: Box<dyn Fn() -> Dialog + Send + Sync>) -> AnyView {
        let app = AppContext::current();
        if !app.may(needs) {
            return ().into_any();
        }
        self.does(move || app.open(untrack(&dialog)))
    }

    pub fn does(self, act: impl Fn() + Reactive) -> AnyView {
        self.view(if IN_BROWSER { Box::new(act) } else { Box::new(|| ()) }, None)
    }

    /// For what needs no question first. A notice says how it went.
    pub fn runs<F>(self, needs: Permission, work: impl Fn() -> F + Reactive) -> AnyView
    where
        F: Future<Output = Result<Followup, Problem>> + 'static,
    {
        let app = AppContext::current();
        if !app.may(needs) {
            return ().into_any();
        }
        let busy = RwSignal::new(false);
        let act = move || perform(app, busy, untrack(&work).boxed_local());
        self.view(if IN_BROWSER { Box::new(act) } else { Box::new(|| ()) }, Some(busy))
    }

    fn view(self, act: Box<dyn Fn() + Send + Sync>, busy: Option<RwSignal<bool>>) -> AnyView {
        let hydrated = AppContext::current().hydrated;
        any_view! {
            <button
                type="button"
                class=self.class
                title=self.class.ends_with("icon-only").then_some(self.label)
                disabled=move || !hydrated.get()
                aria-busy=move || busy?.get().then_some("true")
                on:click=move |_| act()
            >
                {self.icon.map(Icon::view)}
                <span>{self.label}</span>
            </button>
        }
    }
}

fn perform(app: AppContext, busy: RwSignal<bool>, work: ButtonTask) {
    if busy.get_untracked() {
        return;
    }
    busy.set(true);
    spawn_local(async move {
        match work.await {
            Ok(followup) => app.follow(followup),
            Err(problem) => app.announce(Notice { tone: Tone::Error, text: problem.message }),
        }
        busy.try_set(false);
    });
}

/// A form of one text box and its button, on the page itself. The box follows `value`.
pub fn line_form(
    label: &'static str,
    button: &'static str,
    value: Memo<String>,
    send: impl Fn(String) -> ButtonTask + Reactive,
) -> AnyView {
    let app = AppContext::current();
    let (input, busy) = (NodeRef::<Input>::new(), RwSignal::new(false));
    let submit = move |event: ev::SubmitEvent| {
        event.prevent_default();
        let typed = input.get_untracked().map(|input| input.value()).unwrap_or_default();
        if IN_BROWSER {
            perform(app, busy, send(typed));
        }
    };
    any_view! {
        <form class="line-form" on:submit=submit>
            <input
                class="mono"
                node_ref=input
                maxlength="1000"
                aria-label=label
                placeholder=label
                autocapitalize="none"
                spellcheck="false"
                value=value.get_untracked()
                prop:value=move || value.get()
            />
            <button
                class="button"
                disabled=move || !app.hydrated.get()
                aria-busy=move || busy.get().then_some("true")
            >
                {button}
            </button>
        </form>
    }
}

/// A link to another view of the same page.
pub fn view_link(label: String, href: Signal<String>, current: AriaCurrent) -> AnyView {
    any_view! { <a href=href data-noscroll="" aria-current=move || current.get()>{label}</a> }
}

/// A row of links, each of which sets the query parameter `param`.
pub fn segments(
    label: &'static str,
    param: &'static str,
    choices: Vec<Choice>,
    chosen: Signal<String>,
) -> AnyView {
    let app = AppContext::current();
    let links = choices.into_iter().map(|Choice { value, label }| {
        let target = value.clone();
        let href = derived(move || app.href_with(param, &target));
        view_link(label, href, derived(move || (*chosen.read() == value).then_some("true")))
    });
    any_view! { <nav class="segments" aria-label=label>{links.collect_view()}</nav> }
}

/// [`segments`] for `(value, label)` pairs, of which the URL says which is chosen.
pub fn param_segments(label: &'static str, param: &'static str, pairs: &[(&str, &str)]) -> AnyView {
    let app = AppContext::current();
    segments(label, param, Choice::list(pairs), derived(move || app.param(param)))
}

/// A drop-down list that acts as soon as something is chosen.
pub fn select(
    label: &'static str,
    choices: Memo<Vec<Choice>>,
    chosen: Signal<String>,
    choose: Callback<String>,
) -> AnyView {
    let hydrated = AppContext::current().hydrated;
    // Only a real change may touch the list, or a live update would disturb it while it is open.
    let chosen = memo(move || chosen.get());
    let option = move |Choice { value, label }: Choice| {
        let (initially, own) = (*chosen.read_untracked() == value, value.clone());
        any_view! {
            <option value=value selected=initially prop:selected=move || *chosen.read() == own>
                {label}
            </option>
        }
    };
    any_view! {
        <select
            aria-label=label
            disabled=move || !hydrated.get()
            on:change=move |event| choose.run(event_target_value(&event))
        >
            {each(choices, |it| format!("{} {}", it.value, it.label), option)}
        </select>
    }
}

/// A text box that sets the query parameter `param`, and goes back to the list's first page.
pub fn search_box(label: String, param: &'static str) -> AnyView {
    let app = AppContext::current();
    let typed = memo(move || app.param(param));
    let search = move |event| {
        let text = event_target_value(&event);
        app.amend(|route| route.with(param, &text).without(&["page", "cursor"]));
    };
    any_view! {
        <input
            type="search"
            maxlength="200"
            aria-label=label.clone()
            placeholder=label
            value=typed.get_untracked()
            prop:value=move || typed.get()
            readonly=move || !app.hydrated.get()
            on:input=search
        />
    }
}

/// Links through a list that the server cuts into pages. `older` is the next page's cursor.
pub fn cursor_pager(older: Memo<Option<String>>) -> AnyView {
    let app = AppContext::current();
    let newest = move || app.route.read().get("cursor").map(|_| app.href_with("cursor", ""));
    any_view! {
        <nav class="pager" aria-label="Older and newer" hidden=move || older.read().is_none() && newest().is_none()>
            <a class="button" href=newest>"Newest"</a>
            <a class="button" href=move || older.get().map(|cursor| app.href_with("cursor", &cursor))>
                "Older"
            </a>
        </nav>
    }
}
