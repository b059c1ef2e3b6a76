//! A job's work on one node: searching its keys for a prefix, or deleting those that have it.

use std::{collections::HashSet, io, ops::ControlFlow, time::Duration};

use chrono::DateTime;
use memdeck_model::{
    format::plural,
    keys::{FoundKey, MAX_FOUND_KEYS, key_text},
    limits::BucketMode,
    names::{BucketId, NodeId},
    problem::Problem,
};
use memdeck_node_io::{
    catalog::{Catalog, KeyOwner},
    error::ScanError,
    spool::KeySpool,
};
use memdeck_protocol::{
    admin::browse::write_delete,
    keys::{Form, StoredKey},
    node::NodeOutcome,
};
use memdeck_store::Result;
use memdeck_supervisor::lock;
use tokio::time::{Instant, sleep};

use super::{
    ItemWriter, KeyHolder, KeyService, ListedKey, RunningJob, SpaceListing,
    listing::ListingProgress, redaction, scan_problem, unavailable,
};

const BATCH: usize = 256;
/// What the gateway refuses, as it does over a bucket's ops a second, is sent again after a pause.
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// It is given up after this long without one deletion.
const GIVE_UP_AFTER: Duration = Duration::from_secs(10);
/// The part of a node's progress that its listing stands for.
const LISTING_SHARE: f64 = 0.2;

/// Tells a bucket's subscribers of deletions that no gateway saw, even if the job fails or is
/// cancelled among them.
struct GapOnDrop<'a>(&'a KeyService, BucketId);

impl Drop for GapOnDrop<'_> {
    fn drop(&mut self) {
        self.0.feed.publish_gap(self.1);
    }
}

pub(crate) struct NodeScan<'a> {
    pub service: &'a KeyService,
    pub job: &'a RunningJob,
    pub listing: &'a SpaceListing,
    pub node: NodeId,
    /// Takes the part of the work that is done.
    pub advance: &'a (dyn Fn(f64) + Sync),
}

impl NodeScan<'_> {
    /// Lists the node's keys, which counts as `share` of the work.
    async fn list(
        &self,
        share: f64,
        mut visit: impl FnMut(ListedKey<'_>) -> ControlFlow<()> + Send,
    ) -> Result<ControlFlow<()>> {
        let Self { service, job, listing, node, advance } = *self;
        let items = service.board.facts(node).and_then(|facts| facts.items).unwrap_or(u64::MAX);
        let before: u64 = job.view().scanned;
        let busy =
            |name: &str| redaction::about_node(name, "is listing its keys for someone else.");
        let report = |step: ListingProgress<'_>| {
            job.update(|view| match step {
                ListingProgress::Scanned(keys) => {
                    (view.scanned, view.problem) = (view.scanned + keys, None)
                }
                ListingProgress::Waiting(node) => view.problem = node.map(busy),
            });
            advance(((job.view().scanned - before) as f64 / items.max(1) as f64).min(1.0) * share);
        };
        listing.read(node, &mut visit, &report).await
    }

    pub async fn search(&self, seen: &mut HashSet<Vec<u8>>) -> Result<ControlFlow<()>> {
        let Self { job, listing, .. } = *self;
        let visit = |listed: ListedKey<'_>| {
            // Two long keys may share their head, but not the hash that ends their stored form.
            let tail = &listed.stored[listed.stored.len().saturating_sub(32)..];
            let identity = || [&*listed.key, if listed.shortened { tail } else { b"" }].concat();
            if !listed.key.starts_with(&job.prefix) || !seen.insert(identity()) {
                return ControlFlow::Continue(());
            }
            let mut record = lock(&job.record);
            if record.found.len() == MAX_FOUND_KEYS {
                record.view.truncated = true;
                return ControlFlow::Break(());
            }
            record.view.found += 1;
            let expires: Option<u32> = listed.item.expires;
            record.found.push(FoundKey {
                key: key_text(&listed.key),
                shortened: listed.shortened,
                node: listed.node,
                node_name: listing.catalog.name(listed.node).to_owned(),
                bytes: listed.item.size.into(),
                expires_at: expires.and_then(|at| DateTime::from_timestamp(at.into(), 0)),
            });
            ControlFlow::Continue(())
        };
        self.list(1.0, visit).await
    }

    /// First lists the keys into a file, and then deletes them.
    pub async fn delete(&self) -> Result<ControlFlow<()>> {
        let Self { service, job, listing, node, advance } = *self;
        self.check_writable()?;
        let disk = |error: io::Error| scan_problem(&listing.catalog, &ScanError::Disk(error));
        let spool = KeySpool::new(&service.catalogs.scratch_folder, &[]).map_err(disk)?;
        let (mut found, mut spooled): (u64, io::Result<bool>) = (0, Ok(true));
        let visit = |listed: ListedKey<'_>| {
            if listed.key.starts_with(&job.prefix) {
                spooled = spool.add(0, listed.stored, Default::default());
                found += 1;
                job.update(|view| view.found += 1);
            }
            if spooled.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let _ = self.list(LISTING_SHARE, visit).await?;
        spooled.map_err(disk)?;

        // A bucket that was created or flushed during the listing has a namespace that it did not
        // know.
        let later: Option<Catalog> = match job.space.holder {
            KeyHolder::Bucket(_) => None,
            _ => Some(service.catalogs.load(job.space.cluster).await?),
        };
        let is_wanted = |stored: &[u8]| {
            later.as_ref().is_none_or(|it| matches!(it.owner(node, stored), KeyOwner::Unmanaged))
        };
        let mut writer = ItemWriter::open(service, &listing.catalog, &job.space, node)?;
        let (mut done, mut skipped): (usize, usize) = (0, 0);
        for mut stripe in spool.into_stripes().map_err(disk)? {
            loop {
                let batch = stripe.next_batch(BATCH).map_err(disk)?;
                let mut batch: Vec<Vec<u8>> = batch.into_iter().map(|it| it.key).collect();
                if batch.is_empty() {
                    break;
                }
                let listed: usize = batch.len();
                done += listed;
                batch.retain(|stored| is_wanted(stored));
                job.update(|view| view.found -= (listed - batch.len()) as u64);
                skipped += self.delete_batch(&mut writer, &batch).await?;
                advance(LISTING_SHARE + (1.0 - LISTING_SHARE) * done as f64 / found as f64);
            }
        }
        if skipped > 0 {
            let rest = format!(
                "keeps {} that no text command can name, with a space or a control byte and more \
                 than 186 bytes.",
                plural(skipped, "key")
            );
            return Err(unavailable(redaction::about_node(listing.catalog.name(node), &rest)));
        }
        Ok(ControlFlow::Continue(()))
    }

    fn check_writable(&self) -> Result<()> {
        let (snapshot, holder) = (self.service.hub.snapshot(), self.job.space.holder);
        match snapshot.buckets.iter().find(|route| holder == KeyHolder::Bucket(route.id)) {
            Some(route) if route.mode != BucketMode::ReadWrite => {
                Err(Problem::conflict("prefix", format!("The bucket is {}.", route.mode)))
            }
            _ => Ok(()),
        }
    }

    /// Gives the number of keys that had to stay.
    async fn delete_batch(&self, writer: &mut ItemWriter<'_>, batch: &[Vec<u8>]) -> Result<usize> {
        let Self { service, job, .. } = *self;
        let mut skipped: usize = 0;
        let mut commands: Vec<Vec<u8>> = Vec::with_capacity(batch.len());
        let mut nameless: Vec<StoredKey<'_>> = Vec::new();
        for stored in batch {
            let own = StoredKey::parse(stored)
                .filter(|_| matches!(job.space.holder, KeyHolder::Bucket(_)));
            let mut command: Vec<u8> = Vec::new();
            let written = match own {
                Some(key) if key.form == Form::Hashed => None,
                Some(key) => write_delete(&key.client_key(), &mut command),
                None => write_delete(stored, &mut command),
            };
            match (written, own) {
                (Some(()), _) => commands.push(command),
                (None, Some(key)) => nameless.push(key),
                (None, None) => skipped += 1,
            }
        }
        if let KeyHolder::Bucket(bucket) = job.space.holder
            && !nameless.is_empty()
        {
            let _gap = GapOnDrop(service, bucket);
            for key in nameless {
                self.delete_at_replicas(key).await?;
            }
        }
        let mut give_up = Instant::now() + GIVE_UP_AFTER;
        while !commands.is_empty() {
            let replies = writer.send(&commands.concat(), commands.len()).await?;
            let deleted = replies.iter().filter(|reply| **reply == Ok(NodeOutcome::Done)).count();
            job.update(|view| view.deleted += deleted as u64);
            if replies.iter().any(Result::is_ok) {
                give_up = Instant::now() + GIVE_UP_AFTER;
            }
            let mut refused = replies.iter().map(Result::is_err);
            commands.retain(|_| refused.next() == Some(true));
            match replies.into_iter().find_map(Result::err) {
                Some(refusal) if Instant::now() > give_up => return Err(unavailable(refusal)),
                Some(_) => sleep(RETRY_PAUSE).await,
                None => {}
            }
        }
        Ok(skipped)
    }

    /// For a key that cannot be named to a gateway, or to subscribers. The primary goes first, so
    /// that no sync that is under way can bring the item back.
    async fn delete_at_replicas(&self, key: StoredKey<'_>) -> Result<()> {
        let Self { service, job, listing, .. } = *self;
        let Some(run) = listing.catalog.run_of(key.place.namespace, key.place.slot) else {
            return Ok(());
        };
        for (rank, replica) in run.replicas.iter().chain(&run.backfilling).enumerate() {
            let (mut stored, mut command): (Vec<u8>, Vec<u8>) = Default::default();
            key.write_at(replica.epoch, &mut stored);
            write_delete(&stored, &mut command);
            let mut writer = ItemWriter::to_node(service, &listing.catalog, replica.node);
            let replies = writer.send(&command, 1).await?;
            if rank == 0 && replies == [Ok(NodeOutcome::Done)] {
                job.update(|view| view.deleted += 1);
            }
        }
        Ok(())
    }
}
