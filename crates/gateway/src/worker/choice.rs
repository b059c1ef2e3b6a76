//! Chooses which of its key's replicas a request goes to first.

use memdeck_protocol::{
    copies::Access,
    refusal::{self, Refusal},
    request::{Action, Style},
};

use super::{Core, ledger::Sequel, replies::Replies, router::Target};
use crate::routes::{Replica, Run};

/// Why a request cannot be sent.
pub enum Obstacle {
    /// It can once a node has caught up.
    Full,
    /// It can once the console has taken a failed node out of the key's replicas.
    AwaitsFence,
    /// It can once this node has been dialled.
    Unconnected(Target),
    Failed(&'static Refusal),
}

type Choice = Result<(Target, Sequel), Obstacle>;

/// `replies` are those of the request's client.
#[inline]
pub fn choose(
    run: &Run,
    action: &Action<'_>,
    style: Style,
    replies: &Replies,
    core: &Core,
) -> Choice {
    match &run.all[..] {
        [] => Err(Obstacle::Failed(&refusal::NO_NODE)),
        [replica] => Ok((open(replica, core)?, Sequel::None)),
        [primary, copies @ ..] => match action.access(style) {
            Access::Write => {
                Ok((for_a_write(run, primary, copies, core)?, Sequel::Write { run: run.id }))
            }
            access => for_a_read(run, action, access, replies, core),
        },
    }
}

/// Counts a request that could not be sent as an error of each replica that is down.
#[cold]
pub fn blame(run: &Run, core: &Core) {
    for replica in run.all.iter().filter(|replica| !is_usable(replica, core)) {
        replica.node.meters.count_error(false);
    }
}

#[inline]
fn open(replica: &Replica, core: &Core) -> Result<Target, Obstacle> {
    let target = core.router.target(replica);
    if !core.router.can_use(target) {
        Err(Obstacle::Failed(&refusal::NODE_FAILED))
    } else if core.router.is_full(target) {
        Err(Obstacle::Full)
    } else {
        Ok(target)
    }
}

/// A write that cannot reach every replica is not begun.
fn for_a_write(
    run: &Run,
    primary: &Replica,
    copies: &[Replica],
    core: &Core,
) -> Result<Target, Obstacle> {
    if !run.all.iter().all(|replica| is_usable(replica, core)) {
        return Err(obstacle_of_failed_replicas(run, core));
    }
    let target = core.router.target(primary);
    if core.router.is_full(target) {
        return Err(Obstacle::Full);
    } else if core.router.needs_dial(target) {
        // Were it queued and the dial to fail, it could not go to the next primary.
        return Err(Obstacle::Unconnected(target));
    }
    room_for_syncs(copies, core).map(|()| target)
}

#[inline]
fn is_usable(replica: &Replica, core: &Core) -> bool {
    core.router.can_use(core.router.target(replica))
}

#[cold]
fn obstacle_of_failed_replicas(run: &Run, core: &Core) -> Obstacle {
    if run.replicas().iter().any(|replica| is_usable(replica, core)) {
        let failed = run.all.iter().filter(|replica| !is_usable(replica, core));
        // Counted, so that the console hears of each.
        if failed.filter(|replica| core.shared.awaits_fence_of(replica.node.id, core.now)).count()
            > 0
        {
            return Obstacle::AwaitsFence;
        }
    }
    let has_primary = run.all.first().is_some_and(|primary| is_usable(primary, core));
    Obstacle::Failed(if has_primary { &refusal::COPY_FAILED } else { &refusal::NODE_FAILED })
}

fn room_for_syncs(copies: &[Replica], core: &Core) -> Result<(), Obstacle> {
    let is_full = |replica: &Replica| core.copies.is_full(core.router.target(replica));
    if copies.iter().any(is_full) { Err(Obstacle::Full) } else { Ok(()) }
}

fn for_a_read(
    run: &Run,
    action: &Action<'_>,
    access: Access,
    replies: &Replies,
    core: &Core,
) -> Choice {
    if access == Access::ReadAndMark {
        room_for_syncs(&run.all[1..], core)?;
    } else if access == Access::Read && run.nearest > 0 && replies.is_synced() {
        let sequel = Sequel::Read { run: run.id, next: 0, ttl: 0, at_primary: false };
        match open(&run.all[run.nearest], core) {
            Err(Obstacle::Failed(_)) => {}
            opened => return Ok((opened?, sequel)),
        }
    }
    let ttl = if let Action::GetAndTouch { ttl } = *action { ttl } else { 0 };
    for (position, replica) in run.replicas().iter().enumerate() {
        match open(replica, core) {
            Err(Obstacle::Failed(_)) => {}
            opened => return Ok((opened?, Sequel::read(run.id, position, ttl))),
        }
    }
    Err(Obstacle::Failed(&refusal::NODE_FAILED))
}
