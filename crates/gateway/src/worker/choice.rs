//! Chooses which of its key's homes a request goes to first.

use memdeck_protocol::{
    copies::Access,
    refusal::{self, Refusal},
    request::{Action, Style},
};

use super::{Core, ledger::Sequel, replies::Replies, router::Target};
use crate::routes::{Home, Run};

/// Why a request cannot be sent.
pub enum Obstacle {
    /// It can once a node has caught up.
    Full,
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
        [home] => Ok((open(home, core)?, Sequel::None)),
        [primary, copies @ ..] => match action.access(style) {
            Access::Write => {
                Ok((for_a_write(primary, copies, core)?, Sequel::Write { run: run.id }))
            }
            access => for_a_read(run, action, access, replies, core),
        },
    }
}

/// Counts a request that could not be sent as an error of each home that is down.
#[cold]
pub fn blame(run: &Run, core: &Core) {
    for home in run.all.iter().filter(|home| !core.router.can_use(core.router.target(home))) {
        home.node.meters.count_error(false);
    }
}

#[inline]
fn open(home: &Home, core: &Core) -> Result<Target, Obstacle> {
    let target = core.router.target(home);
    if !core.router.can_use(target) {
        Err(Obstacle::Failed(&refusal::NODE_FAILED))
    } else if core.router.is_full(target) {
        Err(Obstacle::Full)
    } else {
        Ok(target)
    }
}

/// A write that cannot reach every home is not begun.
fn for_a_write(primary: &Home, copies: &[Home], core: &Core) -> Result<Target, Obstacle> {
    let target = open(primary, core)?;
    if !copies.iter().all(|home| core.router.can_use(core.router.target(home))) {
        return Err(Obstacle::Failed(&refusal::COPY_FAILED));
    }
    room_for_syncs(copies, core).map(|()| target)
}

fn room_for_syncs(copies: &[Home], core: &Core) -> Result<(), Obstacle> {
    let is_full = |home: &Home| core.copies.is_full(core.router.target(home));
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
    for (position, home) in run.homes().iter().enumerate() {
        match open(home, core) {
            Err(Obstacle::Failed(_)) => {}
            opened => return Ok((opened?, Sequel::read(run.id, position, ttl))),
        }
    }
    Err(Obstacle::Failed(&refusal::NODE_FAILED))
}
