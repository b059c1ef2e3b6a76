//! The card that shows how to connect to a bucket. The server writes its snippet.

use leptos::prelude::*;
use memdeck_model::{buckets::Bucket, people::Permission::Manage};
use serde::{Deserialize, Serialize};

use super::dialogs;
use crate::{
    live::Live,
    ui::{Button, Choice, Tone, badge, callout, card, code_block, segments, text},
};

/// The control plane's word for each, and its label.
const LANGUAGES: [(&str, &str); 8] = [
    ("python", "Python"),
    ("php", "PHP"),
    ("java", "Java"),
    ("csharp", "C#"),
    ("node", "Node"),
    ("go", "Go"),
    ("ruby", "Ruby"),
    ("rust", "Rust"),
];
const FRAMEWORKS: [(&str, &str); 4] = [
    ("django", "Django"),
    ("rails", "Rails"),
    ("laravel", "Laravel"),
    ("php-sessions", "PHP sessions"),
];
const PORTS: [(&str, &str); 2] = [("", "Own port"), ("login", "Shared port")];

/// A snippet, in the card's words.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ShownSnippet {
    client: String,
    via: String,
    code: String,
    /// Empty if there is none.
    advice: String,
    footnote: String,
    tested: bool,
}

#[cfg(feature = "ssr")]
impl From<memdeck_model::connecting::Snippet> for ShownSnippet {
    fn from(snippet: memdeck_model::connecting::Snippet) -> Self {
        Self {
            footnote: format!("{} {}", snippet.note, snippet.releases()),
            tested: !snippet.tested_with.is_empty(),
            via: PORTS[usize::from(snippet.shared_port)].0.to_owned(),
            advice: snippet.advice.unwrap_or_default(),
            client: snippet.client,
            code: snippet.code,
        }
    }
}

pub fn connect(live: Live, bucket: Memo<Bucket>) -> AnyView {
    let part = move |read: fn(&ShownSnippet) -> &String| {
        let text =
            live.part(move |data| data.snippet.as_ref().map(read).cloned().unwrap_or_default());
        Signal::<String>::from(text)
    };
    let (client, advice, footnote) =
        (part(|it| &it.client), part(|it| &it.advice), part(|it| &it.footnote));
    let tested = live.part(|data| data.snippet.as_ref().is_some_and(|it| it.tested));
    let choices = |list: &[(&str, &str)]| -> Vec<Choice> {
        list.iter().map(|(value, label)| Choice::new(*value, *label)).collect()
    };
    let ports = view! {
        <div hidden=move || bucket.read().port.is_none()>
            {segments("Port", "via", choices(&PORTS), part(|it| &it.via))}
        </div>
    };
    let give_port = Button::new("Give it a port")
        .opens(Manage, move || live.peek(|data| dialogs::give_port(bucket.get(), data)));
    let body = view! {
        <div class="body">
            <div class="footnote">
                {segments("Language", "client", choices(&LANGUAGES), client)}
                {segments("Framework", "client", choices(&FRAMEWORKS), client)}
            </div>
            <div hidden=move || advice.read().is_empty()>
                {callout(Tone::Neutral, text(move || advice.get()), Some(give_port))}
            </div>
            {code_block("Snippet", part(|it| &it.code))}
            <p class="footnote">
                <span class="muted">{text(move || footnote.get())}</span>
                {move || match tested.get() {
                    true => badge(Tone::Good, "Run by Memdeck's tests"),
                    false => badge(Tone::Neutral, "Not run by any test"),
                }}
            </p>
        </div>
    };
    card("Connect", vec![ports.into_any()], body.into_any()).attr("id", "connect").into_any()
}
