//! Looking inside the nodes: the key browser, a bucket's contents, slab classes and captures.
//!
//! Reads go straight to a node, and leave no trace in its order of eviction or in the charts.
//! A bucket's writes go through the embedded gateway, which keeps copies and subscribers in step.
//! Only a deletion by prefix goes past it, to the replicas of a key that no command can name.

mod audit;
mod cachedump;
mod capture;
mod contents;
mod deletion;
mod heaviest;
mod items;
mod jobs;
mod listing;
mod outside;
mod redaction;
mod slabs;
mod writer;

use std::sync::{Mutex, OnceLock};

use chrono::Utc;
use memdeck_dial::Stream;
use memdeck_model::{
    keys::{KeySpace, key_bytes},
    names::{BucketId, ClusterId, NodeId},
    problem::{Problem, ProblemKind},
};
use memdeck_protocol::keys::MAX_KEY;
use tokio_util::sync::CancellationToken;

use crate::{
    Actor, Control, Result,
    access::Permission,
    buckets, clusters,
    events::Entry,
    nodes,
    scan::{Setback, catalog::Catalog},
};

type Entrance = Box<dyn Fn(BucketId) -> Option<Box<dyn Stream>> + Send + Sync>;

/// The work that runs in the background, and what it found.
#[derive(Default)]
pub(crate) struct Jobs {
    entrance: OnceLock<Entrance>,
    stop: CancellationToken,
    by_prefix: Mutex<jobs::Register>,
    contents: Mutex<contents::Register>,
    captures: Mutex<capture::Register>,
    cachedump: cachedump::Turn,
}

impl Jobs {
    /// Runs `work` until it ends, or the workers stop.
    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let work = crate::supervisor::record_once("key jobs", work);
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(work));
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Holder {
    Bucket(BucketId),
    Guests(NodeId),
    /// The guests of all nodes of the cluster.
    Outside,
}

/// A [`KeySpace`] that its caller may use.
#[derive(Clone)]
struct Space {
    holder: Holder,
    cluster: ClusterId,
    cluster_name: String,
    tenant: Option<String>,
    /// As events name it.
    subject: String,
    /// As sentences name it.
    title: String,
}

impl Space {
    fn is(&self, other: &Self) -> bool {
        (self.holder, self.cluster) == (other.holder, other.cluster)
    }

    fn entry(&self, kind: &'static str, message: String) -> Entry {
        let entry = Entry::new(kind, &self.subject, message).cluster(&self.cluster_name);
        match (self.holder, &self.tenant) {
            (Holder::Bucket(id), Some(tenant)) => entry.tenant(tenant).buckets(&[id.0]),
            _ => entry,
        }
    }
}

impl Control {
    /// Gives the key browser its way into a bucket. Only the first call counts.
    pub fn use_gateway(
        &self,
        open: impl Fn(BucketId) -> Option<Box<dyn Stream>> + Send + Sync + 'static,
    ) {
        let _ = self.0.key_jobs.entrance.set(Box::new(open));
    }

    /// Stops the jobs when it is dropped. Never returns.
    pub(crate) async fn run_key_jobs(&self) {
        let _stopper = self.0.key_jobs.stop.clone().drop_guard();
        std::future::pending::<()>().await;
    }

    /// A bucket takes `permission`. Guests' keys belong to no tenant, and take an operator.
    async fn space(
        &self,
        actor: &Actor,
        space: &KeySpace,
        permission: Permission,
    ) -> Result<Space> {
        Ok(match space {
            KeySpace::Bucket(name) => {
                let mut db = self.read_with(actor, permission).await?;
                let bucket = buckets::find(&mut db, actor, name).await?;
                Space {
                    holder: Holder::Bucket(bucket.id),
                    cluster: clusters::id_of(&mut db, &bucket.cluster).await?,
                    cluster_name: bucket.cluster,
                    tenant: Some(bucket.tenant),
                    title: format!("the bucket {}", bucket.name),
                    subject: bucket.name,
                }
            }
            KeySpace::Guests(id) => {
                let mut db = self.read_with(actor, Permission::Manage).await?;
                let node = nodes::find(&mut db, *id).await?;
                Space {
                    holder: Holder::Guests(node.id),
                    cluster: node.cluster_id,
                    cluster_name: node.cluster,
                    tenant: None,
                    title: format!("the node {}", node.name),
                    subject: node.id.to_string(),
                }
            }
            KeySpace::Outside(name) => {
                let mut db = self.read_with(actor, Permission::Manage).await?;
                Space {
                    holder: Holder::Outside,
                    cluster: clusters::id_of(&mut db, name).await?,
                    cluster_name: name.clone(),
                    tenant: None,
                    title: format!("the cluster {name}"),
                    subject: name.clone(),
                }
            }
        })
    }

    /// The namespace that the bucket's keys have now.
    fn namespace_of(&self, bucket: BucketId) -> Result<u64> {
        let snapshot = self.0.hub.snapshot();
        let route = snapshot.buckets.iter().find(|route| route.id == bucket);
        let route = route.ok_or_else(|| Problem::not_found("The bucket was deleted."))?;
        let flush = route.scheduled_flush.filter(|flush| flush.at <= Utc::now());
        Ok(flush.map_or(route.namespace, |flush| flush.namespace))
    }
}

/// The bytes of a key or a prefix as it was typed.
fn parse_key(field: &str, text: &str, shortest: usize) -> Result<Vec<u8>> {
    let key = key_bytes(text);
    match key.len() {
        length if length < shortest => Err(Problem::invalid(field, format!("Enter a {field}."))),
        length if length > MAX_KEY => Err(Problem::invalid(
            field,
            format!("That is {length} bytes long, and a key has at most {MAX_KEY}."),
        )),
        _ => Ok(key),
    }
}

fn unavailable(message: impl Into<String>) -> Problem {
    Problem::new(ProblemKind::Unavailable, message)
}

fn trouble(catalog: &Catalog, setback: &Setback) -> Problem {
    unavailable(match setback.node() {
        Some(node) => {
            let rest = format!("cannot be read. {}", setback.cause());
            redaction::about_node(catalog.name(node), &rest)
        }
        None => setback.cause(),
    })
}
