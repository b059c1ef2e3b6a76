//! The key browser: searching by prefix, and deleting all that a search finds.

use futures::FutureExt;

use super::job::{self, needs};
use super::{actions, data::KeysData, item};
use crate::features::prelude::*;

const SHORTENED: &str = "Nodes keep only the head of so long a key";
const COLUMNS: [(&str, &str); 3] = [("Key", "key"), ("Memory", "number"), ("TTL", "number")];

/// Starts a job, and gives the address at which the page follows it.
async fn start(
    here: Route,
    space: KeySpace,
    kind: KeyJobKind,
    prefix: String,
) -> Result<Followup, Problem> {
    let job = actions::start_key_job(space, kind, prefix).await?;
    Ok(Followup::default().go_to(here.with("job", &job.id.to_string()).with("page", "")))
}

fn row(data: &Loaded<KeysData>, here: &Route, found: &FoundKey) -> TextRow {
    let names_node = here.section() != routes::NODES && data.own_tenant.is_none();
    let node = if names_node { &*found.node_name } else { "" };
    let key = match found.shortened {
        true => Cell::named(&format!("{}…", found.key), None, SHORTENED),
        false => Cell::named(&found.key, Some(here.clone().with("key", &found.key).href()), node),
    };
    let ttl = found.expires_at.map_or("None".to_owned(), |at| {
        u64::try_from(at.timestamp() - data.now).map_or("Expired".to_owned(), format::duration)
    });
    TextRow::new(&found.key).cell(key).cell(format::bytes(found.bytes)).cell(ttl)
}

/// Where `key` is looked up, on the page of its bucket or node.
pub fn href(page: Route, key: &str) -> String {
    page.with("view", "keys").with("key", key).href()
}

/// For a bucket's keys, or a node's unmanaged keys.
pub fn browser(live: Live<KeysData>, space: KeySpace) -> AnyView {
    let space = StoredValue::new(space);
    group("columns even top", vec![item::item(live, space), search(live, space)])
}

fn search(live: Live<KeysData>, space: StoredValue<KeySpace>) -> AnyView {
    let app = AppContext::current();
    let job = live.part(|data| data.job.clone());
    let prefix = memo(move || job.get().map(|job| job.prefix).unwrap_or_default());
    let begin = move |prefix: String| {
        start(app.route.get_untracked(), space.get_value(), KeyJobKind::Search, prefix)
            .boxed_local()
    };
    let delete = Button::new("Delete these keys")
        .opens(space.with_value(needs), move || delete(app, space.get_value(), job.get()));
    let deletable = |job: &KeyJob| {
        let has_ended = job.state != OperationState::Running;
        job.kind == KeyJobKind::Search && has_ended && job.found > 0 && !job.prefix.is_empty()
    };
    let delete = hidden_if(move || !job.read().as_ref().is_some_and(deletable), delete);
    let rows = move |data: &Loaded<KeysData>| {
        let here = app.route.read();
        data.found_keys.iter().map(|found| row(data, &here, found)).collect()
    };
    let advice = move || match app.param("job").is_empty() {
        true => "Keys appear here as the nodes list them. A blank prefix finds all.",
        false => "Results are kept for ten minutes. Search again.",
    };
    let body = any_view! {
        {line_form("Prefix", "Search", prefix, begin)}
        {empty_note_if(derived(move || job.read().is_none()), dynamic(advice))}
        {job::status(job, delete)}
        {TextTable::new(live, "keys found", &COLUMNS, rows).or_else(().into_any())}
        {pager(live.part(|data| data.matches))}
    };
    card("Search by prefix", Vec::new(), body)
}

fn delete(app: AppContext, space: KeySpace, search: Option<KeyJob>) -> Dialog {
    let (prefix, found) = search.map_or((String::new(), String::new()), |job| {
        let all = job.state == OperationState::Done && !job.truncated;
        (job.prefix, format!("{}{}", if all { "" } else { "At least " }, job::key_count(job.found)))
    });
    Dialog::new(format!("Delete every key that begins with {prefix}?"))
        .text("That includes any stored since the search. Reads of them miss until the application stores them again.")
        .figures(vec![("The search found", found)])
        .destructive()
        .action("Delete keys", async move |_| {
            let here = app.route.get_untracked().with("key", "");
            start(here, space.clone(), KeyJobKind::Deletion, prefix.clone()).await
        })
}
