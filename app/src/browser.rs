//! The few things that pages ask of the browser itself. None may be called while rendering on
//! the server.

use leptos::prelude::{document, window};
use wasm_bindgen::prelude::*;
use web_sys::{Element, HtmlElement, js_sys};

use crate::routes::{cookie_path, prefix};

/// False on the server. Code behind `if IN_BROWSER` is checked there too, but not compiled.
pub const IN_BROWSER: bool = !cfg!(feature = "ssr");

/// The cookie that holds a choice of `light` or `dark`, so that the server renders it.
pub const THEME_COOKIE: &str = "memdeck_theme";

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(catch, js_namespace = ["navigator", "clipboard"], js_name = writeText)]
    async fn write_clipboard(text: &str) -> Result<JsValue, JsValue>;

    #[wasm_bindgen(js_namespace = document, js_name = execCommand)]
    fn exec_command(command: &str) -> bool;

    type Selection;
    #[wasm_bindgen(js_name = getSelection)]
    fn selection() -> Selection;
    #[wasm_bindgen(method, js_name = selectAllChildren)]
    fn select_all(this: &Selection, within: &Element);

    /// What a form holds for a file input. With no file chosen, it has no name.
    pub type ChosenFile;
    #[wasm_bindgen(method, getter)]
    pub fn name(this: &ChosenFile) -> String;
    #[wasm_bindgen(method, getter)]
    pub fn size(this: &ChosenFile) -> f64;
    #[wasm_bindgen(method, catch, js_name = arrayBuffer)]
    async fn array_buffer(this: &ChosenFile) -> Result<JsValue, JsValue>;

    type Scrollable;
    #[wasm_bindgen(method, js_name = scrollIntoView)]
    fn scroll_into_view(this: &Scrollable, options: &JsValue);

    type FetchResponse;
    #[wasm_bindgen(catch)]
    async fn fetch(url: &str, options: &JsValue) -> Result<JsValue, JsValue>;
    #[wasm_bindgen(method, catch)]
    async fn text(this: &FetchResponse) -> Result<JsValue, JsValue>;

    type MediaQuery;
    #[wasm_bindgen(js_name = matchMedia)]
    fn match_media(query: &str) -> MediaQuery;
    #[wasm_bindgen(method, getter)]
    fn matches(this: &MediaQuery) -> bool;
}

impl ChosenFile {
    pub async fn base64(&self) -> Option<String> {
        let bytes = js_sys::Uint8Array::new(&self.array_buffer().await.ok()?).to_vec();
        window().btoa(&bytes.into_iter().map(char::from).collect::<String>()).ok()
    }
}

/// The body of the answer, whatever its status. None if none came.
pub async fn post_json(url: &str, body: &str) -> Option<String> {
    let options = r#"{"method":"POST","headers":{"content-type":"application/json"}}"#;
    let options = js_sys::JSON::parse(options).ok()?;
    js_sys::Reflect::set(&options, &"body".into(), &body.into()).ok()?;
    FetchResponse::from(fetch(url, &options).await.ok()?).text().await.ok()?.as_string()
}

/// Copies an element's text, and tells whether that worked.
pub async fn copy(element: &Element) -> bool {
    if write_clipboard(&element.text_content().unwrap_or_default()).await.is_ok() {
        return true;
    }
    // Over plain HTTP there is no clipboard API, but a selection can still be copied.
    selection().select_all(element);
    exec_command("copy")
}

/// Seconds that the local clock was ahead of UTC at the Unix time `at`.
pub fn zone_offset(at: i64) -> i64 {
    let date = js_sys::Date::new(&JsValue::from_f64(at as f64 * 1000.0));
    -60 * date.get_timezone_offset() as i64
}

/// Where the console is, with no slash at the end.
pub fn console_url() -> String {
    window().location().origin().unwrap_or_default() + prefix()
}

/// Leaves the running page for `href`.
pub fn load(href: &str) {
    _ = window().location().assign(href);
}

pub fn reload() {
    _ = window().location().reload();
}

pub fn find<T: JsCast>(selector: &str) -> Option<T> {
    document().query_selector(selector).ok()??.dyn_into().ok()
}

/// Focuses the first match, opening any fold that hides it, and tells whether there was one.
pub fn focus(selector: &str) -> bool {
    let Some(element) = find::<HtmlElement>(selector) else { return false };
    if let Ok(Some(fold)) = element.closest("details") {
        _ = fold.set_attribute("open", "");
    }
    element.focus().is_ok()
}

/// For a button that is about to go: hands the focus to its card, or else to the page.
pub fn focus_surroundings() {
    let around = ["section:focus-within", "main"].into_iter().find_map(find::<HtmlElement>);
    if let Some(element) = around {
        element.set_tab_index(-1);
        _ = element.focus();
    }
}

/// Scrolls until the end of the first match shows.
pub fn reveal(selector: &str) {
    if let Some(element) = find::<Element>(selector) {
        element.scroll_into_view_with_bool(false);
    }
}

/// Scrolls no further than it takes for all of the first match to show.
pub fn bring_into_view(selector: &str) {
    let options = js_sys::JSON::parse(r#"{"block":"nearest"}"#);
    if let (Some(element), Ok(options)) = (find::<Element>(selector), options) {
        element.unchecked_ref::<Scrollable>().scroll_into_view(&options);
    }
}

/// Switches between light and dark. Switching back to the system's theme follows it again.
pub fn toggle_theme() {
    let Some(root) = document().document_element() else { return };
    let system_dark = match_media("(prefers-color-scheme: dark)").matches();
    let was_dark = match root.get_attribute("data-theme").as_deref() {
        Some("dark") => true,
        Some("light") => false,
        _ => system_dark,
    };
    let theme = match (was_dark, system_dark) {
        (true, true) => "light",
        (false, false) => "dark",
        _ => "system",
    };
    _ = root.set_attribute("data-theme", theme);
    let cookie =
        format!("{THEME_COOKIE}={theme}; Path={}; Max-Age=31536000; SameSite=Lax", cookie_path());
    _ = js_sys::Reflect::set(&document(), &"cookie".into(), &cookie.into());
}
