//! Chooses which of its key's replicas a request goes to first.

use memdeck_protocol::{
    copies::ReplicaUse,
    refusal::{self, Refusal},
    request::KeyAction,
};

use super::{
    context::Context,
    in_flight::{Continuation, KeyRequest, Mirroring},
    replies::ReplyQueue,
    router::{NodeTarget, Router},
};
use crate::routing::{ReplicaSet, RoutedReplica};

/// Why a request cannot be sent.
pub enum Obstacle {
    /// It can once a node has caught up.
    Full,
    /// It can once the control server has taken a failed node out of the key's replicas.
    AwaitsFence,
    /// It can once this node has been dialled.
    Unconnected(NodeTarget),
    Failed(&'static Refusal),
}

type ReplicaChoice = Result<(NodeTarget, Continuation), Obstacle>;

/// `replies` are those of the request's client.
#[inline]
pub fn choose_replica(
    set: &ReplicaSet,
    KeyRequest { action, style, .. }: KeyRequest<'_>,
    replies: &ReplyQueue,
    cx: &mut Context,
) -> ReplicaChoice {
    match &set.all[..] {
        [] => Err(Obstacle::Failed(&refusal::NO_NODE)),
        [replica] => Ok((open(replica, cx)?, Continuation::None)),
        _ => match action.access(style) {
            ReplicaUse::Write => Ok((for_a_write(set, cx)?, Continuation::Write { set: set.id })),
            access => for_a_read(set, action, access, replies, cx),
        },
    }
}

/// Likewise for a key that has a mirror. With `warms`, a read is to copy its item there.
#[inline(never)]
pub fn choose_mirrored(
    (set, mirror): (&ReplicaSet, &ReplicaSet),
    warms: bool,
    KeyRequest { action, style, .. }: KeyRequest<'_>,
    replies: &ReplyQueue,
    cx: &mut Context,
) -> (ReplicaChoice, Mirroring) {
    let (access, has_room) = (action.access(style), has_room_for_syncs(&mirror.all, cx));
    // Until the release, another gateway may delete the key with no word to the mirror.
    let warms: bool = warms && has_room && !cx.router.transition.is_changing();
    let choice: ReplicaChoice = match access {
        _ if set.all.is_empty() => Err(Obstacle::Failed(&refusal::NO_NODE)),
        ReplicaUse::Write => for_a_write(set, cx).and_then(|target| {
            check_mirror(mirror, cx)?;
            has_room.then_some((target, Continuation::Write { set: set.id })).ok_or(Obstacle::Full)
        }),
        ReplicaUse::ReadAndMark if !has_room => Err(Obstacle::Full),
        _ => for_a_read(set, action, access, replies, cx),
    };
    (choice, if warms { Mirroring::ChangesAndHits } else { Mirroring::Changes })
}

/// For a read that changes nothing, while another replica restarts.
#[cold]
pub fn read_from(set: &ReplicaSet, position: usize, cx: &Context) -> ReplicaChoice {
    Ok((open(&set.all[position], cx)?, Continuation::read(set.id, position, 0)))
}

/// Nothing is ever fenced on an old server, so a write does not wait for that.
fn check_mirror(mirror: &ReplicaSet, cx: &mut Context) -> Result<(), Obstacle> {
    let Some(failed) = mirror.all.iter().find(|it| !is_usable(it, &cx.router)) else {
        return Ok(());
    };
    let node = failed.node.id;
    if !node.is_old_server() && cx.shared.awaits_fence_of(node, cx.now, &mut cx.outputs) {
        return Err(Obstacle::AwaitsFence);
    }
    failed.node.metrics.count_error(false);
    Err(Obstacle::Failed(&refusal::COPY_FAILED))
}

/// Counts a request that could not be sent as an error of each replica that is down.
#[cold]
pub fn count_unusable(set: &ReplicaSet, cx: &Context) {
    for replica in set.all.iter().filter(|replica| !is_usable(replica, &cx.router)) {
        replica.node.metrics.count_error(false);
    }
}

#[inline]
fn open(replica: &RoutedReplica, cx: &Context) -> Result<NodeTarget, Obstacle> {
    let target = cx.router.target(replica);
    if !cx.router.can_use(target) {
        Err(Obstacle::Failed(&refusal::NODE_FAILED))
    } else if cx.router.links[target.link].is_full() {
        Err(Obstacle::Full)
    } else {
        Ok(target)
    }
}

/// A write that cannot reach every replica is not begun.
fn for_a_write(set: &ReplicaSet, cx: &mut Context) -> Result<NodeTarget, Obstacle> {
    if !set.all.iter().all(|replica| is_usable(replica, &cx.router)) {
        return Err(obstacle_of_failed_replicas(set, cx));
    }
    let target = cx.router.target(&set.all[0]);
    if cx.router.links[target.link].is_full() {
        return Err(Obstacle::Full);
    } else if cx.router.links[target.link].needs_dial(cx.now) {
        // Were it queued and the dial to fail, it could not go to the next primary.
        return Err(Obstacle::Unconnected(target));
    }
    room_for_syncs(set, cx).map(|()| target)
}

#[inline]
fn is_usable(replica: &RoutedReplica, router: &Router) -> bool {
    router.can_use(router.target(replica))
}

#[cold]
fn obstacle_of_failed_replicas(set: &ReplicaSet, cx: &mut Context) -> Obstacle {
    if set.replicas().iter().any(|replica| is_usable(replica, &cx.router)) {
        let failed = set.all.iter().filter(|replica| !is_usable(replica, &cx.router));
        // Counted, so that the control server hears of each.
        let awaited =
            failed.filter(|it| cx.shared.awaits_fence_of(it.node.id, cx.now, &mut cx.outputs));
        if awaited.count() > 0 {
            return Obstacle::AwaitsFence;
        }
    }
    let has_primary = set.all.first().is_some_and(|primary| is_usable(primary, &cx.router));
    Obstacle::Failed(if has_primary { &refusal::COPY_FAILED } else { &refusal::NODE_FAILED })
}

fn room_for_syncs(set: &ReplicaSet, cx: &Context) -> Result<(), Obstacle> {
    has_room_for_syncs(&set.all[1..], cx).then_some(()).ok_or(Obstacle::Full)
}

fn has_room_for_syncs(copies: &[RoutedReplica], cx: &Context) -> bool {
    !copies.iter().any(|replica| cx.replicator.is_full(cx.router.target(replica)))
}

fn for_a_read(
    set: &ReplicaSet,
    action: &KeyAction<'_>,
    access: ReplicaUse,
    replies: &ReplyQueue,
    cx: &Context,
) -> ReplicaChoice {
    if access == ReplicaUse::ReadAndMark {
        room_for_syncs(set, cx)?;
    } else if access == ReplicaUse::Read && set.nearest > 0 && replies.is_synced() {
        let continuation = Continuation::Read { set: set.id, next: 0, ttl: 0, at_primary: false };
        match open(&set.all[set.nearest], cx) {
            Err(Obstacle::Failed(_)) => {}
            opened => return Ok((opened?, continuation)),
        }
    }
    let ttl = if let KeyAction::GetAndTouch { ttl } = *action { ttl } else { 0 };
    for (position, replica) in set.replicas().iter().enumerate() {
        match open(replica, cx) {
            Err(Obstacle::Failed(_)) => {}
            opened => return Ok((opened?, Continuation::read(set.id, position, ttl))),
        }
    }
    Err(Obstacle::Failed(&refusal::NODE_FAILED))
}
