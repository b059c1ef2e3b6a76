//! The card that shows how to connect to a bucket. The server writes its snippet.

use super::data::{BucketData, ShownSnippet};
use super::dialogs;
use crate::features::{access, prelude::*};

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

pub fn connect(live: Live<BucketData>, bucket: Memo<Bucket>) -> AnyView {
    let part = move |read: fn(&ShownSnippet) -> &String| {
        Signal::<String>::from(live.part(move |data| read(&data.tab.snippet).clone()))
    };
    let (client, advice, footnote) =
        (part(|it| &it.client), part(|it| &it.advice), part(|it| &it.footnote));
    let tested = live_badge(move || match live.with(|data| data.tab.snippet.tested) {
        true => (Tone::Good, "Run by Memdeck's tests"),
        false => (Tone::Neutral, "Not run by any test"),
    });
    let ports = segments("Port", "via", Choice::list(&PORTS), part(|it| &it.via));
    let ports = hidden_if(move || bucket.read().port.is_none(), ports);
    let give_port = Button::new("Give it a port").opens(Manage, move || {
        live.peek(|data| dialogs::give_port(bucket.get(), data.form.free_port))
    });
    let routing = Button::new("Create a routing token")
        .opens(Administer, move || access::tokens::create_for_routing(bucket.get().name));
    let routing = hidden_if(move || *client.read() != "rust", routing);
    let language = segments("Language", "client", Choice::list(&LANGUAGES), client);
    let framework = segments("Framework", "client", Choice::list(&FRAMEWORKS), client);
    let remedy = callout(Tone::Neutral, text(move || advice.get()), Some(give_port));
    let body = vec![
        group("footnote", vec![language, framework]),
        hidden_if(move || advice.read().is_empty(), remedy),
        code_block("Snippet", part(|it| &it.code)),
        any_view! { <p class="footnote"><span class="muted">{text(move || footnote.get())}</span> {tested}</p> },
    ];
    card("Connect", vec![ports, routing], group("body", body)).attr("id", "connect").into_any()
}
