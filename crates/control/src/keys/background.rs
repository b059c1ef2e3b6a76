//! The key browser's work that runs in the background, and what it has found.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, OnceLock},
    time::Instant,
};

use memdeck_dial::Stream;
use memdeck_model::{
    keys::{BucketContents, Capture, FoundKey, KeyJob},
    names::{BucketId, NodeId},
    operations::OperationState,
};
use memdeck_supervisor::{lock, record_once};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{KeyHolder, KeyScope};
use crate::Actor;

pub(super) type BucketConnector = Box<dyn Fn(BucketId) -> Option<Box<dyn Stream>> + Send + Sync>;

pub(crate) type Captures = HashMap<NodeId, (watch::Receiver<Capture>, CancellationToken)>;

#[derive(Default)]
pub(crate) struct KeyJobs {
    pub connector: OnceLock<BucketConnector>,
    pub stop: CancellationToken,
    pub by_prefix: Mutex<BTreeMap<i64, Arc<RunningJob>>>,
    pub contents: Mutex<HashMap<BucketId, CountedContents>>,
    pub captures: Mutex<Captures>,
    /// When the next `stats cachedump` may begin. They run one at a time, and each is followed by a
    /// pause of its own length, so that clients cannot keep the nodes' crawlers from sweeps and
    /// moves.
    pub cachedump: tokio::sync::Mutex<Option<tokio::time::Instant>>,
}

impl KeyJobs {
    /// For a bucket that changes hands: what one tenant began must not delete the next one's keys,
    /// and what it found is not for the next one's eyes.
    pub fn forget_bucket(&self, actor: &Actor, bucket: BucketId) {
        lock(&self.by_prefix).retain(|_, job| {
            let is_other: bool = job.space.holder != KeyHolder::Bucket(bucket);
            if !is_other {
                job.stop(actor);
            }
            is_other
        });
        lock(&self.contents).remove(&bucket);
    }

    /// Runs `work` until it ends, or the workers stop.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let work = record_once("key jobs", work);
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(work));
    }
}

pub(crate) struct RunningJob {
    pub space: KeyScope,
    pub prefix: Vec<u8>,
    pub cancel: CancellationToken,
    pub record: Mutex<JobProgress>,
}

pub(crate) struct JobProgress {
    pub view: KeyJob,
    pub found: Vec<FoundKey>,
    /// Who stopped it.
    pub cancelled_by: Option<Actor>,
    pub ended: Option<Instant>,
}

impl RunningJob {
    pub fn view(&self) -> KeyJob {
        lock(&self.record).view.clone()
    }

    pub fn update(&self, change: impl FnOnce(&mut KeyJob)) {
        let mut record = lock(&self.record);
        if record.ended.is_none() {
            change(&mut record.view);
        }
    }

    /// Only the first end counts.
    pub fn end(&self, state: OperationState, problem: Option<String>) {
        self.update(|view| {
            (view.state, view.problem) = (state, problem);
            if state == OperationState::Done {
                view.progress = 1.0;
            }
        });
        lock(&self.record).ended.get_or_insert_with(Instant::now);
        self.cancel.cancel();
    }

    pub fn stop(&self, actor: &Actor) {
        lock(&self.record).cancelled_by.get_or_insert_with(|| actor.clone());
        self.end(OperationState::Cancelled, None);
    }
}

pub(crate) struct CountedContents {
    pub contents: BucketContents,
    /// None while it is being counted.
    pub fresh_until: Option<Instant>,
}
