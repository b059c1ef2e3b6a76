//! Leptos's memos, reactive views and keyed lists, from boxed closures. The bundle then holds their
//! code once, or once for each type of value, and not once for each closure.

use leptos::prelude::*;

use crate::browser::IN_BROWSER;

/// A `view!` of the one type that all functions here return.
macro_rules! any_view {
    ($($markup:tt)*) => { view! { $($markup)* }.into_any() };
}
pub(crate) use any_view;

/// What a signal can hold, and what a closure must be that reads one.
pub trait Reactive: Send + Sync + 'static {}

impl<T: Send + Sync + 'static> Reactive for T {}

/// A value that follows the signals it reads, and tells its readers only when it has changed.
pub fn memo<T: Reactive + PartialEq>(read: impl Fn() -> T + Reactive) -> Memo<T> {
    boxed_memo(Box::new(read))
}

#[inline(never)]
fn boxed_memo<T: PartialEq + Reactive>(read: Box<dyn Fn() -> T + Send + Sync>) -> Memo<T> {
    Memo::new(move |_| read())
}

/// A value that is worked out anew each time that it is read.
pub fn derived<T: Reactive>(read: impl Fn() -> T + Reactive) -> Signal<T> {
    let read: Box<dyn Fn() -> T + Send + Sync> = Box::new(read);
    Signal::derive(read)
}

/// An effect, which the server neither runs nor compiles.
pub fn browser_effect(run: impl Fn() + 'static) {
    if IN_BROWSER {
        Effect::new(Box::new(run) as Box<dyn Fn()>);
    }
}

/// A view that follows the signals it reads.
pub fn dynamic<V: IntoAny>(view: impl Fn() -> V + Reactive) -> AnyView {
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
pub fn each<T: Clone + Reactive>(
    items: Memo<Vec<T>>,
    id: fn(&T) -> String,
    view: impl Fn(T) -> AnyView + Reactive,
) -> AnyView {
    let keys = memo(move || items.read().iter().map(id).collect());
    keyed_list(keys, Box::new(move |key| find(items, keys, key).map(&view).into_any()))
}

/// Like [`each`], for views that follow their item as it changes.
pub fn each_live<T: Clone + PartialEq + Reactive>(
    items: Memo<Vec<T>>,
    id: fn(&T) -> String,
    view: impl Fn(Memo<T>) -> AnyView + Reactive,
) -> AnyView {
    let keys = memo(move || items.read().iter().map(id).collect());
    let follow = move |first: T| {
        let key = id(&first);
        view(memo(move || find(items, keys, &key).unwrap_or_else(|| first.clone())))
    };
    keyed_list(keys, Box::new(move |key| find(items, keys, key).map(&follow).into_any()))
}

fn find<T: Clone + Reactive>(items: Memo<Vec<T>>, keys: Memo<Vec<String>>, key: &str) -> Option<T> {
    let index = keys.read().iter().position(|known| known == key)?;
    items.read().get(index).cloned()
}
