//! Samples the old servers' keys, and says how they are hashed and what adopting them takes.

use std::{path::PathBuf, sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use memdeck_hashing::{Detection, Hashing, KeySighting, ServerSpelling, detect};
use memdeck_model::{
    address::NodeAddress,
    adoption::{KeyListing, NewAdoption, OldServer},
    adoption_preview::{AdoptionPreview, NewAdoptionPreview, PreviewedServer},
    buckets::MAX_QUOTA_MB,
    clusters::Cluster,
    copies::Copies,
    names::DEFAULT_NAME,
    nodes::NodeFacts,
    people::Permission,
    problem::{Problem, ProblemKind, in_range},
    routing::NodeEndpoint,
};
use memdeck_node_io::{board::NodeBoard, catalog::CatalogNode, dump::sample::OldKeySample};
use memdeck_planner::node::NodeRecord;
use memdeck_reconciler::catalogs::live_facts;
use memdeck_store::{Result, Store, adoptions::NewAdoptionRow, clusters, internal, nodes};
use tokio::{
    sync::Semaphore,
    task::spawn_blocking,
    time::{Instant, timeout},
};

use super::{
    fit::judge_fit,
    list::OldServerList,
    servers::{
        IdentifiedServer, ProbedServer, identify, overlap, overlapping, probe_all, unusable,
    },
};
use crate::{
    Actor,
    input::{blame, given},
};

/// Both are counted from the request, which has 60 s.
const SAMPLING_LIMIT: Duration = Duration::from_secs(25);
const SURVEY_LIMIT: Duration = Duration::from_secs(45);
const DUMPS_AT_ONCE: usize = 8;
/// Over all servers, unless that leaves one under 20.
const SAMPLED_KEYS: usize = 6000;

#[derive(Clone)]
pub struct AdoptionPreviewService {
    pub(crate) store: Store,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) scratch_folder: PathBuf,
    /// Bounds the surveys that run at once.
    pub(crate) permits: Arc<Semaphore>,
}

struct PoolSurvey {
    preview: AdoptionPreview,
    servers: Vec<OldServer>,
    /// What forbids adopting, apart from an unknown hashing.
    obstacles: Vec<Problem>,
}

impl AdoptionPreviewService {
    /// Changes nothing.
    pub async fn preview(
        &self,
        actor: &Actor,
        question: NewAdoptionPreview,
    ) -> Result<AdoptionPreview> {
        let mut db = actor.read(&self.store, Permission::Administer).await?;
        let quota_mb: Option<u64> =
            question.quota_mb.map(|it| in_range("quota_mb", it, 1..=MAX_QUOTA_MB)).transpose()?;
        let name: Option<&str> = given(&question.cluster);
        let cluster: Option<Cluster> =
            match clusters::find(&mut db, name.unwrap_or(DEFAULT_NAME)).await {
                Err(problem) if problem.kind == ProblemKind::NotFound && name.is_none() => None,
                found => Some(found.map_err(blame("cluster"))?),
            };
        let members: Vec<NodeRecord> = match &cluster {
            Some(cluster) => nodes::of_cluster(&mut db, cluster.id).await?,
            None => Vec::new(),
        };
        drop(db);
        let PoolSurvey { mut preview, obstacles, .. } =
            self.survey(&question.adoption(), &members).await?;
        preview.notes.extend(obstacles.into_iter().map(|problem| problem.message));
        if let Some(cluster) = cluster {
            let serving = members.iter().filter(|node| !node.failed_over && !node.leaving);
            let facts: Vec<NodeFacts> = serving.map(|it| live_facts(&self.board, it)).collect();
            let copies: Copies = question.copies.unwrap_or(Copies::ONE);
            judge_fit(&mut preview, &cluster, &facts, copies, quota_mb);
            preview.cluster = Some(cluster.name);
        }
        Ok(preview)
    }

    /// Refuses servers that cannot be adopted. The caller has authorized it.
    pub(crate) async fn examine(&self, wanted: &NewAdoption) -> Result<NewAdoptionRow> {
        let in_adopt = |mut problem: Problem| {
            problem.field = problem.field.map(|field| format!("adopt.{field}"));
            problem
        };
        let PoolSurvey { preview, servers, obstacles } =
            self.survey(wanted, &[]).await.map_err(in_adopt)?;
        if let Some(obstacle) = obstacles.into_iter().next() {
            return Err(in_adopt(obstacle));
        }
        let AdoptionPreview { hashing, keys, bytes, notes, .. } = preview;
        let why = || Problem::invalid("adopt.hashing", notes.first().cloned().unwrap_or_default());
        let prefix: String = wanted.prefix.clone().unwrap_or_default();
        Ok(NewAdoptionRow { hashing: hashing.ok_or_else(why)?, prefix, servers, keys, bytes })
    }

    /// `members` are the nodes that count as the cluster's own.
    async fn survey(&self, wanted: &NewAdoption, members: &[NodeRecord]) -> Result<PoolSurvey> {
        let list = OldServerList::read(wanted)?;
        let field: &str = list.field;
        let late = |_| Problem::conflict(field, "The servers did not answer in time. Try again.");
        timeout(SURVEY_LIMIT, self.probe_and_sample(list, members)).await.map_err(late)?
    }

    async fn probe_and_sample(
        &self,
        list: OldServerList,
        members: &[NodeRecord],
    ) -> Result<PoolSurvey> {
        let deadline: Instant = Instant::now() + SAMPLING_LIMIT;
        let _permit = self.permits.acquire().await.map_err(internal)?;
        let OldServerList { field, servers: listed, hint, prefix, notes: list_notes } = list;
        let mut db = self.store.connect().await?;
        let known: Vec<NodeRecord> = nodes::all(&mut db).await?;
        let taken: Vec<(NodeAddress, String)> = overlapping(&mut db, &prefix).await?;
        drop(db);
        let endpoint = |address: &NodeAddress| -> NodeEndpoint {
            let node: Option<&NodeRecord> = known.iter().find(|node| node.address == *address);
            node.map_or_else(|| address.clone().into(), |node| self.store.vault.endpoint(node))
        };
        let identity = |node: &NodeRecord| (endpoint(&node.address), node.incarnation.clone());
        let own: Vec<IdentifiedServer> = members.iter().map(identity).collect();
        let endpoints: Vec<NodeEndpoint> = listed.iter().map(|(it, _)| endpoint(it)).collect();
        let probed: Vec<ProbedServer> = probe_all(field, endpoints).await?;
        let adopted: Vec<NodeEndpoint> = taken.iter().map(|(it, _)| endpoint(it)).collect();
        let adopted: Vec<IdentifiedServer> = identify(adopted).await;

        let mut servers: Vec<OldServer> = Vec::new();
        let mut spellings: Vec<ServerSpelling> = Vec::new();
        for ((address, spelling), server) in listed.into_iter().zip(&probed) {
            let (version, listing) = (server.reading.facts.version.clone(), server.listing);
            servers.push(OldServer { address, label: String::new(), weight: 1, version, listing });
            spellings.push(ServerSpelling { ip: server.ip.clone(), ..spelling });
        }
        let tallies: Vec<KeyTally> = self.sample(&servers, &probed, &prefix, deadline).await;
        let mut sample: Vec<KeySighting> = Vec::new();
        for (index, tally) in tallies.iter().enumerate() {
            sample.extend(tally.keys.iter().map(|key| (key.clone(), index)));
        }
        let sampled: u64 = sample.len() as u64;
        let detecting = spawn_blocking(move || detect(&spellings, &sample, &prefix, &hint));
        let Detection { hashing, labels, matched, notes } =
            detecting.await.map_err(internal)?.map_err(|cause| Problem::invalid(field, cause))?;

        let sum = |part: fn((u64, u64)) -> u64| {
            tallies.iter().try_fold(0, |sum: u64, it| Some(sum.saturating_add(part(it.totals?))))
        };
        let mut preview = AdoptionPreview {
            hashing: hashing.as_ref().map(Hashing::to_string),
            hashing_title: hashing.as_ref().map(Hashing::title),
            hashing_tried: hashing.as_ref().map(Hashing::is_tried),
            matched,
            sampled,
            keys: sum(|(keys, _)| keys),
            bytes: sum(|(_, bytes)| bytes),
            estimated: tallies.iter().any(|tally| !tally.is_exact),
            notes: [notes, list_notes].concat(),
            ..AdoptionPreview::default()
        };
        let mut obstacles: Vec<Problem> = Vec::new();
        for (index, (label, weight)) in labels.into_iter().enumerate() {
            let (server, probed, tally) = (&mut servers[index], &probed[index], &tallies[index]);
            (server.label, server.weight) = (label.clone(), weight);
            if tally.is_refused {
                server.listing = KeyListing::Unavailable;
            }
            let address: &NodeAddress = &server.address;
            if probed.lacks_cas {
                let message =
                    format!("{address} has CAS off, and a bucket needs it. Restart it without -C.");
                obstacles.push(Problem::invalid(field, message));
            }
            let failed = |error| unusable(field, address, &error);
            let twin: Option<&NodeAddress> = probed.find_among(&adopted).await.map_err(failed)?;
            obstacles.extend(twin.and_then(|twin| overlap(&taken, twin)));
            preview.servers.push(PreviewedServer {
                address: address.to_string(),
                label,
                weight,
                version: server.version.clone(),
                listing: server.listing,
                keys: tally.totals.map(|(keys, _)| keys),
                own_node: probed.find_among(&own).await.map_err(failed)?.is_some(),
            });
        }
        preview.notes.extend(caveats(&preview));
        Ok(PoolSurvey { preview, servers, obstacles })
    }

    async fn sample(
        &self,
        servers: &[OldServer],
        probed: &[ProbedServer],
        prefix: &str,
        deadline: Instant,
    ) -> Vec<KeyTally> {
        let most: usize = (SAMPLED_KEYS / servers.len().max(1)).max(20);
        let tally = |index: usize| async move {
            let node = CatalogNode::old_server(&servers[index], probed[index].endpoint.clone());
            let sample =
                OldKeySample::take(&node, prefix, most, &self.scratch_folder, deadline).await;
            let items: Option<u64> = probed[index].reading.facts.items;
            KeyTally {
                totals: sample.totals(items),
                is_exact: sample.is_complete || items == Some(0),
                is_refused: sample.is_refused,
                keys: sample.keys,
            }
        };
        stream::iter(0..servers.len()).map(tally).buffered(DUMPS_AT_ONCE).collect().await
    }
}

/// What is kept of one server's sample.
struct KeyTally {
    keys: Vec<Vec<u8>>,
    /// Keys and bytes.
    totals: Option<(u64, u64)>,
    is_exact: bool,
    is_refused: bool,
}

fn caveats(preview: &AdoptionPreview) -> Vec<String> {
    let is_ring: bool = preview.hashing.as_ref().is_some_and(|name| {
        ["ketama", "consistent", "dalli", "pymemcache"].iter().any(|word| name.contains(word))
    });
    let lists_all: bool = preview.servers.iter().all(|it| it.listing == KeyListing::Complete);
    let caveats = [
        (
            is_ring,
            "Check that the list has all of the clients' servers: with this hashing, the keys do not show that one is missing.",
        ),
        (
            preview.hashing_tried == Some(false),
            "This hashing has not been tried against its client.",
        ),
        (
            preview.keys.is_none(),
            "A server listed none of its keys, so their number and size are unknown.",
        ),
        (
            preview.keys.is_some() && preview.estimated,
            "The number and the size of the keys are estimated from a part of them.",
        ),
        (
            !lists_all,
            "Not every server can list all its keys, so the take-over also copies keys as they are read.",
        ),
    ];
    caveats.into_iter().filter(|(holds, _)| *holds).map(|(_, it)| it.to_owned()).collect()
}
