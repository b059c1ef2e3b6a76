//! `memdeck key`: the key browser.

use std::{path::Path, thread::sleep, time::Instant};

use clap::{Args, Subcommand};
use memdeck_model::{
    format::{self, plural},
    keys::{
        Encoding, FoundKey, ItemChange, ItemValue, KeyJob, KeyJobKind, MAX_EDITED_BYTES, to_hex,
    },
    operations::OperationState,
};
use serde_json::{Value, json};

use crate::{
    buckets,
    failure::{Exit, Result},
    input::{self, Consent},
    nodes,
    operations::{ASK_EVERY, Patience, advance, with_bar},
    print::{self, optional, time},
    session::{Session, typed, with_query},
};

#[derive(Args)]
pub struct Place {
    /// The bucket, or with --guests a node
    bucket: String,
    /// The key or prefix, with \xNN for any byte and \\ for a backslash
    key: String,
    /// The keys that clients wrote straight to a node
    #[arg(long)]
    guests: bool,
}

impl Place {
    fn route(&self, session: &Session, last: &str) -> Result<String> {
        let space = if self.guests {
            nodes::path(session, &self.bucket)?
        } else {
            buckets::path(&self.bucket)
        };
        Ok(format!("{space}/{last}"))
    }

    fn query(&self, session: &Session, last: &str) -> Result<String> {
        Ok(with_query(&self.route(session, last)?, json!({"key": self.key})))
    }
}

#[derive(Subcommand)]
pub enum Verb {
    /// List the keys that begin with a prefix, which may be ""
    List {
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        patience: Patience,
    },
    /// Show a key's node, size, time to live and flags
    Show(Place),
    /// Print a key's value. This is audited
    Get(Place),
    /// Store a value
    Set {
        #[command(flatten)]
        place: Place,
        /// By default standard input
        value: Option<String>,
        /// By default it never expires
        #[arg(long, value_name = "SECONDS")]
        ttl_seconds: Option<i64>,
        /// memcached's flags. By default 0
        #[arg(long, value_name = "N")]
        flags: Option<i64>,
    },
    /// Delete a key
    Remove {
        #[command(flatten)]
        place: Place,
        /// Delete all keys that begin so
        #[arg(long)]
        prefix: bool,
        #[command(flatten)]
        consent: Consent,
        #[command(flatten)]
        patience: Patience,
    },
}

pub(crate) fn run(session: &Session, verb: Verb) -> Result {
    match verb {
        Verb::List { place, patience } => {
            let job: KeyJob = typed(&job(session, &place, KeyJobKind::Search, &patience)?)?;
            if job.truncated {
                print::note(&format!("The search stopped at {} keys.", job.found));
            }
            let (path, headings) =
                (format!("/key-jobs/{}/keys", job.id), ["KEY", "NODE", "SIZE", "EXPIRES"]);
            session.list(&path, headings, |found: FoundKey| {
                let key = found.key + if found.shortened { "…" } else { "" };
                [
                    key,
                    found.node_name,
                    format::bytes(found.bytes),
                    optional(found.expires_at.map(time)),
                ]
            })
        }
        Verb::Show(place) => session.show(&place.query(session, "key")?),
        Verb::Get(place) => {
            let answer = session.get(&place.query(session, "value")?)?;
            let found: ItemValue = typed(&answer)?;
            match session.json {
                true => print::json(&answer),
                // A terminal gets nothing that it might obey.
                false if print::is_terminal() => found.value.lines().try_for_each(print::line),
                false => print::bytes(&found.bytes()),
            }
        }
        Verb::Set { place, value, ttl_seconds, flags } => {
            let typed_in = || input::file(Path::new("-"), MAX_EDITED_BYTES);
            let bytes = value.map_or_else(typed_in, |text| Ok(text.into_bytes()))?;
            let (key, value, encoding) = (place.key.clone(), to_hex(&bytes), Some(Encoding::Hex));
            let item = ItemChange { key, value, encoding, flags, ttl_seconds, version: None };
            let answer = session.post(&place.route(session, "key")?, item)?;
            session.done(&answer, &format!("Stored {}.", place.key))
        }
        Verb::Remove { place, prefix: false, .. } => {
            let answer = session.delete(&place.query(session, "key")?)?;
            session.done(&answer, &format!("Deleted {}.", place.key))
        }
        Verb::Remove { place, consent, patience, .. } => {
            consent.ask(|| Ok(format!("Delete all keys that begin with {}?", place.key)))?;
            let answer = job(session, &place, KeyJobKind::Deletion, &patience)?;
            let deleted = typed::<KeyJob>(&answer)?.deleted as usize;
            session.done(&answer, &format!("Deleted {}.", plural(deleted, "key")))
        }
    }
}

/// Starts a job, and gives it once it is done.
fn job(session: &Session, place: &Place, kind: KeyJobKind, patience: &Patience) -> Result<Value> {
    let new = json!({"kind": kind, "prefix": place.key});
    let (mut answer, began) =
        (session.post(&place.route(session, "key-jobs")?, new)?, Instant::now());
    with_bar(|bar| {
        loop {
            let KeyJob { id, state, progress, found, problem, .. } = typed(&answer)?;
            let problem = problem.unwrap_or_default();
            match state {
                OperationState::Running => {
                    advance(bar, progress, &format!("{found} found. {problem}"))
                }
                OperationState::Done => return Ok(answer),
                _ => {
                    return Err(Exit::OperationFailed
                        .because(format!("It has ended as {state}. {problem}")));
                }
            }
            if patience.has_run_out(began) {
                return Err(
                    Exit::TimedOut.because(format!("the {kind} goes on, as /key-jobs/{id}"))
                );
            }
            sleep(ASK_EVERY);
            answer = session.get(&format!("/key-jobs/{id}"))?;
        }
    })
}
