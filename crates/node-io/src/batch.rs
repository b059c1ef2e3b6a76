//! Runs the syncs of a batch of keys side by side: each round sends every node all the commands
//! that are due there. [`SyncBatch`] does no I/O, and [`copy`] drives it over sockets.

use std::collections::BTreeMap;

use chrono::Utc;
use memdeck_model::{format, names::NodeId, operations::Copied};
use memdeck_protocol::{
    node::StatusLine,
    sync::{AssumedTtl, Cause, Fault, KeySync, SyncCommands, SyncSide},
};

use crate::{catalog::Catalog, error::ScanError, pipeline::Pipelines};

/// How often a sync begins again for a key that gateways keep writing.
const MAX_RESTARTS: u32 = 20;

/// One key on its way to one node.
pub(crate) struct KeyCopy {
    from: NodeId,
    key: Vec<u8>,
    to: NodeId,
    new_key: Vec<u8>,
    sync: KeySync,
    ttl: AssumedTtl,
    restarts: u32,
    result: Option<Result<(), Fault>>,
}

impl KeyCopy {
    pub fn new(
        (from, key): (NodeId, Vec<u8>),
        (to, new_key): (NodeId, Vec<u8>),
        ttl: AssumedTtl,
    ) -> Self {
        let sync = KeySync::new(Cause::Moving).assuming(ttl);
        Self { from, key, to, new_key, sync, ttl, restarts: 0, result: None }
    }

    fn next(&self) -> (NodeId, &[u8]) {
        match self.sync.side() {
            SyncSide::Primary => (self.from, &self.key),
            SyncSide::Copy => (self.to, &self.new_key),
        }
    }
}

pub enum BatchStep {
    /// Each of the replies goes to [`SyncBatch::take_reply`] before the next step.
    Send {
        node: NodeId,
        commands: Vec<u8>,
        replies: usize,
    },
    Done(Copied),
}

/// Syncs listed keys from their primaries to their backfilling replicas.
pub struct SyncBatch {
    jobs: Vec<KeyCopy>,
    /// The jobs of this round that have yet to be sent, by node.
    due: BTreeMap<NodeId, Vec<usize>>,
    /// The jobs that await a reply, in order.
    sent: std::vec::IntoIter<usize>,
    copied: Copied,
    skips_large: bool,
}

impl SyncBatch {
    /// A key that is too large for its new node fails the batch, unless `skips_large` is set.
    pub fn new(catalog: &Catalog, keys: &[impl AsRef<[u8]>], skips_large: bool) -> Self {
        let mut jobs: Vec<KeyCopy> = Vec::with_capacity(keys.len());
        for key in keys.iter().map(AsRef::as_ref) {
            let Some((stored, run)) = catalog.place(key) else { continue };
            let Some(primary) = run.replicas.first() else { continue };
            for replica in &run.backfilling {
                let mut new_key: Vec<u8> = Vec::with_capacity(key.len() + 4);
                stored.write_at(replica.epoch, &mut new_key);
                let (from, to) = ((primary.node, key.to_vec()), (replica.node, new_key));
                jobs.push(KeyCopy::new(from, to, AssumedTtl::Known(None)));
            }
        }
        Self::of(jobs, skips_large)
    }

    pub(crate) fn of(jobs: Vec<KeyCopy>, skips_large: bool) -> Self {
        let copied = Copied { keys_done: jobs.len() as u64, ..Copied::default() };
        Self { jobs, due: BTreeMap::new(), sent: Default::default(), copied, skips_large }
    }

    /// How many syncs it has yet to finish.
    pub fn remaining(&self) -> usize {
        self.jobs.len()
    }

    pub fn next_step(&mut self, unix_time: u64) -> Result<BatchStep, ScanError> {
        if self.due.is_empty() {
            for job in &mut self.jobs {
                settle(job, &mut self.copied, self.skips_large)?;
            }
            self.jobs.retain(|job| job.result.is_none());
            for (index, job) in self.jobs.iter().enumerate() {
                self.due.entry(job.next().0).or_default().push(index);
            }
        }
        let Some((node, due)) = self.due.pop_first() else {
            return Ok(BatchStep::Done(self.copied));
        };
        let mut commands: Vec<u8> = Vec::new();
        for job in due.iter().map(|index| &self.jobs[*index]) {
            job.sync.write_command(job.next().1, unix_time, &mut commands);
        }
        self.sent = due.into_iter();
        Ok(BatchStep::Send { node, commands, replies: self.sent.len() })
    }

    /// Adds to `counted` what the node has counted of the command.
    pub fn take_reply(&mut self, reply: &StatusLine<'_>, counted: &mut SyncCommands) {
        if let Some(job) = self.sent.next().and_then(|index| self.jobs.get_mut(index)) {
            job.result = job.sync.take(reply, counted);
        }
    }
}

pub async fn copy(
    mut batch: SyncBatch,
    pipelines: &mut Pipelines<'_>,
) -> Result<Copied, ScanError> {
    loop {
        match batch.next_step(Utc::now().timestamp().unsigned_abs())? {
            BatchStep::Done(copied) => return Ok(copied),
            BatchStep::Send { node, commands, replies } => {
                let take =
                    |_, reply: &StatusLine<'_>, counted: &mut _| batch.take_reply(reply, counted);
                pipelines.exchange(node, &commands, replies, take).await?;
            }
        }
    }
}

fn settle(job: &mut KeyCopy, copied: &mut Copied, skips_large: bool) -> Result<(), ScanError> {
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
            return Err(ScanError::Permanent(job.to, cause));
        }
        Some(Err(Fault::TooOld)) => {
            let cause = "Its memcached is too old to have keys copied to it. Upgrade it to 1.6.13 or \
                         later, or make the change without copying.";
            return Err(ScanError::Permanent(job.to, cause.to_owned()));
        }
        Some(Err(Fault::Contended)) if job.restarts < MAX_RESTARTS => {
            (job.sync, job.result) = (KeySync::new(Cause::Moving).assuming(job.ttl), None);
            job.restarts += 1;
        }
        Some(Err(Fault::NoCas)) => {
            let cause =
                "It was started with --disable-cas, and keys cannot be copied safely without CAS.";
            return Err(ScanError::Permanent(job.to, cause.to_owned()));
        }
        Some(Err(Fault::Failed | Fault::Contended)) => {
            let cause = "A key could not be copied to it.";
            return Err(ScanError::Transient(job.to, cause.to_owned()));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use memdeck_model::{
        copies::Copies,
        names::{BucketId, ClusterId},
    };
    use memdeck_planner::{
        layout::{Layout, LayoutMap},
        placement::Placement,
    };
    use memdeck_protocol::keys::KeyPrefix;

    use super::*;
    use crate::pipeline::take_replies;

    #[test]
    fn a_batch_syncs_the_primarys_keys_whose_replies_come_in_any_pieces() {
        let on = |id: i64| [(NodeId(id), Placement { weight: 1, zone: None })].into();
        let mut layout =
            Layout::new(vec![LayoutMap { quota_mb: 1, ..LayoutMap::unassigned(Copies::ONE) }], 0);
        layout.reassign(&on(1));
        layout.prepare(&on(2));
        let mut catalog = Catalog::new(ClusterId(1), layout);
        catalog.add_bucket(BucketId(1), 1, 1, [7]);
        let key = |namespace: u64, epoch: u32| {
            let mut stored: Vec<u8> = Vec::new();
            KeyPrefix { namespace, slot: 5, epoch }.write_key(b"k", &mut stored);
            stored
        };
        let wanted =
            [key(7, 1), key(7, 9), key(8, 1)].map(|it| catalog.copies_wanted(NodeId(1), &it));
        assert_eq!(wanted, [Some((5, 1)), None, None]);

        let mut batch = SyncBatch::new(&catalog, &[key(7, 1), key(8, 1)], false);
        for (expected, reply) in [(2, "HD c1\r\n"), (1, "VA 2 f0 t-1 c9\r\nhi\r\n"), (2, "HD\r\n")]
        {
            let Ok(BatchStep::Send { node, replies: 1, .. }) = batch.next_step(1) else {
                panic!("{reply}")
            };
            assert_eq!(node, NodeId(expected));
            let (mut input, mut counted) = (Vec::new(), SyncCommands::default());
            for byte in reply.bytes() {
                input.push(byte);
                take_replies(&mut input, 1, |it| batch.take_reply(it, &mut counted)).unwrap();
            }
        }
        assert!(matches!(
            batch.next_step(1),
            Ok(BatchStep::Done(Copied { keys_done: 1, bytes_done: 2, .. }))
        ));
    }
}
