//! `memdeck key`: the key browser.

use std::{path::Path, thread::sleep, time::Instant};

use clap::{Args, Subcommand};
use memdeck_model::{
    format::{self, plural},
    keys::{
        Encoding, FoundKey, ItemChange, ItemValue, KeyJob, KeyJobKind, MAX_EDITED_BYTES,
        UnmanagedKeys, to_hex,
    },
    operations::OperationState,
};
use serde_json::{Value, json};

use crate::{
    buckets,
    failure::{Exit, Result},
    in_cluster::cluster_path,
    input::{self, ConfirmFlag},
    nodes,
    operations::{ASK_EVERY, TimeoutFlag, advance, with_bar},
    print::{self, optional, time},
    session::{ApiSession, typed, with_query},
};

#[derive(Args)]
pub struct KeySpaceArguments {
    /// The bucket, or with --guests a node
    bucket: String,
    /// The key or prefix, with \xNN for any byte and \\ for a backslash
    key: String,
    /// The keys that clients wrote straight to a node
    #[arg(long)]
    guests: bool,
}

impl KeySpaceArguments {
    fn route(&self, session: &ApiSession, last: &str) -> Result<String> {
        let space = match self.guests {
            true => nodes::path(session, &self.bucket)?,
            false => buckets::path(&self.bucket),
        };
        Ok(format!("{space}/{last}"))
    }

    fn query(&self, session: &ApiSession, last: &str) -> Result<String> {
        Ok(with_query(&self.route(session, last)?, json!({"key": self.key})))
    }
}

#[derive(Subcommand)]
pub enum KeyVerb {
    /// List the keys that begin with a prefix, which may be ""
    List {
        #[command(flatten)]
        place: KeySpaceArguments,
        #[command(flatten)]
        timeout: TimeoutFlag,
    },
    /// Show a key's node, size, time to live and flags
    Show(KeySpaceArguments),
    /// Print a key's value. This is audited
    Get(KeySpaceArguments),
    /// Store a value
    Set {
        #[command(flatten)]
        place: KeySpaceArguments,
        /// By default standard input
        value: Option<String>,
        /// By default it never expires
        #[arg(long, value_name = "SECONDS")]
        ttl_seconds: Option<i64>,
        /// memcached's flags. By default 0
        #[arg(long, value_name = "N")]
        flags: Option<i64>,
        /// Replace the value of an item, which expires when it would have
        #[arg(long, conflicts_with_all = ["ttl_seconds", "if_absent"])]
        keep_ttl: bool,
        /// Refuse to replace an item
        #[arg(long)]
        if_absent: bool,
    },
    /// Delete a key
    Remove {
        #[command(flatten)]
        place: KeySpaceArguments,
        /// Delete all keys that begin so
        #[arg(long)]
        prefix: bool,
        #[command(flatten)]
        consent: ConfirmFlag,
        #[command(flatten)]
        timeout: TimeoutFlag,
    },
    /// Delete all unmanaged keys, on every node of a cluster
    RemoveOutside {
        cluster: String,
        /// Only say how many there are
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        consent: ConfirmFlag,
        #[command(flatten)]
        timeout: TimeoutFlag,
    },
}

pub(crate) fn run(session: &ApiSession, verb: KeyVerb) -> Result {
    match verb {
        KeyVerb::List { place, timeout } => {
            let job: KeyJob = typed(&job(session, &place, KeyJobKind::Search, &timeout)?)?;
            if job.truncated {
                print::note(&format!("The search stopped at {} keys.", job.found));
            }
            let columns = print::columns! { |found: FoundKey|
                "KEY" => found.key + if found.shortened { "…" } else { "" },
                "NODE" => found.node_name,
                "SIZE" => format::bytes(found.bytes),
                "EXPIRES" => optional(found.expires_at.map(time)),
            };
            session.list(&format!("/key-jobs/{}/keys", job.id), columns)
        }
        KeyVerb::Show(place) => session.show(&place.query(session, "key")?),
        KeyVerb::Get(place) => {
            let answer = session.get(&place.query(session, "value")?)?;
            let found: ItemValue = typed(&answer)?;
            match session.json {
                true => print::json(&answer),
                // A terminal gets nothing that it might obey.
                false if print::is_terminal() => found.value.lines().try_for_each(print::line),
                false => print::bytes(&found.bytes()),
            }
        }
        KeyVerb::Set { place, value, ttl_seconds, flags, keep_ttl, if_absent } => {
            let typed_in = || input::file(Path::new("-"), MAX_EDITED_BYTES);
            let bytes = value.map_or_else(typed_in, |text| Ok(text.into_bytes()))?;
            let item = ItemChange {
                key: place.key.clone(),
                value: to_hex(&bytes),
                encoding: Some(Encoding::Hex),
                flags,
                ttl_seconds,
                version: None,
                keep_ttl: keep_ttl.then_some(true),
                if_absent: if_absent.then_some(true),
            };
            let answer = session.post(&place.route(session, "key")?, item)?;
            session.done(&answer, &format!("Stored {}.", place.key))
        }
        KeyVerb::Remove { place, prefix: false, .. } => {
            session.remove(&place.query(session, "key")?, &format!("Deleted {}.", place.key))
        }
        KeyVerb::Remove { place, consent, timeout, .. } => {
            consent.ask(|| Ok(format!("Delete all keys that begin with {}?", place.key)))?;
            report_deletion(session, &job(session, &place, KeyJobKind::Deletion, &timeout)?)
        }
        KeyVerb::RemoveOutside { cluster, dry_run, consent, timeout } => {
            let path = format!("{}/outside-keys", cluster_path(&cluster));
            let found = session.get(&path)?;
            let summary = typed::<UnmanagedKeys>(&found)?.summary();
            if dry_run {
                return session.done(&found, &summary);
            }
            print::note(&summary);
            consent.ask(|| Ok(format!("Delete all unmanaged keys in {cluster}?")))?;
            let started = session.post(&format!("{path}/delete"), json!({"confirm": cluster}))?;
            report_deletion(session, &follow(session, started, &timeout)?)
        }
    }
}

fn report_deletion(session: &ApiSession, answer: &Value) -> Result {
    let deleted = typed::<KeyJob>(answer)?.deleted as usize;
    session.done(answer, &format!("Deleted {}.", plural(deleted, "key")))
}

/// Starts a job, and gives it once it is done.
fn job(
    session: &ApiSession,
    place: &KeySpaceArguments,
    kind: KeyJobKind,
    timeout: &TimeoutFlag,
) -> Result<Value> {
    let new = json!({"kind": kind, "prefix": place.key});
    follow(session, session.post(&place.route(session, "key-jobs")?, new)?, timeout)
}

/// Gives the job in `answer` once it is done.
fn follow(session: &ApiSession, mut answer: Value, timeout: &TimeoutFlag) -> Result<Value> {
    let began = Instant::now();
    with_bar(|bar| {
        loop {
            let KeyJob { id, kind, state, progress, found, deleted, problem, .. } = typed(&answer)?;
            let problem = problem.unwrap_or_default();
            match state {
                OperationState::Running => {
                    advance(bar, progress, &format!("{found} found. {problem}"))
                }
                OperationState::Done => return Ok(answer),
                _ => {
                    let mut message = format!("It has ended as {state}. {problem}");
                    if kind == KeyJobKind::Deletion {
                        let keys = plural(deleted as usize, "key");
                        message = format!("{} Deleted {keys}.", message.trim_end());
                    }
                    return Err(Exit::OperationFailed.because(message));
                }
            }
            if timeout.has_run_out(began) {
                let message = format!("the {kind} goes on, as /key-jobs/{id}");
                return Err(Exit::TimedOut.because(message));
            }
            sleep(ASK_EVERY);
            answer = session.get(&format!("/key-jobs/{id}"))?;
        }
    })
}
