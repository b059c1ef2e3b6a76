//! The HTML document around a page.

use leptos::nonce::use_nonce;

use super::root::root;
use crate::{live::InitialState, prelude::*, routes::prefix};

pub use crate::browser::THEME_COOKIE;

/// The console's icon.
pub const FAVICON: &str = include_str!("../favicon.svg");

/// What every document's head needs.
#[derive(Clone, Copy, Debug)]
pub struct DocumentHead {
    pub script: &'static str,
    pub wasm: &'static str,
    pub stylesheet: &'static str,
    /// `light`, `dark` or `system`.
    pub theme: &'static str,
}

/// A page of the console, with the script that hydrates it.
pub fn console(head: DocumentHead, initial: InitialState) -> AnyView {
    let title = initial.update.shell.as_ref().map_or("Memdeck", |shell| &shell.title).to_owned();
    provide_context(initial);
    let script = url(head.script);
    let [module, wasm, prefix] = [script.as_str(), &url(head.wasm), prefix()]
        .map(|text| serde_json::Value::from(text).to_string().replace('<', "\\u003c"));
    let start = format!(
        "import init, {{ hydrate }} from {module}; await init({{ module_or_path: {wasm} }}); hydrate({prefix});"
    );
    let scripts = view! {
        <link rel="modulepreload" href=script nonce=use_nonce() />
        <script type="module" nonce=use_nonce() inner_html=start></script>
    };
    document(head, title, scripts.into_any(), root().into_any())
}

pub(crate) fn document(
    head: DocumentHead,
    title: String,
    scripts: AnyView,
    body: AnyView,
) -> AnyView {
    // As a child it would be followed by a marker for hydration, which a title shows as text.
    let title = title.replace('&', "&amp;").replace('<', "&lt;");
    any_view! {
        <!DOCTYPE html>
        <html lang="en" data-theme=head.theme>
            <head>
                <meta charset="utf-8" />
                <meta name="viewport" content="width=device-width, initial-scale=1" />
                <title inner_html=title></title>
                <link rel="icon" href=url("/favicon.svg") />
                <link rel="stylesheet" href=url(head.stylesheet) />
                {scripts}
            </head>
            <body>{body}</body>
        </html>
    }
}
