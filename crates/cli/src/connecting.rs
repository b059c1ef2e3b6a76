//! `memdeck bucket show` and `memdeck bucket snippet`: where a bucket is, and how to connect to it.

use memdeck_model::connecting::{ConnectionInfo, Snippet};
use serde_json::{Value, json};

use crate::{
    adoption,
    failure::{Exit, Result},
    print,
    session::{ApiSession, typed},
};

/// `path` is the bucket's, here and below.
fn connection(session: &ApiSession, path: &str) -> Result<ConnectionInfo> {
    typed(&session.get(&format!("{path}/connection"))?)
}

pub(crate) fn show(session: &ApiSession, path: &str) -> Result {
    let mut bucket: Value = session.get(path)?;
    match (connection(session, path), bucket.as_object_mut()) {
        (Ok(ConnectionInfo { address, shared_address, .. }), Some(fields)) => {
            fields.insert("address".to_owned(), json!(address));
            fields.insert("shared_address".to_owned(), json!(shared_address));
        }
        (Err(failure), _) if failure.exit != Exit::NotFound => return Err(failure),
        // An older control server does not have the route.
        _ => {}
    }
    session.fields(&bucket).map(|()| adoption::note_progress(&bucket))
}

/// Prints the code alone on standard output. Without a `client`, it lists those that there are.
pub(crate) fn snippet(
    session: &ApiSession,
    path: &str,
    client: Option<&str>,
    shared_port: bool,
) -> Result {
    let mut snippets: Vec<Snippet> = connection(session, path)?.snippets;
    snippets.retain(|snippet| snippet.shared_port || !shared_port);
    snippets.dedup_by(|later, first| later.client == first.client);
    let Some(client) = client else {
        let items: Vec<Value> = snippets.iter().map(|snippet| json!(snippet)).collect();
        let row = |snippet: Snippet| [snippet.client.clone(), snippet.releases()];
        return session.table(items, (["CLIENT", "RELEASES"], row));
    };
    let Some(snippet) = snippets.iter().find(|it| it.client.eq_ignore_ascii_case(client)) else {
        let known: Vec<&str> = snippets.iter().map(|snippet| snippet.client.as_str()).collect();
        let message = format!("No snippet is for {client}. Choose from {}.", known.join(", "));
        return Err(Exit::BadInput.because(message));
    };
    if session.json {
        return print::json(&json!(snippet));
    }
    print::note(&format!("{} {}", snippet.note, snippet.releases()));
    snippet.advice.iter().for_each(|advice| print::note(advice));
    print::relay(format!("{}\n", snippet.code).as_bytes())
}
