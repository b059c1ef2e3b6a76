//! Searching by prefix, and deleting all that a search finds.

use futures::FutureExt;
use leptos::prelude::*;
use memdeck_model::{
    keys::{FoundKey, KeyJob, KeyJobKind, KeySpace},
    operations::OperationState,
    problem::Problem,
};

use super::{
    job::{keys, status},
    needs,
};
use crate::{
    actions,
    console::Console,
    format,
    live::{Data, Live},
    place::Place,
    ui::{Button, Cell, Dialog, Outcome, Row, Sheet, card, line_form, served_pager},
};

const COLUMNS: [(&str, &str); 3] = [("Key", "key"), ("Memory", "number"), ("TTL", "number")];

/// Starts a job, and gives the address at which the page follows it.
async fn start(
    here: Place,
    space: KeySpace,
    kind: KeyJobKind,
    prefix: String,
) -> Result<Outcome, Problem> {
    let job = actions::start_key_job(space, kind, prefix).await??;
    Ok(Outcome::default().go_to(here.with("job", &job.id.to_string()).with("page", "")))
}

fn row(data: &Data, here: &Place, found: &FoundKey) -> Row {
    let node = if data.node.is_some() || data.own_tenant.is_some() { "" } else { &found.node_name };
    let key = match found.shortened {
        true => Cell::named(
            &format!("{}…", found.key),
            None,
            "Nodes keep only the head of so long a key",
        ),
        false => Cell::named(&found.key, Some(here.clone().with("key", &found.key).href()), node),
    };
    let ttl = found.expires_at.map_or("None".to_owned(), |at| {
        u64::try_from(at.timestamp() - data.now).map_or("Expired".to_owned(), format::duration)
    });
    Row::new(&found.key, vec![key, format::bytes(found.bytes).into(), ttl.into()])
}

pub fn search(live: Live, space: StoredValue<KeySpace>) -> AnyView {
    let console = Console::current();
    let job = live.part(|data| data.key_job.clone());
    let prefix = Memo::new(move |_| job.get().map(|job| job.prefix).unwrap_or_default());
    let begin = move |prefix: String| {
        start(console.place.get_untracked(), space.get_value(), KeyJobKind::Search, prefix)
            .boxed_local()
    };
    let delete = Button::new("Delete these keys")
        .opens(space.with_value(needs), move || delete(console, space.get_value(), job.get()));
    let deletable = |job: &KeyJob| {
        job.kind == KeyJobKind::Search
            && job.state != OperationState::Running
            && job.found > 0
            && !job.prefix.is_empty()
    };
    let delete =
        view! { <div hidden=move || !job.read().as_ref().is_some_and(deletable)>{delete}</div> };
    let rows = move |data: &Data| {
        let here = console.place.read();
        data.found_keys.iter().map(|found| row(data, &here, found)).collect()
    };
    let advice = move || match console.param("job").is_empty() {
        true => "Keys appear here as the nodes list them. A blank prefix finds all.",
        false => "Results are kept for ten minutes. Search again.",
    };
    let body = view! {
        {line_form("Prefix", "Search", prefix, Box::new(begin))}
        <p class="nothing" hidden=move || job.read().is_some()>{advice}</p>
        {status(job, delete.into_any())}
        {Sheet::new(live, "keys found", &COLUMNS, rows).or_else(().into_any())}
        {served_pager(live.part(|data| data.matches))}
    };
    card("Search by prefix", Vec::new(), body.into_any())
}

fn delete(console: Console, space: KeySpace, search: Option<KeyJob>) -> Dialog {
    let (prefix, found) = search.map_or((String::new(), String::new()), |job| {
        let all = job.state == OperationState::Done && !job.truncated;
        (job.prefix, format!("{}{}", if all { "" } else { "At least " }, keys(job.found)))
    });
    Dialog::new(format!("Delete every key that begins with {prefix}?"))
        .text("That includes any stored since the search. Reads of them miss until the application stores them again.")
        .figures(vec![("The search found", found)])
        .destructive()
        .action("Delete keys", async move |_| {
            let here = console.place.get_untracked().with("key", "");
            start(here, space.clone(), KeyJobKind::Deletion, prefix.clone()).await
        })
}
