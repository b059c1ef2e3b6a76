//! Leptos's memos, reactive views and keyed lists, from boxed closures. The bundle then holds their
//! code once, or once for each type of value, and not once for each closure.

use leptos::prelude::*;

/// A `view!` of the one type that all functions here return.
macro_rules! any_view {
    ($($markup:tt)*) => { view! { $($markup)* }.into_any() };
}
pub(crate) use any_view;

/// A value that follows the signals it reads, and tells its readers only when it has changed.
pub fn memo<T>(read: impl Fn() -> T + Send + Sync + 'static) -> Memo<T>
where
    T: PartialEq + Send + Sync + 'static,
{
    boxed_memo(Box::new(read))
}

#[inline(never)]
fn boxed_memo<T: PartialEq + Send + Sync + 'static>(
    read: Box<dyn Fn() -> T + Send + Sync>,
) -> Memo<T> {
    Memo::new(move |_| read())
}

/// A value that is worked out anew each time that it is read.
pub fn derived<T: Send + Sync + 'static>(
    read: impl Fn() -> T + Send + Sync + 'static,
) -> Signal<T> {
    let read: Box<dyn Fn() -> T + Send + Sync> = Box::new(read);
    Signal::derive(read)
}

/// A view that follows the signals it reads.
pub fn dynamic<V: IntoAny>(view: impl Fn() -> V + Send + Sync + 'static) -> AnyView {
    let view: Box<dyn Fn() -> AnyView + Send + Sync> = Box::new(move || view().into_any());
    view.into_any()
}

/// Builds the view of a key.
pub type KeyedView = Box<dyn Fn(&str) -> AnyView + Send + Sync>;

fn keyed_list(keys: Memo<Vec<String>>, view: KeyedView) -> AnyView {
    let view = StoredValue::new(view);
    let children = move |key: String| untrack(|| view.with_value(|view| view(&key)));
    any_view! { <For each=move || keys.get() key=String::clone children=children /> }
}

/// Builds its content anew whenever `key` changes, and only then.
pub fn keyed(key: Memo<String>, view: KeyedView) -> AnyView {
    keyed_list(memo(move || vec![key.get()]), view)
}

/// A view for each item, which is built once and stays for as long as its `id` does.
pub fn each<T: Clone + Send + Sync + 'static>(
    items: Memo<Vec<T>>,
    id: fn(&T) -> String,
    view: impl Fn(T) -> AnyView + Send + Sync + 'static,
) -> AnyView {
    let keys = memo(move || items.read().iter().map(id).collect());
    keyed_list(keys, Box::new(move |key| find(items, keys, key).map(&view).into_any()))
}

/// Like [`each`], for views that follow their item as it changes.
pub fn each_live<T: Clone + PartialEq + Send + Sync + 'static>(
    items: Memo<Vec<T>>,
    id: fn(&T) -> String,
    view: impl Fn(Memo<T>) -> AnyView + Send + Sync + 'static,
) -> AnyView {
    let keys = memo(move || items.read().iter().map(id).collect());
    let follow = move |first: T| {
        let key = id(&first);
        view(memo(move || find(items, keys, &key).unwrap_or_else(|| first.clone())))
    };
    keyed_list(keys, Box::new(move |key| find(items, keys, key).map(&follow).into_any()))
}

fn find<T: Clone + Send + Sync + 'static>(
    items: Memo<Vec<T>>,
    keys: Memo<Vec<String>>,
    key: &str,
) -> Option<T> {
    let index = keys.read().iter().position(|known| known == key)?;
    items.read().get(index).cloned()
}
