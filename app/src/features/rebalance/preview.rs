//! What a change of nodes would do, as a dialog shows it before the operator confirms.

use super::actions;
use crate::features::prelude::*;

/// The cluster that a change is for.
#[derive(Clone)]
pub struct ClusterNodes {
    pub cluster: String,
    /// Without buckets there is nothing to copy or to lose.
    pub has_buckets: bool,
    memory_mb: u64,
    down: Vec<NodeId>,
}

impl ClusterNodes {
    pub fn of(data: &Loaded<[Node]>) -> Self {
        let down = data.iter().filter(|node| node.state == NodeState::Down);
        Self { down: down.map(|node| node.id).collect(), ..Self::to_add(data) }
    }

    /// For a change that removes no node, from any page.
    pub fn to_add<T: ?Sized>(data: &Loaded<T>) -> Self {
        let cluster = data.cluster.as_ref();
        Self {
            down: Vec::new(),
            cluster: data.cluster_name.to_owned(),
            has_buckets: cluster.is_some_and(|cluster| cluster.buckets > 0),
            memory_mb: cluster.map_or(0, |cluster| cluster.memory_mb),
        }
    }
}

/// The control plane's preview of one change.
pub struct PreviewReport<'a> {
    scope: &'a ClusterNodes,
    preview: RebalancePreview,
    now: bool,
}

pub async fn of(scope: &ClusterNodes, change: Rebalance) -> Result<PreviewReport<'_>, Problem> {
    let only_removes = change.add.is_empty() && change.start.is_empty() && change.change.is_empty();
    // Nothing can be copied from a node that is down.
    let now = change.now || only_removes && change.remove.iter().all(|id| scope.down.contains(id));
    let preview = actions::preview_rebalance(scope.cluster.clone(), change).await?;
    Ok(PreviewReport { scope, preview, now })
}

/// What would be lost, in the control plane's words.
pub fn losses(forecast: &Forecast) -> Vec<Block> {
    let sentences = forecast.sentences.iter().map(|sentence| {
        let tone = if forecast.risk == Risk::Safe { Tone::Good } else { sentence.severity.into() };
        Block::Callout(tone, sentence.text.clone())
    });
    sentences.collect()
}

impl PreviewReport<'_> {
    fn moves_keys(&self) -> bool {
        let had_nodes = self.preview.nodes.iter().any(|node| node.share_before > 0.0);
        self.scope.has_buckets && had_nodes && self.preview.moved_share > 0.0
    }

    fn copies(&self) -> bool {
        self.moves_keys() && !self.now && !self.preview.needs_confirmation
    }

    pub fn leaves_no_node(&self) -> bool {
        self.preview.needs_confirmation
    }

    /// Shares, amounts and warnings.
    pub fn effects(&self) -> Vec<Block> {
        let Self { scope, preview, .. } = self;
        let warn = |text: &String| Block::Callout(Tone::Warning, text.clone());
        let mut blocks: Vec<Block> = preview.warnings.iter().map(warn).collect();
        if preview.nodes.iter().all(|node| node.id.is_none()) && preview.nodes.len() == 1 {
            // The first node gets everything, and nothing moves.
            return blocks;
        }
        let mut figures = Vec::new();
        if self.copies() {
            let about = |amount: String| format!("about {amount}");
            figures.extend([
                ("Share that moves", format::percent(preview.moved_share)),
                ("Keys to copy", or_unknown(preview.moved_keys.map(format::count), about)),
                ("Data to copy", or_unknown(preview.moved_bytes.map(format::bytes), about)),
            ]);
        }
        if scope.memory_mb != preview.memory_mb {
            let [before, after] = [scope.memory_mb, preview.memory_mb].map(format::megabytes);
            figures.push(("Cluster memory", format!("{before} → {after}")));
        }
        let nodes = preview.nodes.clone();
        blocks.push(Block::View((move || shares(&nodes)).into()));
        blocks.extend((!figures.is_empty()).then_some(Block::Figures(figures)));
        blocks.extend(preview.forecast.iter().filter(|_| scope.has_buckets).flat_map(losses));
        blocks.extend(self.remarks().into_iter().map(|(tone, text)| Block::Callout(tone, text)));
        blocks
    }

    fn remarks(&self) -> Vec<(Tone, String)> {
        let preview = &self.preview;
        if preview.needs_confirmation {
            let text = "This leaves no node. Until there is another, every read of the cluster's buckets misses and every write fails.";
            return vec![(Tone::Error, text.to_owned())];
        }
        let mut remarks = Vec::new();
        if preview.allocated_mb > preview.memory_mb.saturating_add(preview.flash_mb) {
            let quotas = format::megabytes(preview.allocated_mb);
            let text = format!("The buckets' quotas add up to {quotas}, more than will be left.");
            remarks.push((Tone::Warning, text));
        }
        if preview.operations_ahead > 0 && !self.now {
            let ahead = format::plural(preview.operations_ahead as usize, "operation");
            remarks.push((Tone::Neutral, format!("It will wait for {ahead} ahead of it.")));
        }
        remarks
    }

    /// The fields that only this outcome calls for.
    pub fn questions(&self) -> Option<Block> {
        let field = if self.preview.needs_confirmation {
            Field::flag("confirm", "Leave the buckets without a node", false)
        } else {
            self.copies().then(|| operation_status::throttle_field(None))?
        };
        Some(Block::Field(field))
    }
}

fn shares(nodes: &[NodePreview]) -> AnyView {
    let rows = nodes.iter().cloned().map(|node| {
        let leaves = node.share_after == 0.0;
        let detail = details(&[node.id.is_none().then(|| "new".to_owned()), node.zone]);
        let [before, after] = [node.share_before, node.share_after].map(format::percent);
        let [held, limit] = [node.bytes_after, node.limit_bytes];
        let fill = held.zip(limit).map(|(held, limit)| held as f64 / limit as f64);
        let overfull = !leaves && fill.is_some_and(|fill| fill > 1.0);
        let [held, limit] = [held, limit].map(|bytes| or_unknown(bytes, format::bytes));
        // A narrow cell may wrap before the limit, but not within it.
        let limit = format!("of {limit}").replace(' ', "\u{a0}");
        let memory = match leaves {
            true => format::UNKNOWN.into_any(),
            false => gauge(move || (format!("{held} {limit}"), fill)),
        };
        view! {
            <tr>
                <td><span class="subject">{node.name}</span> {small(detail.into_any())}</td>
                <td>{gauge(move || (format!("{before} → {after}"), Some(node.share_after)))}</td>
                <td class:overfull=overfull>{memory} {overfull.then(|| badge(Tone::Warning, "Over-full"))}</td>
            </tr>
        }
    });
    any_view! {
        <div class="table shares">
            <table aria-label="Nodes before and after">
                <thead>
                    <tr>
                        <th scope="col">"Node"</th>
                        <th scope="col">"Share"</th>
                        <th scope="col">"Memory after"</th>
                    </tr>
                </thead>
                <tbody>{rows.collect_view()}</tbody>
            </table>
        </div>
    }
}

/// What follows a change of nodes: its operation's page, unless nothing was copied or lost.
pub fn followup(operation: &Operation, leave_for: Option<Route>) -> Followup {
    let has_news = !operation.flows.is_empty() || operation.loss_summary.is_some();
    if operation.state != OperationState::Done || has_news {
        return Followup::default().go_to(routes::operation(operation.id));
    }
    let followup = Followup::done(format!("Done: {}.", operation.summary));
    match leave_for {
        Some(route) => followup.go_to(route),
        None => followup,
    }
}
