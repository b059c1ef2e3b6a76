//! `memdeck bucket`.

use std::path::PathBuf;

use clap::{ArgGroup, Args, Subcommand};
use memdeck_model::{
    buckets::{Activity, Bucket, BucketChange, BucketFilter, BucketLogin, Rotation},
    copies::Copies,
    format::{self, megabytes, or_unknown},
    limits::{BucketMode, LimitChanges, Limits},
    stats::Range,
    usage::Usage,
};
use serde_json::{Value, json};

use crate::{
    adoption::{self, AdoptedKeyFlags, OLD_SERVERS},
    connecting,
    failure::{Exit, Result},
    input::{ConfirmFlag, OrNone, patch},
    misses, moves,
    operations::{BucketWait, WaitFlags},
    periods::{MomentFlags, PeriodFlags},
    print::{self, columns, optional},
    session::{ApiSession, part, typed, with_query},
    stats,
};

#[derive(Subcommand)]
pub enum BucketVerb {
    /// List buckets
    List {
        /// Only this cluster's
        #[arg(long, env = "MEMDECK_CLUSTER", value_name = "NAME")]
        cluster: Option<String>,
        /// Only this tenant's
        #[arg(long, value_name = "NAME")]
        tenant: Option<String>,
        /// Only this application's
        #[arg(long, value_name = "NAME")]
        application: Option<String>,
        /// Text in the name, the tenant or the application
        #[arg(long, value_name = "TEXT")]
        search: Option<String>,
    },
    /// Show a bucket, with the address to connect to
    Show { name: String },
    /// Print a program, or a framework's settings, that connects to it
    Snippet {
        name: String,
        /// Such as python or django. Without it, all are listed
        client: Option<String>,
        /// Log in on the shared port, even if the bucket has a port of its own
        #[arg(long)]
        shared_port: bool,
    },
    /// Show its items by size, time to live and prefix
    Contents { name: String },
    /// Show the hit ratio that other quotas would give
    Sizing {
        name: String,
        #[command(flatten)]
        moment: MomentFlags,
    },
    /// Show why its gets miss
    Misses {
        name: String,
        #[command(flatten)]
        period: PeriodFlags,
    },
    /// Show the traffic and memory of each shape of key
    Families {
        name: String,
        #[command(flatten)]
        period: PeriodFlags,
    },
    /// Print or replace the patterns that sort its keys into families
    Patterns {
        name: String,
        /// Such as 'v2:product:*'. The first that matches a key is its family
        patterns: Vec<String>,
        /// Leave it to the families that are found automatically
        #[arg(long, conflicts_with = "patterns")]
        clear: bool,
    },
    /// Show the hits, misses and load time of each name that its applications cache
    CachedNames {
        name: String,
        /// How far back: 5m, 6h or 7d
        #[arg(long, default_value = "1h")]
        range: Range,
    },
    /// Create a bucket, and print its secret
    Add(NewBucketFlags),
    /// Change a bucket, or move it to another cluster
    Set(BucketChangeFlags),
    /// Empty a bucket
    Flush(DestructiveFlags),
    /// Replace a bucket's secret, and print the new one
    Rotate {
        name: String,
        /// How long the old one stays valid. By default it ends at once
        #[arg(long, value_name = "SECONDS")]
        grace_seconds: Option<i64>,
    },
    /// End the old secret's grace period
    RevokeOldSecret { name: String },
    /// Delete a bucket and its data
    Remove(DestructiveFlags),
}

#[derive(Args)]
pub struct NewBucketFlags {
    name: String,
    /// Its total across the cluster, copies included
    #[arg(long, value_name = "MB")]
    quota_mb: i64,
    /// By default `default`
    #[arg(long, env = "MEMDECK_CLUSTER", value_name = "NAME")]
    cluster: Option<String>,
    #[command(flatten)]
    settings: BucketFlags,
    /// Start with the keys of this bucket
    #[arg(long, value_name = "BUCKET", conflicts_with = OLD_SERVERS)]
    copy_from: Option<String>,
    /// Share the keys of the servers in a list or in twemproxy's file, or - for standard input
    #[arg(long, group = OLD_SERVERS, value_name = "FILE")]
    adopt: Option<PathBuf>,
    /// In place of that file: host:port,host:port, spelled and ordered as the clients have them
    #[arg(long, group = OLD_SERVERS, value_name = "LIST", value_delimiter = ',')]
    adopt_servers: Option<Vec<String>>,
    #[command(flatten)]
    keys: AdoptedKeyFlags,
    #[command(flatten)]
    waiting: WaitFlags,
}

#[derive(Args)]
#[command(group = ArgGroup::new("place").args(["tenant", "cluster", "copies"]).multiple(true))]
pub struct BucketChangeFlags {
    name: String,
    /// Its total across the cluster, copies included
    #[arg(long, value_name = "MB")]
    quota_mb: Option<i64>,
    // Not from MEMDECK_CLUSTER, with which any change would move the bucket.
    /// Move it there, with its keys, its port and its secret
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
    #[command(flatten)]
    settings: BucketFlags,
    /// With --tenant: end the old secret in the same step, and print the new one
    #[arg(long, requires = "tenant")]
    rotate_secret: bool,
    /// With --tenant, --cluster or --copies: empty the bucket in the same step
    #[arg(long, requires = "place")]
    flush: bool,
    #[command(flatten)]
    consent: ConfirmFlag,
    #[command(flatten)]
    waiting: WaitFlags,
}

/// What is about to lose its data.
#[derive(Args)]
pub struct DestructiveFlags {
    pub(crate) name: String,
    #[command(flatten)]
    pub(crate) consent: ConfirmFlag,
}

impl DestructiveFlags {
    /// Asks, with the figures of the bucket or tenant at `path`.
    pub(crate) fn ask(&self, session: &ApiSession, path: &str, verb: &str) -> Result {
        self.consent.ask(|| {
            // A bucket's secret may flush it, but not look at it.
            let usage: Usage = match session.get(path) {
                Err(failure) if failure.exit == Exit::NotAllowed => {
                    return Ok(format!("{verb} {}?", self.name));
                }
                answer => typed(&answer?["usage"])?,
            };
            let (items, bytes) = (format::counted(usage.items, "item"), format::bytes(usage.bytes));
            Ok(format!("{verb} {}, and lose {items} ({bytes})?", self.name))
        })
    }
}

#[derive(Args)]
pub struct BucketFlags {
    /// Who owns it
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Its label. At first its name
    #[arg(long, value_name = "NAME")]
    application: Option<String>,
    /// 1, 2, 3 or all. Changing it moves the keys
    #[arg(long)]
    copies: Option<Copies>,
    /// Its own port, which needs no login, or `none`
    #[arg(long)]
    port: Option<OrNone<i64>>,
    /// Who may use that port, such as 10.0.0.0/8,10.1.2.3, or `none` for no limit
    #[arg(long, value_name = "LIST")]
    networks: Option<OrNone<String>>,
    /// read-write, read-only or suspended
    #[arg(long)]
    mode: Option<BucketMode>,
    /// Whether clients of the shared port that do not log in get it
    #[arg(long)]
    anonymous: Option<bool>,
    /// Whether its clients can follow its changes
    #[arg(long)]
    notifications: Option<bool>,
    /// Whether concurrent gets of one key share a trip to its node
    #[arg(long)]
    coalesce_gets: Option<bool>,
    /// Whether it is protected from deletion
    #[arg(long)]
    protected: Option<bool>,
    /// At each gateway, or `none`
    #[arg(long, value_name = "N")]
    max_ops_per_second: Option<OrNone<u32>>,
    /// At each gateway, or `none`
    #[arg(long, value_name = "N")]
    max_connections: Option<OrNone<u32>>,
    /// The largest value, or `none`
    #[arg(long, value_name = "BYTES")]
    max_value_bytes: Option<OrNone<u32>>,
    /// For items stored without one, or `none`
    #[arg(long, value_name = "SECONDS")]
    default_ttl_seconds: Option<OrNone<u32>>,
    /// A longer time to live is cut to this, or `none`
    #[arg(long, value_name = "SECONDS")]
    max_ttl_seconds: Option<OrNone<u32>>,
}

impl BucketFlags {
    fn change(self) -> BucketChange {
        let limits = LimitChanges {
            ops_per_second: patch(self.max_ops_per_second),
            connections: patch(self.max_connections),
            value_bytes: patch(self.max_value_bytes),
            default_ttl_seconds: patch(self.default_ttl_seconds),
            max_ttl_seconds: patch(self.max_ttl_seconds),
        };
        let split = |list: String| list.split(',').map(str::to_owned).collect::<Vec<String>>();
        BucketChange {
            tenant: self.tenant,
            application: self.application,
            port: patch(self.port),
            networks: patch(self.networks).map(|list| list.map(split).unwrap_or_default()),
            copies: self.copies,
            limit_changes: (limits != LimitChanges::default()).then_some(limits),
            protected: self.protected,
            mode: self.mode,
            anonymous: self.anonymous,
            notifications: self.notifications,
            coalesce_gets: self.coalesce_gets,
            ..BucketChange::default()
        }
    }
}

pub(crate) fn path(name: &str) -> String {
    format!("/buckets/{}", part(name))
}

pub(crate) fn ops(activity: Option<&Activity>) -> String {
    or_unknown(activity, |activity| format::rate(activity.ops_per_second))
}

pub(crate) fn hit_ratio(activity: Option<&Activity>) -> String {
    or_unknown(activity.and_then(|activity| activity.hit_ratio), format::percent)
}

fn reveal(session: &ApiSession, answer: &Value, verb: &str) -> Result {
    let BucketLogin { name, secret, .. } = typed(answer)?;
    let sentence = format!("{verb} the bucket {name}. Its secret is shown this once:");
    session.reveal(answer, &sentence, secret.expose())
}

pub(crate) fn run(session: &ApiSession, verb: BucketVerb) -> Result {
    match verb {
        BucketVerb::List { cluster, tenant, application, search } => {
            list(session, BucketFilter { cluster, tenant, application, search })
        }
        BucketVerb::Show { name } => connecting::show(session, &path(&name)),
        BucketVerb::Snippet { name, client, shared_port } => {
            connecting::snippet(session, &path(&name), client.as_deref(), shared_port)
        }
        BucketVerb::Contents { name } => stats::contents(session, &path(&name)),
        BucketVerb::Sizing { name, moment } => stats::sizing(session, &path(&name), &moment),
        BucketVerb::Misses { name, period } => misses::causes(session, &path(&name), &period),
        BucketVerb::Families { name, period } => misses::families(session, &path(&name), &period),
        BucketVerb::Patterns { name, patterns, clear } => {
            let new: Option<Vec<String>> = (clear || !patterns.is_empty()).then_some(patterns);
            misses::patterns(session, &path(&name), new)
        }
        BucketVerb::CachedNames { name, range } => {
            stats::cached_names(session, &path(&name), range)
        }
        BucketVerb::Add(flags) => add(session, flags),
        BucketVerb::Set(flags) => set(session, flags),
        BucketVerb::Flush(bucket) => {
            let path = path(&bucket.name);
            bucket.ask(session, &path, "Flush")?;
            session
                .trigger(&format!("{path}/flush"), &format!("Flushed the bucket {}.", bucket.name))
        }
        BucketVerb::Rotate { name, grace_seconds } => {
            let answer =
                session.post(&format!("{}/secret", path(&name)), Rotation { grace_seconds })?;
            reveal(session, &answer, "Rotated")
        }
        BucketVerb::RevokeOldSecret { name } => session.remove(
            &format!("{}/old-secret", path(&name)),
            &format!("Revoked the old secret of {name}."),
        ),
        BucketVerb::Remove(bucket) => {
            let path = path(&bucket.name);
            bucket.ask(session, &path, "Delete")?;
            session.remove(&path, &format!("Deleted the bucket {}.", bucket.name))
        }
    }
}

fn list(session: &ApiSession, filter: BucketFilter) -> Result {
    let items: Vec<Value> = session.items(&with_query("/buckets", filter), usize::MAX)?;
    let columns = columns! { |bucket: Bucket|
        "NAME" => bucket.name,
        "TENANT" => bucket.tenant,
        "CLUSTER" => bucket.cluster,
        "COPIES" => bucket.copies,
        "PORT" => optional(bucket.port),
        "MODE" => bucket.mode,
        "USED" => format::bytes(bucket.usage.bytes),
        "QUOTA" => megabytes(bucket.quota_mb),
        "OPS" => ops(bucket.activity.as_ref()),
        "HIT RATIO" => hit_ratio(bucket.activity.as_ref()),
    };
    session.table(items.clone(), columns).map(|()| items.iter().for_each(adoption::note_progress))
}

fn add(session: &ApiSession, flags: NewBucketFlags) -> Result {
    let mut change: BucketChange = flags.settings.change();
    change.limits = change.limit_changes.take().map(|it| it.applied_to(Limits::default()));
    let mut new = json!(BucketChange { quota_mb: Some(flags.quota_mb), ..change });
    (new["name"], new["cluster"]) = (json!(flags.name), json!(flags.cluster));
    if let Some(original) = &flags.copy_from {
        new["copy_from"] = json!(original);
    } else if let Some(adoption) = flags.keys.adoption(flags.adopt, flags.adopt_servers)? {
        new["adopt"] = json!(adoption);
    }
    let answer: Value = session.post("/buckets", &new)?;
    reveal(session, &answer, "Created")?;
    if answer["operation_id"].is_number() {
        flags.waiting.follow(session, &answer, BucketWait::ToTheEnd)?;
    } else if new["adopt"].is_object()
        && let Ok(bucket) = session.get(&path(&print::value(&answer["name"])))
    {
        adoption::note_progress(&bucket);
    }
    Ok(())
}

fn set(session: &ApiSession, flags: BucketChangeFlags) -> Result {
    let BucketChangeFlags { name, quota_mb, cluster, settings, consent, waiting, .. } = flags;
    let (path, done) = (path(&name), format!("Saved the bucket {name}."));
    let old: Bucket = typed(&session.get(&path)?)?;
    let [rotate_secret, flush] = [flags.rotate_secret, flags.flush].map(|it| it.then_some(true));
    let change = BucketChange { quota_mb, cluster, rotate_secret, flush, ..settings.change() };
    let new_copies: Option<Copies> = change.copies.filter(|copies| *copies != old.copies);
    let is_given_away: bool = change.tenant.as_ref().is_some_and(|tenant| *tenant != old.tenant);
    let flushes: bool = flags.flush || (is_given_away && new_copies.is_some());
    if flushes {
        let verb: &str = if is_given_away { "Give away and flush" } else { "Move and flush" };
        DestructiveFlags { name, consent }.ask(session, &path, verb)?;
    } else if let Some(copies) = new_copies {
        let quota_mb: u64 = quota_mb.map_or(old.quota_mb, i64::unsigned_abs);
        let one_copy: u64 = old.usage.bytes / u64::from(old.copies.code());
        moves::over_quota(one_copy, copies, quota_mb).inspect(|warning| print::note(warning));
        consent.ask(|| Ok(format!("Change the copies of {name}? {}", moves::MAY_FLUSH)))?;
    }
    let answer: Value = session.patch(&path, change)?;
    report_change(session, &old, &answer, &done)?;
    let changes_cluster: bool = answer["cluster"] != old.cluster.as_str();
    if flushes || !(changes_cluster || new_copies.is_some()) {
        return Ok(());
    }
    moves::note_if_emptied(&answer, old.operation_id.is_some());
    waiting.follow(session, &answer, BucketWait::for_a_move(changes_cluster))
}

/// Says that a change of the bucket `old` is `done`, and what its earlier tenant can still do.
fn report_change(session: &ApiSession, old: &Bucket, answer: &Value, done: &str) -> Result {
    if let Some(secret) = answer["secret"].as_str() {
        let sentence = format!("{done} Its new secret is shown this once:");
        return session.reveal(answer, &sentence, secret);
    }
    let Bucket { name, tenant, .. } = old;
    if answer["tenant"] != tenant.as_str() {
        print::note(&format!(
            "The secret that {tenant} has still works. End it with `memdeck bucket rotate {name}`."
        ));
    }
    session.done(answer, done)
}
