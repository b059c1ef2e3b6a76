//! `memdeck adoption`, and the flags by which a new bucket adopts.

use std::path::PathBuf;

use clap::{ArgGroup, Args, Subcommand};
use memdeck_model::{
    adoption::{Adoption, AdoptionState, FinishAdoption, NewAdoption, TakeOver},
    adoption_preview::{AdoptionPreview, NewAdoptionPreview, PreviewedServer},
    buckets::Bucket,
    copies::Copies,
    format::{self, or_unknown},
    inventory::MAX_IMPORT_BYTES,
};
use serde_json::Value;

use crate::{
    failure::{Exit, Result},
    input::{self, ConfirmFlag},
    moves,
    operations::WaitFlags,
    print::{self, columns, optional},
    session::{ApiSession, part, typed},
};

/// The group of the arguments that name the old servers. A command takes one of them.
pub(crate) const OLD_SERVERS: &str = "old_servers";

#[derive(Subcommand)]
pub enum AdoptionVerb {
    /// Find the hashing that placed the keys on some servers, and count them. It changes nothing
    #[command(group = ArgGroup::new(OLD_SERVERS).required(true))]
    Preview {
        /// A list of servers or twemproxy's file, or - for standard input
        #[arg(group = OLD_SERVERS)]
        file: Option<PathBuf>,
        /// In place of a file: host:port,host:port, spelled and ordered as the clients have them
        #[arg(long, group = OLD_SERVERS, value_name = "LIST", value_delimiter = ',')]
        servers: Option<Vec<String>>,
        #[command(flatten)]
        keys: AdoptedKeyFlags,
        /// The cluster of the bucket that would adopt them
        #[arg(long, env = "MEMDECK_CLUSTER", value_name = "NAME")]
        cluster: Option<String>,
        /// Its copies: 1, 2, 3 or all
        #[arg(long)]
        copies: Option<Copies>,
        /// Its quota. By default what the keys need
        #[arg(long, value_name = "MB")]
        quota_mb: Option<i64>,
    },
    /// Move a sharing bucket's keys from its old servers to its own nodes
    TakeOver {
        bucket: String,
        /// Copy at most this many keys a second
        #[arg(long, value_name = "N")]
        keys_per_second: Option<i64>,
        /// Where a server cannot list all its keys: for how long those that are read are copied.
        /// By default 600
        #[arg(long, value_name = "SECONDS")]
        warm_seconds: Option<i64>,
        /// The time to live of a copy whose old server does not tell the original's. By default 3600
        #[arg(long, value_name = "SECONDS")]
        unknown_ttl_seconds: Option<i64>,
        #[command(flatten)]
        consent: ConfirmFlag,
        #[command(flatten)]
        waiting: WaitFlags,
    },
    /// Serve a bucket from its old servers again
    GoBack {
        bucket: String,
        #[command(flatten)]
        waiting: WaitFlags,
    },
    /// End a bucket's link to its old servers
    Finish {
        bucket: String,
        /// Also delete the adopted keys from the old servers
        #[arg(long)]
        delete_old_keys: bool,
        #[command(flatten)]
        consent: ConfirmFlag,
        #[command(flatten)]
        waiting: WaitFlags,
    },
}

/// Which keys of the old servers are meant.
#[derive(Args)]
pub struct AdoptedKeyFlags {
    /// The pool, if twemproxy's file has several
    #[arg(long, value_name = "NAME", requires = OLD_SERVERS)]
    pool: Option<String>,
    /// How the clients pick a key's server, such as dalli. By default it is detected
    #[arg(long, value_name = "NAME", requires = OLD_SERVERS)]
    hashing: Option<String>,
    /// Adopt only the keys that begin with it
    #[arg(long, value_name = "TEXT", requires = OLD_SERVERS)]
    prefix: Option<String>,
}

impl AdoptedKeyFlags {
    /// None without a `file` or `servers`.
    pub(crate) fn adoption(
        self,
        file: Option<PathBuf>,
        servers: Option<Vec<String>>,
    ) -> Result<Option<NewAdoption>> {
        let Self { pool, hashing, prefix } = self;
        let text = file.map(|file| input::text_file(&file, MAX_IMPORT_BYTES)).transpose()?;
        let is_given: bool = text.is_some() || servers.is_some();
        Ok(is_given.then_some(NewAdoption { servers, text, pool, hashing, prefix }))
    }
}

/// Says what is under way with `bucket`, if anything is.
pub(crate) fn note_progress(bucket: &Value) {
    let Ok(bucket) = typed::<Bucket>(bucket) else { return };
    let name: &str = &bucket.name;
    if let Some(Adoption { state, hashing, direct, .. }) = &bucket.adoption {
        let state: &str = match state {
            AdoptionState::Sharing => "shares the keys of its old servers",
            AdoptionState::Copying => "is copying the keys of its old servers",
            AdoptionState::TakenOver => "has taken over, and still writes to its old servers",
        };
        let traffic: String = direct.map_or("not known".to_owned(), |direct| {
            let [reads, writes] =
                [direct.reads_per_second, direct.writes_per_second].map(format::number);
            format!("{reads} reads and {writes} writes a second")
        });
        print::note(&format!("The bucket {name} {state} ({hashing}). Direct traffic: {traffic}."));
    }
    if let Some(id) = bucket.operation_id {
        print::note(&format!(
            "The bucket {name} has an operation. See: memdeck operation show {id}"
        ));
    }
}

/// What a take-over of `bucket` would risk, each in a sentence.
fn risks(bucket: &Bucket) -> Vec<String> {
    let is_sharing = |adoption: &&Adoption| adoption.state == AdoptionState::Sharing;
    let Some(Adoption { direct, bytes, .. }) = bucket.adoption.as_ref().filter(is_sharing) else {
        return Vec::new();
    };
    const STALE: &str = "The bucket would not see them, and would serve stale values.";
    let writes: Option<String> = match direct.map(|direct| direct.writes_per_second) {
        None => Some(format!("It is not known whether direct writes still arrive. {STALE}")),
        Some(writes) if writes > 0.0 => {
            Some(format!("Direct writes still arrive, at {}. {STALE}", format::rate(writes)))
        }
        Some(_) => None,
    };
    let room = bytes.and_then(|bytes| moves::over_quota(bytes, bucket.copies, bucket.quota_mb));
    writes.into_iter().chain(room).collect()
}

/// Fails if no hashing fits, so that a script does not go on to adopt.
fn report_preview(session: &ApiSession, answer: &Value) -> Result {
    let preview: AdoptionPreview = typed(answer)?;
    if session.json {
        print::json(answer)?;
    } else {
        let columns = columns! { |server: &PreviewedServer|
            "SERVER" => server.address,
            "NAME" => server.label,
            "WEIGHT" => server.weight,
            "VERSION" => optional(server.version.as_ref()),
            "LISTING" => server.listing,
            "KEYS" => or_unknown(server.keys, format::count),
        };
        print::table(&preview.servers, columns)?;
        summary(&preview).iter().try_for_each(|line| print::line(line))?;
    }
    preview.notes.iter().for_each(|note| print::note(note));
    preview.hashing.map(drop).ok_or_else(|| Exit::Trouble.because("No hashing fits these servers."))
}

fn summary(preview: &AdoptionPreview) -> Vec<String> {
    let AdoptionPreview { hashing, matched, sampled, keys, bytes, .. } = preview;
    let verdict = |fits: Option<bool>| match fits {
        Some(true) => "which fits",
        Some(false) => "which does not fit",
        None => "which may or may not fit",
    };
    let mut lines: Vec<String> = vec![match hashing {
        Some(name) if *sampled == 0 => format!("Hashing: {name}, with no key to check it on"),
        Some(name) => {
            let (share, sampled) =
                (format::percent(*matched), format::counted(*sampled, "sampled key"));
            format!("Hashing: {name}, which explains {share} of {sampled}")
        }
        None => "Hashing: none fits".to_owned(),
    }];
    let about: &str = if preview.estimated { "about " } else { "" };
    let (keys, bytes) = (or_unknown(*keys, format::count), or_unknown(*bytes, format::bytes));
    lines.push(format!("Keys: {about}{keys}, in {about}{bytes}"));
    if let Some(quota) = preview.quota_needed_mb.map(format::megabytes) {
        lines.push(format!("Quota needed: {quota}, {}", verdict(preview.fits)));
    }
    if let Some(extra) = preview.extra_bytes.map(format::bytes) {
        let verdict: &str = verdict(preview.extra_is_free);
        lines.push(format!("More memory on the nodes, until the old keys go: {extra}, {verdict}"));
    }
    lines
}

pub(crate) fn run(session: &ApiSession, verb: AdoptionVerb) -> Result {
    let path = |bucket: &str, rest: &str| format!("/buckets/{}{rest}", part(bucket));
    match verb {
        AdoptionVerb::Preview { file, servers, keys, cluster, copies, quota_mb } => {
            let NewAdoption { servers, text, pool, hashing, prefix } =
                keys.adoption(file, servers)?.unwrap_or_default();
            let asked = NewAdoptionPreview {
                servers,
                text,
                pool,
                hashing,
                prefix,
                cluster,
                copies,
                quota_mb,
            };
            report_preview(session, &session.post("/adoption-previews", asked)?)
        }
        AdoptionVerb::TakeOver {
            bucket,
            keys_per_second,
            warm_seconds,
            unknown_ttl_seconds,
            consent,
            waiting,
        } => {
            let risks: Vec<String> = risks(&typed(&session.get(&path(&bucket, ""))?)?);
            risks.iter().for_each(|risk| print::note(risk));
            if !risks.is_empty() {
                consent.ask(|| Ok("Take over all the same?".to_owned()))?;
            }
            let wanted = TakeOver { keys_per_second, warm_seconds, unknown_ttl_seconds };
            let answer: Value = session.post(&path(&bucket, "/adoption/take-over"), wanted)?;
            waiting.finish(session, &answer, &format!("The bucket {bucket} has taken over."))
        }
        AdoptionVerb::GoBack { bucket, waiting } => {
            let answer: Value = session.post(&path(&bucket, "/adoption/go-back"), ())?;
            let done = format!("The bucket {bucket} shares its old servers.");
            waiting.finish(session, &answer, &done)
        }
        AdoptionVerb::Finish { bucket, delete_old_keys, consent, waiting } => {
            let more: &str = if delete_old_keys { ", and delete its old keys" } else { "" };
            consent.ask(|| Ok(format!("Finish with no way back for {bucket}{more}?")))?;
            let wanted = FinishAdoption { delete_old_keys: Some(delete_old_keys) };
            let answer: Value = session.post(&path(&bucket, "/adoption/finish"), wanted)?;
            waiting.finish(session, &answer, &format!("Finished the adoption by {bucket}."))
        }
    }
}
