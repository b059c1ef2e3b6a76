//! Deletes one node's keys that have a prefix: first lists them into a file, and then deletes.

use std::{io, ops::ControlFlow, time::Duration};

use memdeck_model::{
    format::plural,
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
use tokio::time::{Instant, sleep};

use super::{
    background::RunningJob,
    listing::{KeyListing, ListedKey},
    redaction,
    service::KeyService,
    space::{KeyHolder, scan_problem, unavailable},
    writer::ItemWriter,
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

impl KeyService {
    pub(super) async fn delete_from(
        &self,
        job: &RunningJob,
        listing: &KeyListing,
        node: NodeId,
        advance: &(dyn Fn(f64) + Sync),
    ) -> Result<ControlFlow<()>> {
        self.check_writable(job.space.holder)?;
        let disk = |error: io::Error| scan_problem(&listing.catalog, &ScanError::Disk(error));
        let spool = KeySpool::new(&self.catalogs.scratch_folder, &[]).map_err(disk)?;
        let (mut found, mut spooled): (u64, io::Result<bool>) = (0, Ok(true));
        let mut visit = |listed: ListedKey<'_>| {
            if listed.key.starts_with(&job.prefix) {
                spooled = spool.add(0, listed.stored, 0);
                found += 1;
                job.update(|view| view.found += 1);
            }
            if spooled.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let listed = |part: f64| advance(part.min(1.0) * LISTING_SHARE);
        let _ = listing.read(node, &mut visit, &self.progress_reporter(job, node, &listed)).await?;
        spooled.map_err(disk)?;

        // A bucket that was created or flushed during the listing has a namespace that it did not
        // know.
        let later: Option<Catalog> = match job.space.holder {
            KeyHolder::Bucket(_) => None,
            KeyHolder::Node(_) | KeyHolder::Cluster => {
                Some(self.catalogs.load(job.space.cluster).await?)
            }
        };
        let is_wanted = |stored: &[u8]| {
            later
                .as_ref()
                .is_none_or(|later| matches!(later.owner(node, stored), KeyOwner::Unmanaged))
        };
        let mut writer = ItemWriter::open(self, &listing.catalog, &job.space, node)?;
        let (mut done, mut skipped): (usize, usize) = (0, 0);
        for mut stripe in spool.into_stripes().map_err(disk)? {
            loop {
                let mut batch = stripe.next_batch(BATCH).map_err(disk)?;
                if batch.is_empty() {
                    break;
                }
                let listed: usize = batch.len();
                done += listed;
                batch.retain(|stored| is_wanted(stored));
                job.update(|view| view.found -= (listed - batch.len()) as u64);
                skipped += self.delete_batch(job, listing, &mut writer, &batch).await?;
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

    fn check_writable(&self, holder: KeyHolder) -> Result<()> {
        let snapshot = self.hub.snapshot();
        match snapshot.buckets.iter().find(|route| holder == KeyHolder::Bucket(route.id)) {
            Some(route) if route.mode != BucketMode::ReadWrite => {
                Err(Problem::conflict("prefix", format!("The bucket is {}.", route.mode)))
            }
            _ => Ok(()),
        }
    }

    /// Gives the number of keys that had to stay.
    async fn delete_batch(
        &self,
        job: &RunningJob,
        listing: &KeyListing,
        writer: &mut ItemWriter<'_>,
        batch: &[Vec<u8>],
    ) -> Result<usize> {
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
            let _gap = GapOnDrop(self, bucket);
            for key in nameless {
                self.delete_at_replicas(job, listing, key).await?;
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
    async fn delete_at_replicas(
        &self,
        job: &RunningJob,
        listing: &KeyListing,
        key: StoredKey<'_>,
    ) -> Result<()> {
        let Some(run) = listing.catalog.run_of(key.place.namespace, key.place.slot) else {
            return Ok(());
        };
        for (rank, replica) in run.replicas.iter().chain(&run.backfilling).enumerate() {
            let (mut stored, mut command): (Vec<u8>, Vec<u8>) = Default::default();
            key.write_at(replica.epoch, &mut stored);
            write_delete(&stored, &mut command);
            let replies =
                ItemWriter::to_node(self, &listing.catalog, replica.node).send(&command, 1).await?;
            if rank == 0 && replies == [Ok(NodeOutcome::Done)] {
                job.update(|view| view.deleted += 1);
            }
        }
        Ok(())
    }
}
