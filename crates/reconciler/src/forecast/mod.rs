//! What will be lost: the one judge for previews, dialogs and health.
//!
//! `presence` asks which nodes still hold their keys, and `listing` counts the keys that a change
//! touches. The planner says what becomes of each slot, and whether the keys fit their new nodes.

mod listing;
pub mod presence;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use memdeck_distribution::Hub;
use memdeck_model::{
    clusters::{Cluster, Resilience},
    forecast::{BucketAtRisk, Forecast},
    names::{BucketId, ClusterId, NodeId},
    problem::{Problem, ProblemKind},
    routing::NodeEndpoint,
};
use memdeck_node_io::{
    admin::{AdminConnection, NodeError, within},
    board::NodeBoard,
    catalog::{Catalog, CatalogBucket},
};
use memdeck_planner::{
    forecast::{
        fates::{PlannedChange, SlotFates},
        findings::ForecastFindings,
        resilience::{Presence, resilience},
        slabs::{FILLABLE_PERCENT, SlabFit, SlabLayout},
    },
    topology::Topology,
};
use memdeck_store::{Result, Store, catalog, internal, nodes, restarts, slot_maps, topology};
use tokio::{sync::Semaphore, time::timeout};

use self::{
    listing::ForecastCounts,
    presence::{Freshness, READ_WAIT, READS_AT_ONCE, presence},
};
use crate::{catalogs::Catalogs, loans::LoanBoard};

/// Each lists keys on many nodes, so few are made at a time.
pub(crate) const FORECASTS_AT_ONCE: usize = 4;
const TURN_WAIT: Duration = Duration::from_secs(15);
const ABSENT: &str = "It does not answer, or has just restarted or been flushed.";

/// A node that a change would add.
pub struct NewReplica {
    pub id: NodeId,
    pub name: String,
    pub endpoint: NodeEndpoint,
    /// Set if it is still to be started, and so cannot be asked.
    pub planned: Option<SlabLayout>,
}

/// A forecast, and the amounts behind it. None is a figure that a node did not give.
pub struct Projection {
    pub forecast: Forecast,
    pub fits: Option<bool>,
    /// What gets a new replica in the last step.
    pub moved_keys: Option<u64>,
    pub moved_bytes: Option<u64>,
    /// How many bytes each node gains, or if negative gives up.
    pub growth: Option<BTreeMap<NodeId, f64>>,
}

pub struct Forecaster {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) catalogs: Arc<Catalogs>,
    pub(crate) loans: Arc<LoanBoard>,
    pub(crate) permits: Semaphore,
}

impl Forecaster {
    /// What would be lost if the node stopped or were failed over now, and in the refill after that.
    pub async fn forecast_stop(&self, id: NodeId) -> Result<Forecast> {
        let mut db = self.store.connect().await?;
        let cluster = nodes::find(&mut db, id).await?.cluster_id;
        let topology = topology::read(&mut db, cluster).await?;
        drop(db);
        let mut others = topology.members();
        let steps = match others.remove(&id) {
            Some(_) => vec![PlannedChange::Reassign(others.clone()), PlannedChange::Move(others)],
            None => Vec::new(),
        };
        Ok(self.project(cluster, &topology, steps, &[]).await?.forecast)
    }

    /// What taking `steps` would do to the keys that the cluster holds now.
    pub async fn project(
        &self,
        cluster: ClusterId,
        topology: &Topology,
        steps: Vec<PlannedChange>,
        new: &[NewReplica],
    ) -> Result<Projection> {
        let Ok(Ok(_turn)) = timeout(TURN_WAIT, self.permits.acquire()).await else {
            let message = "The control server is busy with other previews. Try again.";
            return Err(Problem::new(ProblemKind::Unavailable, message));
        };
        let catalog = self.catalogs.load(cluster).await?;
        let presence: BTreeMap<NodeId, Presence> = match topology.has_buckets {
            true => presence(&self.board, &self.store.vault, topology, Freshness::Now).await,
            false => BTreeMap::new(),
        };
        let holds = |id: &NodeId| presence.get(id).is_some_and(Presence::holds_its_keys);
        let absent: BTreeSet<NodeId> =
            topology.nodes.iter().map(|node| node.id).filter(|id| !holds(id)).collect();
        let layout = catalog.layout.clone();
        let planned = tokio::task::spawn_blocking(move || SlotFates::of(&layout, &steps, &absent));
        let fates = planned.await.map_err(internal)?;

        let newcomer = |id: NodeId| new.iter().find(|replica| replica.id == id);
        let name = |id: NodeId| newcomer(id).map_or(catalog.name(id), |it| &it.name).to_owned();
        let endpoint = |id: NodeId| match newcomer(id) {
            Some(replica) => Some(replica.endpoint.clone()),
            None => {
                topology.node(id).filter(|_| holds(&id)).map(|it| self.store.vault.endpoint(it))
            }
        };
        let runs = |id: &NodeId| newcomer(*id).is_none_or(|it| it.planned.is_none());
        let targets: Vec<(NodeId, Option<NodeEndpoint>)> =
            fates.targets().into_iter().filter(runs).map(|id| (id, endpoint(id))).collect();
        let (mut slabs, mut doubts) = read_slabs(targets).await;
        slabs.extend(new.iter().filter_map(|it| Some((it.id, it.planned.clone()?))));
        let mut count = listing::count(&catalog, &fates, &presence, &slabs).await;
        let stranded: BTreeSet<NodeId> = fates.stranded();
        let is_counted: bool = count.unlisted.is_empty() && stranded.is_empty();
        doubts.extend(stranded.into_iter().map(|id| (id, ABSENT.to_owned())));

        let fits: Vec<(NodeId, SlabFit)> = (count.demands.iter())
            .filter_map(|(id, demand)| Some((*id, slabs.get(id)?.fit(demand, count.sampled))))
            .collect();
        let is_sure = |fit: &SlabFit| matches!(fit, SlabFit::Fits | SlabFit::OnFlash);
        let all_fit: Option<bool> = match fits.iter().any(|(_, fit)| fit.evictions() > 0) {
            true => Some(false),
            false => (is_counted && doubts.is_empty() && fits.iter().all(|(_, fit)| is_sure(fit)))
                .then_some(true),
        };
        doubts.append(&mut count.doubts);
        // Loans fill the nodes, so only keys that go to a new node with room to spare leave them alone.
        let has_room = |id: &NodeId| {
            let room = slabs.get(id).map(|it| (it.limit_bytes() / 100 * FILLABLE_PERCENT) as f64);
            newcomer(*id).is_some() && count.growth.get(id).copied() <= room
        };
        let keeps_loans: bool = fates.targets().iter().all(has_room);
        let findings = ForecastFindings {
            borrowed_mb: if keeps_loans { 0 } else { self.loans.borrowed_mb(cluster) },
            has_buckets: topology.has_buckets,
            buckets: self.buckets_at_risk(&catalog, &fates, &count).await?,
            fits: fits.into_iter().map(|(id, fit)| (name(id), fit)).collect(),
            doubts: doubts.into_iter().map(|(id, cause)| (name(id), cause)).collect(),
            sampled: count.sampled,
        };
        Ok(Projection {
            forecast: findings.into_forecast(),
            fits: all_fit,
            moved_keys: is_counted.then_some(count.moved_keys.round() as u64),
            moved_bytes: is_counted.then_some(count.moved_bytes.round() as u64),
            growth: is_counted.then_some(count.growth),
        })
    }

    pub async fn resilience(&self, cluster: Cluster, freshness: Freshness) -> Result<Resilience> {
        let mut view = self.store.view().await?;
        let topology = topology::read(&mut view, cluster.id).await?;
        let layout = slot_maps::read(&mut view, cluster.id).await?;
        let buckets = catalog::buckets(&mut view, cluster.id).await?.into_iter();
        let buckets: Vec<(String, u8)> = buckets.map(|it| (it.name, it.copies)).collect();
        let is_restarting: bool = restarts::is_running(&mut view, cluster.id).await?;
        view.commit().await?;
        let presence = presence(&self.board, &self.store.vault, &topology, freshness).await;
        let lost = self.hub.contacts().into_iter().filter(|it| it.is_lost(Instant::now()));
        let lost: Vec<String> = lost.map(|contact| contact.identity.name).collect();
        Ok(resilience(&cluster, &topology, &layout, &buckets, &presence, &lost, is_restarting))
    }

    /// The worst hit first.
    async fn buckets_at_risk(
        &self,
        catalog: &Catalog,
        fates: &SlotFates,
        count: &ForecastCounts,
    ) -> Result<Vec<BucketAtRisk>> {
        let buckets = catalog::buckets(&mut *self.store.connect().await?, catalog.cluster).await?;
        let mut names: BTreeMap<BucketId, String> =
            buckets.into_iter().map(|it| (it.id, it.name)).collect();
        let coverage = fates.coverage(&count.listed);
        let at_risk = |(index, bucket): (usize, &CatalogBucket)| {
            let slots = coverage.get(bucket.map)?;
            let keys = count.buckets.get(&index).copied().unwrap_or_default();
            let share = slots.dropped_unlisted + slots.listed * keys.lost / keys.listed.max(1.0);
            (share > 0.0).then_some(BucketAtRisk {
                bucket: names.remove(&bucket.id)?,
                keys: (slots.dropped_unlisted == 0.0).then_some(keys.lost.round() as u64),
                share: share.min(1.0),
            })
        };
        let mut buckets: Vec<BucketAtRisk> =
            catalog.buckets.iter().enumerate().filter_map(at_risk).collect();
        buckets.sort_by(|a, b| b.share.total_cmp(&a.share).then_with(|| a.bucket.cmp(&b.bucket)));
        Ok(buckets)
    }
}

/// Also says why a node gave none. One without an endpoint is known not to answer.
async fn read_slabs(
    targets: Vec<(NodeId, Option<NodeEndpoint>)>,
) -> (BTreeMap<NodeId, SlabLayout>, BTreeMap<NodeId, String>) {
    let read = |(id, endpoint): (NodeId, Option<NodeEndpoint>)| async move {
        let Some(endpoint) = endpoint else { return (id, Err(ABSENT.to_owned())) };
        let ask =
            async { AdminConnection::connect(&endpoint, READ_WAIT).await?.slab_figures().await };
        let slabs = match within(READ_WAIT, ask).await.map(|figures| SlabLayout::of(&figures)) {
            Ok(Some(slabs)) => Ok(slabs),
            Ok(None) | Err(NodeError::Refused) => {
                Err("It does not tell how it divides its memory.".to_owned())
            }
            Err(error) => Err(error.to_string()),
        };
        (id, slabs)
    };
    let mut reads = stream::iter(targets).map(read).buffer_unordered(READS_AT_ONCE);
    let (mut found, mut doubts) = (BTreeMap::new(), BTreeMap::new());
    while let Some((id, slabs)) = reads.next().await {
        match slabs {
            Ok(slabs) => drop(found.insert(id, slabs)),
            Err(cause) => drop(doubts.insert(id, cause)),
        }
    }
    (found, doubts)
}
