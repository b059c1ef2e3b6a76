//! Runs the syncs of a batch of keys side by side: each round sends every node all the commands
//! that are due there.

use std::collections::BTreeMap;

use chrono::Utc;
use memdeck_model::{format, names::NodeId, operations::Copied};
use memdeck_protocol::sync::{Cause, Fault, KeySync, Side};

use crate::scan::{Setback, catalog::Catalog, link::Links};

/// How often a sync begins again for a key that gateways keep writing.
const MAX_RESTARTS: u32 = 20;

/// One key on its way to one node.
struct Job<'a> {
    from: NodeId,
    key: &'a [u8],
    to: NodeId,
    new_key: Vec<u8>,
    sync: KeySync,
    restarts: u32,
    result: Option<Result<(), Fault>>,
}

impl Job<'_> {
    fn next(&self) -> (NodeId, &[u8]) {
        match self.sync.side() {
            Side::Primary => (self.from, self.key),
            Side::Copy => (self.to, &self.new_key),
        }
    }
}

/// How many syncs `keys` take.
pub(super) fn size(catalog: &Catalog, keys: &[Vec<u8>]) -> usize {
    keys.iter().filter_map(|key| catalog.place(key)).map(|(_, run)| run.backfilling.len()).sum()
}

/// A key that is too large for its new node fails the batch, unless `skips_large` is set.
pub(super) async fn copy(
    catalog: &Catalog,
    links: &mut Links<'_>,
    keys: &[Vec<u8>],
    skips_large: bool,
) -> Result<Copied, Setback> {
    let mut jobs: Vec<Job<'_>> = Vec::with_capacity(keys.len());
    for key in keys {
        let Some((stored, run)) = catalog.place(key) else { continue };
        let Some(primary) = run.replicas.first() else { continue };
        for replica in &run.backfilling {
            let mut new_key: Vec<u8> = Vec::with_capacity(key.len() + 4);
            stored.write_at(replica.epoch, &mut new_key);
            let sync = KeySync::new(Cause::Moving);
            jobs.push(Job {
                from: primary.node,
                key,
                to: replica.node,
                new_key,
                sync,
                restarts: 0,
                result: None,
            });
        }
    }
    let mut copied = Copied { keys_done: jobs.len() as u64, ..Copied::default() };
    let mut commands: Vec<u8> = Vec::new();
    while !jobs.is_empty() {
        let mut due: BTreeMap<NodeId, Vec<&mut Job<'_>>> = BTreeMap::new();
        for job in &mut jobs {
            due.entry(job.next().0).or_default().push(job);
        }
        let now = Utc::now().timestamp().unsigned_abs();
        for (node, mut jobs) in due {
            commands.clear();
            jobs.iter().for_each(|job| job.sync.write_command(job.next().1, now, &mut commands));
            let count = jobs.len();
            links
                .exchange(node, &commands, count, |index, reply, tally| {
                    jobs[index].result = jobs[index].sync.take(reply, tally);
                })
                .await?;
        }
        for job in &mut jobs {
            settle(job, &mut copied, skips_large)?;
        }
        jobs.retain(|job| job.result.is_none());
    }
    Ok(copied)
}

fn settle(job: &mut Job<'_>, copied: &mut Copied, skips_large: bool) -> Result<(), Setback> {
    match job.result {
        Some(Ok(())) if job.sync.wrote() => copied.bytes_done += job.sync.value_len() as u64,
        None | Some(Ok(())) => {}
        Some(Err(Fault::NoRoom)) => copied.keys_skipped += 1,
        Some(Err(Fault::TooLarge)) if skips_large => copied.keys_skipped += 1,
        Some(Err(Fault::TooLarge)) => {
            let cause = format!(
                "A value of {} is above its item size limit. Restart it with a higher -I, or make the change without copying.",
                format::bytes(job.sync.value_len() as u64)
            );
            return Err(Setback::Lasting(job.to, cause));
        }
        Some(Err(Fault::TooOld)) => {
            let cause = "Its memcached is too old to have keys copied to it. Upgrade it to 1.6.13 or \
                         later, or make the change without copying.";
            return Err(Setback::Lasting(job.to, cause.to_owned()));
        }
        Some(Err(Fault::Contended)) if job.restarts < MAX_RESTARTS => {
            (job.sync, job.result) = (KeySync::new(Cause::Moving), None);
            job.restarts += 1;
        }
        Some(Err(Fault::NoCas)) => {
            let cause =
                "It was started with --disable-cas, and keys cannot be copied safely without CAS.";
            return Err(Setback::Lasting(job.to, cause.to_owned()));
        }
        Some(Err(Fault::Failed | Fault::Contended)) => {
            return Err(Setback::Passing(job.to, "A key could not be copied to it.".to_owned()));
        }
    }
    Ok(())
}
