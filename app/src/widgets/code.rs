//! Text to copy: snippets, commands and secrets.

use std::time::Duration;

use leptos::{html::Code, task::spawn_local};

use super::icon::Icon;
use crate::{browser, prelude::*};

const CONFIRMATION_TIME: Duration = Duration::from_secs(2);

pub fn code_block(label: &'static str, code: Signal<String>) -> AnyView {
    let element = NodeRef::<Code>::new();
    // Rewriting unchanged text each second would drop the reader's selection.
    let code = memo(move || code.get());
    let copied = RwSignal::new(false);
    let copy = move |_| {
        let Some(element) = element.get_untracked() else { return };
        spawn_local(async move {
            copied.try_set(browser::copy(&element).await);
            set_timeout(move || _ = copied.try_set(false), CONFIRMATION_TIME);
        });
    };
    any_view! {
        <div class="code">
            <pre tabindex="0" role="group" aria-label=label><code node_ref=element>{code}</code></pre>
            <button type="button" class="button" aria-live="polite" on:click=copy>
                {dynamic(move || if copied.get() { Icon::CHECK.view() } else { Icon::COPY.view() })}
                <span>{dynamic(move || if copied.get() { "Copied" } else { "Copy" })}</span>
            </button>
        </div>
    }
}
