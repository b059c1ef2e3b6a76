//! The card that takes an adopting bucket through its steps, and their dialogs.

use memdeck_model::MB;

use super::data::{BucketData, following};
use super::{actions, moves::over_quota};
use crate::features::prelude::*;

const STEPS: [(&str, &str); 4] = [
    ("Look", "Find the clients' hashing"),
    ("Share", "Switch clients to the gateway"),
    ("Take over", "Move the keys into the bucket"),
    ("Finish", "End the link to the old servers"),
];
const COLUMNS: [(&str, &str); 3] =
    [("Server", "key"), ("memcached", "optional"), ("Lists its keys", "")];
const WHILE_SHARING: &str = "Until the bucket has taken over, the adopted keys have no quota, no copies and no failover: they are lost with their old server. The key browser does not reach them, and the change feed misses direct writes.";

/// Where an adoption stands, with the operation that is taking it further.
#[derive(Clone, Copy, PartialEq)]
enum AdoptionStage {
    Sharing,
    TakingOver,
    GoingBack,
    TakenOver,
    Finishing,
}

impl AdoptionStage {
    fn of(data: &BucketData) -> Self {
        let running = data.operation.as_ref().filter(|it| operation_status::is_running(it));
        let state = data.bucket.adoption.as_ref().map(|adoption| adoption.state);
        match (running.and_then(|it| it.bucket_action), state) {
            (Some(BucketAction::GoBack), _) => Self::GoingBack,
            (Some(BucketAction::Finish), _) | (_, None) => Self::Finishing,
            (Some(_), _) | (_, Some(AdoptionState::Copying)) => Self::TakingOver,
            (None, Some(AdoptionState::Sharing)) => Self::Sharing,
            (None, Some(AdoptionState::TakenOver)) => Self::TakenOver,
        }
    }

    /// Its place in [`STEPS`].
    fn step(self) -> usize {
        match self {
            Self::Sharing | Self::GoingBack => 1,
            Self::TakingOver => 2,
            Self::TakenOver | Self::Finishing => 3,
        }
    }

    /// How things stand, and what an admin does next.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Sharing => (
                "The bucket and the old clients see one cache.",
                "Point your application servers at this bucket, one at a time. When no direct traffic is left, take over.",
            ),
            Self::TakingOver => (
                "The keys are being copied into the bucket.",
                "The old servers answer reads until all are there. Going back loses nothing.",
            ),
            Self::GoingBack => {
                ("The bucket is going back to its old servers.", "They have had every write.")
            }
            Self::TakenOver => (
                "The bucket serves from its own nodes.",
                "Writes still reach the old servers, so going back loses nothing. Finish when you no longer need that.",
            ),
            Self::Finishing => ("The link to the old servers is ending.", ""),
        }
    }
}

/// What the old servers held for the bucket when it began.
pub fn found(adoption: &Adoption) -> String {
    let Some(keys) = adoption.keys else { return "Not counted".to_owned() };
    let size = adoption.bytes.map(|bytes| format!(", {}", format::bytes(bytes)));
    format!("{}{} at the start", format::counted(keys, "key"), size.unwrap_or_default())
}

pub fn which_keys(adoption: &Adoption) -> String {
    match adoption.prefix.as_str() {
        "" => "all adopted keys".to_owned(),
        prefix => format!("the keys that begin with “{prefix}”"),
    }
}

pub fn lists_all(adoption: &Adoption) -> bool {
    adoption.servers.iter().all(|server| server.listing == KeyListing::Complete)
}

pub fn listing(listing: KeyListing) -> Cell {
    match listing {
        KeyListing::Complete => Cell::state(Tone::Good, "All", ""),
        KeyListing::Partial => Cell::state(Tone::Warning, "Most", ""),
        KeyListing::Unavailable => Cell::state(Tone::Warning, "None", ""),
    }
}

/// None if no one writes to the old servers but Memdeck.
fn direct_writes(adoption: &Adoption) -> Option<String> {
    const RISK: &str = "The bucket's own nodes do not get such writes, and can then serve stale values. Switch those clients first.";
    let Some(DirectTraffic { writes_per_second: writes, .. }) = adoption.direct else {
        return Some(format!(
            "Direct writes cannot be measured just now, so some may still be arriving. {RISK}"
        ));
    };
    let others: &str = if adoption.prefix.is_empty() {
        ""
    } else {
        " Writes to keys without the prefix count too, and do no harm."
    };
    (writes > 0.0).then(|| {
        format!("Direct writes are still arriving, at {}. {RISK}{others}", format::rate(writes))
    })
}

fn traffic(adoption: &Adoption) -> [(&'static str, String); 3] {
    let rate = |pick: fn(DirectTraffic) -> f64| {
        adoption.direct.map(pick).map_or("Unknown".to_owned(), format::rate)
    };
    [
        ("Direct reads", rate(|it| it.reads_per_second)),
        ("Direct writes", rate(|it| it.writes_per_second)),
        ("From gateways", rate(|it| it.gateway_ops_per_second)),
    ]
}

/// Nothing for a bucket that adopts no keys.
pub fn adoption(live: Live<BucketData>, bucket: Memo<Bucket>) -> AnyView {
    let adoptions = memo(move || bucket.get().adoption.into_iter().collect());
    each_live(adoptions, |it| it.hashing.clone(), move |adoption| steps(live, bucket, adoption))
}

fn steps(live: Live<BucketData>, bucket: Memo<Bucket>, adoption: Memo<Adoption>) -> AnyView {
    use AdoptionStage::{Sharing, TakenOver, TakingOver};
    let (stage, is_admin) =
        (live.part(|data| AdoptionStage::of(data)), AppContext::current().may(Administer));
    let steps = STEPS.iter().enumerate().map(|(index, &(title, purpose))| {
        let (is_done, is_open) = (move || index < stage.get().step(), move || index == stage.get().step());
        view! {
            <li class:done=is_done class:open=is_open aria-current=move || is_open().then_some("step")>
                <span class="step">{Icon::CHECK.view()}</span>
                <b>{title}</b>
                <small>{purpose}</small>
            </li>
        }
    });
    let nodes = move || live.peek(|data| data.cluster.as_ref().map_or(1, |it| it.nodes as usize));
    let take_over = Button::primary("Take over")
        .opens(Administer, move || take_over(bucket.get(), &adoption.get(), nodes()));
    let finish =
        Button::primary("Finish").opens(Administer, move || finish(bucket.get(), &adoption.get()));
    let go_back = Button::new("Go back").runs(Administer, move || go_back(bucket.get().name));
    let only_in = |stages: &'static [AdoptionStage], view: AnyView| {
        hidden_if(move || !stages.contains(&stage.get()), view)
    };
    let tools = vec![
        only_in(&[TakingOver, TakenOver], go_back),
        only_in(&[Sharing], take_over),
        only_in(&[TakenOver], finish),
    ];

    let rates = adoption.with_untracked(traffic).into_iter().enumerate();
    let rates = rates
        .map(|(index, (label, _))| (label, text(move || adoption.with(traffic)[index].1.clone())));
    let warning = live_callout(move || {
        let words: String = adoption.with(direct_writes)?;
        matches!(stage.get(), TakingOver | TakenOver).then_some((Tone::Warning, words))
    });
    let first: Adoption = adoption.get_untracked();
    let others: &str = if first.prefix.is_empty() {
        ""
    } else {
        " Other applications on these servers count too, whatever their keys' prefix."
    };
    let next = move || match stage.get() {
        Sharing | TakenOver if !is_admin => "An admin takes the next step.",
        stage => stage.words().1,
    };
    let body = any_view! {
        <div class="body adoption">
            <ol class="stepper" aria-label="Steps">{steps.collect_view()}</ol>
            <p><strong>{text(move || stage.get().words().0.to_owned())}</strong> " " {text(move || next().to_owned())}</p>
            {warning}
            {figures(rates.collect())}
            <small>{format!("Requests to the old servers in the last seconds. Direct ones come from anyone but Memdeck.{others}")}</small>
            {(!first.servers.is_empty()).then(|| servers(&first))}
        </div>
        {hidden_if(move || !bucket.read().is_on_old_servers(), footnote(WHILE_SHARING))}
    };
    card("Adoption", tools, body)
}

fn servers(adoption: &Adoption) -> AnyView {
    let row = |(index, server): (usize, &OldServer)| {
        let version: String = or_unknown(server.version.clone(), String::from);
        let address: String = server.address.to_string();
        TextRow::new(index).cell(address).cell(version).cell(listing(server.listing))
    };
    let rows: Vec<TextRow> = adoption.servers.iter().enumerate().map(row).collect();
    let mut summary =
        format!("{}, hashed by {}", format::plural(rows.len(), "old server"), adoption.hashing);
    if !adoption.prefix.is_empty() {
        summary += &format!(", for {}", which_keys(adoption));
    }
    let table = TextTable::fixed("old servers", &COLUMNS, rows).plain();
    any_view! { <details><summary>{summary}</summary> {group("shares", vec![table])}</details> }
}

/// The bucket's cluster has so many `nodes`.
fn take_over(bucket: Bucket, adoption: &Adoption, nodes: usize) -> Dialog {
    let Bucket { name, copies, quota_mb, .. } = bucket;
    let mut dialog = Dialog::new(format!("Take over the keys of {name}"))
        .text("The keys are copied into the bucket while it serves, with their values, flags and times to live. Writes go on reaching the old servers too, so you can go back.");
    if let Some(warning) = direct_writes(adoption) {
        dialog = dialog.warning(warning);
    }
    let needed = adoption.bytes.map(|bytes| bytes.saturating_mul(copies.on(nodes) as u64));
    if let Some(bytes) = needed.filter(|bytes| *bytes > quota_mb.saturating_mul(MB)) {
        dialog = dialog.warning(over_quota(bytes));
    }
    let [reads, writes, _] = traffic(adoption);
    dialog = dialog
        .figures(vec![
            ("On the old servers", found(adoption)),
            ("Quota", format::megabytes(quota_mb)),
            reads,
            writes,
        ])
        .field(operation_status::throttle_field(None));
    if !lists_all(adoption) {
        let warm = Field::number("warm_seconds", "Warming time in seconds", Some(DEFAULT_WARM_SECONDS.into()))
            .hint("An old server cannot list all its keys. For this long, those that are read are copied.");
        let seconds: Option<u64> = Some(DEFAULT_UNKNOWN_TTL_SECONDS.into());
        let ttl = Field::number("unknown_ttl_seconds", "TTL in seconds, where unknown", seconds)
            .hint("A server before 1.6.13 may not tell a key's own.");
        dialog = dialog.half(warm).half(ttl);
    }
    dialog.action("Take over", async move |values| {
        let wanted = TakeOver {
            keys_per_second: values.optional_number("keys_per_second")?,
            warm_seconds: values.optional_number("warm_seconds")?,
            unknown_ttl_seconds: values.optional_number("unknown_ttl_seconds")?,
        };
        let id = actions::start_take_over(name.clone(), wanted).await?;
        Ok(Followup::default().go_to(following(&name, Some(id))))
    })
}

async fn go_back(name: String) -> Result<Followup, Problem> {
    let id = actions::go_back(name.clone()).await?;
    Ok(Followup::done(format!("{name} is going back to its old servers."))
        .go_to(following(&name, Some(id))))
}

fn finish(bucket: Bucket, adoption: &Adoption) -> Dialog {
    let Bucket { name, usage, .. } = bucket;
    let servers: String = format::plural(adoption.servers.len(), "old server");
    let mut dialog = Dialog::new(format!("Finish the adoption by {name}?")).text(format!(
        "Writes stop reaching the {servers}, and there is no going back. The keys there grow stale, so no client may read them any more."
    ));
    if adoption.direct.is_none_or(|it| it.reads_per_second + it.writes_per_second > 0.0) {
        dialog = dialog.warning(match adoption.direct {
            Some(_) if adoption.prefix.is_empty() => "Some clients still go straight to the old servers.",
            Some(_) => "Some clients still go straight to the old servers, for these keys or for others.",
            None => "Direct traffic cannot be measured just now, so some clients may still go straight to the old servers.",
        });
    }
    let held: String = match usage.items {
        0 => "None counted yet".to_owned(),
        items => format!("{}, {}", format::counted(items, "item"), format::bytes(usage.bytes)),
    };
    let [reads, writes, _] = traffic(adoption);
    dialog = dialog.figures(vec![
        ("In the bucket", held),
        ("On the old servers", found(adoption)),
        reads,
        writes,
    ]);
    dialog = match adoption.servers.iter().any(|server| server.listing == KeyListing::Unavailable) {
        true => dialog.text("An old server does not list its keys, so they stay until they expire or are evicted."),
        false => dialog.field(Field::flag("delete_old_keys", "Delete the old keys", false).hint(format!(
            "Deletes {} from the old servers, one by one. Otherwise they stay until they expire or are evicted.",
            which_keys(adoption)
        ))),
    };
    dialog.destructive().action("Finish", async move |values| {
        let wanted = FinishAdoption { delete_old_keys: Some(values.flag("delete_old_keys")) };
        let id = actions::end_adoption(name.clone(), wanted).await?;
        Ok(Followup::done(format!("{name} is ending the link to its old servers."))
            .go_to(following(&name, Some(id))))
    })
}
