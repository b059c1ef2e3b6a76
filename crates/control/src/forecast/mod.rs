//! What will be lost: the one judge for previews, dialogs and health.
//!
//! `presence` asks which nodes still hold their keys, and `copies` what the cluster can survive.
//! For a change, `fates` works out what becomes of each slot, `listing` counts the keys in those
//! slots, and `slabs` fits them into their new nodes. `room` is for quotas.

mod copies;
mod fates {
    pub(crate) use memdeck_planner::forecast::fates::{PlannedChange as Step, SlotFates as Fates};
}
mod listing;
mod presence;
mod room;
mod slabs {
    pub(crate) use memdeck_planner::forecast::slabs::{
        SlabDemand as Demand, SlabFit as Fit, SlabLayout as Slabs,
    };
}
mod words {
    pub(crate) use memdeck_planner::forecast::findings::{ForecastFindings as Findings, list};
}

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::{StreamExt, stream};
use memdeck_model::{
    forecast::{BucketAtRisk, Forecast},
    names::{ClusterId, NodeId},
    problem::{Problem, ProblemKind},
    routing::NodeEndpoint,
};
use tokio::{sync::Semaphore, time::timeout};

pub use self::presence::Freshness;
use self::{
    fates::Fates,
    listing::Count,
    presence::{Presence, READ_WAIT, READS_AT_ONCE},
    slabs::{Fit, Slabs},
    words::Findings,
};
pub(crate) use self::{fates::Step, room::FILLABLE_PERCENT};
use crate::{
    Actor, Control, Result,
    nodes::{
        self,
        admin::{Admin, NodeError, within},
    },
    operations::topology::Topology,
    scan::catalog::{Catalog, Quota},
    store::{OrProblem, internal},
};

/// Each lists keys on many nodes, so few are made at a time.
const FORECASTS_AT_ONCE: usize = 4;
const TURN_WAIT: Duration = Duration::from_secs(15);
const ABSENT: &str = "It does not answer, or has just restarted or been flushed.";

pub(crate) struct Turns(Semaphore);

impl Default for Turns {
    fn default() -> Self {
        Self(Semaphore::new(FORECASTS_AT_ONCE))
    }
}

/// A node that a change would add.
pub(crate) struct NewReplica {
    pub id: NodeId,
    pub name: String,
    pub endpoint: NodeEndpoint,
}

/// A forecast, and the amounts behind it. None is a figure that a node did not give.
pub(crate) struct Projection {
    pub forecast: Forecast,
    pub fits: Option<bool>,
    /// What gets a new replica in the last step.
    pub moved_keys: Option<u64>,
    pub moved_bytes: Option<u64>,
    /// How many bytes each node gains, or if negative gives up.
    pub growth: Option<BTreeMap<NodeId, f64>>,
}

impl Control {
    /// What would be lost if the node stopped or were failed over now, and in the refill after that.
    pub async fn forecast_stop(&self, actor: &Actor, id: NodeId) -> Result<Forecast> {
        let mut db = self.read(actor).await?;
        let cluster = nodes::find(&mut db, id).await?.cluster_id;
        let topology = Topology::read(&mut db, cluster).await?;
        drop(db);
        let mut others = topology.members();
        let steps = match others.remove(&id) {
            Some(_) => vec![Step::Reassign(others.clone()), Step::Move(others)],
            None => Vec::new(),
        };
        Ok(self.project(cluster, &topology, steps, &[]).await?.forecast)
    }

    /// What taking `steps` would do to the keys that the cluster holds now.
    pub(crate) async fn project(
        &self,
        cluster: ClusterId,
        topology: &Topology,
        steps: Vec<Step>,
        new: &[NewReplica],
    ) -> Result<Projection> {
        let Ok(Ok(_turn)) = timeout(TURN_WAIT, self.0.forecast_turns.0.acquire()).await else {
            let message = "The console is busy with other previews. Try again.";
            return Err(Problem::new(ProblemKind::Unavailable, message));
        };
        let catalog = self.catalog(cluster).await?;
        let presence: BTreeMap<NodeId, Presence> = match topology.has_buckets {
            true => self.presence(topology, Freshness::Now).await,
            false => BTreeMap::new(),
        };
        let holds = |id: &NodeId| presence.get(id).is_some_and(Presence::holds_its_keys);
        let absent: BTreeSet<NodeId> =
            topology.nodes.iter().map(|node| node.id).filter(|id| !holds(id)).collect();
        let layout = catalog.layout().clone();
        let planned = tokio::task::spawn_blocking(move || Fates::of(&layout, &steps, &absent));
        let fates = planned.await.map_err(internal)?;

        let name = |id: NodeId| match new.iter().find(|replica| replica.id == id) {
            Some(replica) => replica.name.clone(),
            None => catalog.name(id).to_owned(),
        };
        let endpoint = |id: NodeId| match new.iter().find(|replica| replica.id == id) {
            Some(replica) => Some(replica.endpoint.clone()),
            None => topology.node(id).filter(|_| holds(&id)).map(|it| it.endpoint(&self.0.vault)),
        };
        let targets: Vec<(NodeId, Option<NodeEndpoint>)> =
            fates.targets().into_iter().map(|id| (id, endpoint(id))).collect();
        let (slabs, mut doubts) = read_slabs(targets).await;
        let mut count = listing::count(&catalog, &fates, &presence, &slabs).await;
        let stranded: BTreeSet<NodeId> = fates.stranded();
        let is_counted: bool = count.unlisted.is_empty() && stranded.is_empty();
        doubts.extend(stranded.into_iter().map(|id| (id, ABSENT.to_owned())));

        let fits: Vec<(NodeId, Fit)> = (count.demands.iter())
            .filter_map(|(id, demand)| Some((*id, slabs.get(id)?.fit(demand, count.sampled))))
            .collect();
        let is_sure = |fit: &Fit| matches!(fit, Fit::Fits | Fit::OnFlash);
        let all_fit: Option<bool> = match fits.iter().any(|(_, fit)| fit.evictions() > 0) {
            true => Some(false),
            false => (is_counted && doubts.is_empty() && fits.iter().all(|(_, fit)| is_sure(fit)))
                .then_some(true),
        };
        doubts.append(&mut count.doubts);
        let findings = Findings {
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

    /// The worst hit first.
    async fn buckets_at_risk(
        &self,
        catalog: &Catalog,
        fates: &Fates,
        count: &Count,
    ) -> Result<Vec<BucketAtRisk>> {
        let query = sqlx::query_as("select id, name from buckets where cluster_id = $1");
        let names: Vec<(i64, String)> =
            query.bind(catalog.cluster.0).fetch_all(&self.0.pool).await.or_problem()?;
        let mut names: BTreeMap<i64, String> = names.into_iter().collect();
        let coverage = fates.coverage(&count.listed);
        let at_risk = |(index, bucket): (usize, &Quota)| {
            let slots = coverage.get(bucket.map)?;
            let keys = count.buckets.get(&index).copied().unwrap_or_default();
            let share = slots.dropped_unlisted + slots.listed * keys.lost / keys.listed.max(1.0);
            (share > 0.0).then_some(BucketAtRisk {
                bucket: names.remove(&bucket.id.0)?,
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
) -> (BTreeMap<NodeId, Slabs>, BTreeMap<NodeId, String>) {
    let read = |(id, endpoint): (NodeId, Option<NodeEndpoint>)| async move {
        let Some(endpoint) = endpoint else {
            return (id, Err(ABSENT.to_owned()));
        };
        let ask = async { Admin::connect(&endpoint, READ_WAIT).await?.slab_figures().await };
        let slabs = match within(READ_WAIT, ask).await.map(|figures| Slabs::of(&figures)) {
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
