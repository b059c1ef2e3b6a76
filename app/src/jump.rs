//! The jump-to box: Ctrl-K, a few letters of a name, and Enter.

use leptos::{ev, prelude::*, task::spawn_local};
use serde::{Deserialize, Serialize};

use crate::{
    actions,
    console::Console,
    place::Place,
    ui::{Dialog, Icon},
};

/// A page, cluster, node, bucket, tenant or application whose name matches.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Match {
    pub name: String,
    pub note: String,
    pub place: Place,
}

/// The button that opens the box. The keys work anywhere, except over another dialog.
pub fn button(console: Console) -> AnyView {
    let open = move || console.open(Dialog::new("Jump to").view(move || finder(console)));
    Effect::new(move || {
        window_event_listener(ev::keydown, move |event| {
            let asked = (event.ctrl_key() || event.meta_key()) && event.key() == "k";
            if asked && console.dialog.read_untracked().is_none() {
                event.prevent_default();
                open();
            }
        });
    });
    view! {
        <button
            type="button"
            class="button jump-button"
            aria-keyshortcuts="Control+K"
            disabled=move || !console.hydrated.get()
            on:click=move |_| open()
        >
            {Icon::Search.view()}
            <span>"Jump to"</span>
            <kbd aria-hidden="true">"Ctrl K"</kbd>
        </button>
    }
    .into_any()
}

fn finder(console: Console) -> AnyView {
    let typed = RwSignal::new(String::new());
    // With the text that they answer, so that Enter never takes a match for an older one.
    let matches = RwSignal::new((None::<String>, Vec::<Match>::new()));
    let (chosen, problem) = (RwSignal::new(0_usize), RwSignal::new(None::<String>));
    let entered = RwSignal::new(false);
    let go = move |index: usize| {
        if let Some(found) = matches.get_untracked().1.get(index) {
            console.close_dialog();
            console.go(&found.place);
        }
    };
    Effect::new(move || {
        let text = typed.get();
        spawn_local(async move {
            let answer = actions::find_places(text.clone()).await.unwrap_or_else(|it| Err(it.0));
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
    view! {
        <div class="jump">
            <input
                role="combobox"
                aria-label="Name"
                aria-controls="matches"
                aria-expanded=move || if none() { "false" } else { "true" }
                aria-activedescendant=move || (!none()).then(|| format!("match-{}", chosen.get()))
                placeholder="A node, bucket, tenant or page"
                maxlength="200"
                autocomplete="off"
                spellcheck="false"
                on:keydown=press
                on:input=move |event| {
                    entered.set(false);
                    typed.set(event_target_value(&event));
                }
            />
            <ul id="matches" role="listbox" aria-label="Matches" hidden=none>{options}</ul>
            <p class="nothing" role="status" hidden=move || !none() || matches.read().0.is_none()>
                {move || problem.get().unwrap_or_else(|| "Nothing has such a name.".to_owned())}
            </p>
        </div>
    }
    .into_any()
}
