//! What it takes to give a bucket other copies or another cluster, and the card of its operation.

use memdeck_model::{MB, copies::Copies};

use super::data::{BucketData, BucketForm};
use crate::features::{operations::progress, prelude::*};

/// What the size of a bucket after a move is worked out from.
#[derive(Clone)]
pub struct MoveEstimate {
    bucket: Bucket,
    /// Each cluster's name and number of nodes, if the user sees those.
    clusters: Vec<(String, u32)>,
}

impl MoveEstimate {
    pub fn new(bucket: &Bucket, form: &BucketForm) -> Self {
        let clusters = form.cluster_names.iter().cloned().zip(form.node_counts.clone()).collect();
        Self { bucket: bucket.clone(), clusters }
    }

    /// How many times each key is stored. None where that takes a number of nodes that is unknown.
    fn replicas(&self, cluster: &str, copies: Copies) -> Option<u64> {
        match self.clusters.iter().find(|(name, _)| name == cluster) {
            Some((_, nodes)) => Some(copies.on(*nodes as usize).max(1) as u64),
            None => (copies != Copies::ON_EVERY_NODE).then(|| copies.code().into()),
        }
    }

    /// What `usage` comes to with the form's cluster and copies.
    pub fn usage_after(&self, usage: Usage, values: &FormValues) -> Result<Option<Usage>, Problem> {
        let Bucket { cluster, copies, .. } = &self.bucket;
        let wanted: String = values.optional("cluster").unwrap_or_else(|| cluster.clone());
        let counts =
            self.replicas(cluster, *copies).zip(self.replicas(&wanted, values.parse("copies")?));
        Ok(counts.map(|(before, after)| {
            let scale = |amount: u64| amount.saturating_mul(after) / before;
            Usage { items: scale(usage.items), bytes: scale(usage.bytes), ..usage }
        }))
    }

    /// What the form's move would do.
    pub fn review(&self, values: &FormValues) -> Result<Vec<Block>, Problem> {
        let Bucket { name, usage, adoption, .. } = &self.bucket;
        if adoption.is_some() {
            let cause = format!("{name} is adopting keys from other servers. Finish that first.");
            return Ok(vec![Block::Obstacle(cause)]);
        }
        let ending: &str = match values.changed("cluster") {
            true => "Its port and its secret stay the same.",
            false => {
                "Only if a node or a gateway is too old for that is the bucket flushed instead."
            }
        };
        let words = format!(
            "The bucket keeps its keys: an operation copies them while it serves. Meanwhile they need their memory twice, in the old place and in the new. {ending}"
        );
        let after: Option<u64> = self.usage_after(*usage, values)?.map(|it| it.bytes);
        let both: Option<u64> = after.map(|bytes| bytes.saturating_add(usage.bytes));
        let about = |bytes: u64| format!("About {}", format::bytes(bytes));
        let mut blocks = vec![
            Block::Callout(Tone::Neutral, words),
            Block::Figures(vec![
                ("Memory now", format::bytes(usage.bytes)),
                ("While it moves", or_unknown(both, about)),
                ("Afterwards", or_unknown(after, about)),
            ]),
        ];
        let quota: u64 = values.number("quota_mb")?.unsigned_abs().saturating_mul(MB);
        let warning: Option<String> = after.filter(|bytes| *bytes > quota).map(over_quota);
        blocks.extend(warning.map(|words| Block::Callout(Tone::Warning, words)));
        Ok(blocks)
    }
}

/// The warning for keys that will take `bytes`, which is more than the quota.
pub fn over_quota(bytes: u64) -> String {
    format!(
        "With every copy, the keys will need about {}. Unless the quota is at least {} MB, the least recently used are evicted.",
        format::bytes(bytes),
        bytes.div_ceil(MB)
    )
}

/// The bucket's operation, while it runs and after it has ended badly.
pub fn operation(live: Live<BucketData>) -> AnyView {
    let app = AppContext::current();
    let (shown, now) =
        (live.part(|data| data.operation.iter().cloned().collect()), live.part(|data| data.now));
    let view = move |operation: Memo<Operation>| {
        let Operation { id, summary, .. } = operation.get_untracked();
        let href = app.may(View).then(|| routes::operation(id).href());
        let dismiss =
            Button::new("Dismiss").does(move || app.amend(|route| route.with("operation", "")));
        let dismiss = hidden_if(move || operation.with(operation_status::is_running), dismiss);
        any_view! {
            <section class="card" aria-label="Operation">
                <header>
                    <div class="titled wrapping">
                        <h2><a class="subject" href=href>{summary}</a></h2>
                        {operation_status::state_badge(operation)}
                    </div>
                    <div class="tools">{progress::buttons(operation)} {dismiss}</div>
                </header>
                {progress::view(operation, now)}
            </section>
            {progress::problem(operation)}
            {progress::losses(operation)}
        }
    };
    each_live(shown, |it| it.id.to_string(), view)
}
