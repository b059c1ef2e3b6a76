//! Rolls seconds up into minutes and minutes into hours, and drops what is past its time.

use chrono::Utc;
use memdeck_model::events::Severity;
use memdeck_store::{
    Author, NewEvent, Result, Store,
    disk::DataDisk,
    events,
    history::{
        rollup,
        tiers::{Retention, RollupMarks, Tier, floor, time},
    },
};

/// A minute is rolled up this many seconds after its end, so that few samples come late.
const GRACE: i64 = 7;
/// A gateway keeps an hour of seconds while it cannot report.
const MEASURED_KEPT: i64 = 2 * 3600;
const ROLL_UPS: [(Tier, Tier); 2] = [(Tier::Seconds, Tier::Minutes), (Tier::Minutes, Tier::Hours)];

/// Which tier is to be rolled up into which, and up to when.
fn due(marks: RollupMarks, now: i64) -> Option<(Tier, Tier, i64)> {
    ROLL_UPS.into_iter().find_map(|(finer, tier)| {
        let until: i64 = floor(marks.end_of(finer).min(now - GRACE), tier.step());
        (marks.end_of(tier) < until).then_some((finer, tier, until))
    })
}

/// A worker's step.
pub async fn enforce(store: &Store, retention: Retention, disk: &DataDisk) -> Result<()> {
    let mut marks = RollupMarks::read(&mut *store.connect().await?).await?;
    // First, as a roll-up needs room.
    if disk.wants_history_dropped() {
        drop_oldest(store, marks).await?;
    }
    while let Some((finer, tier, to)) = due(marks, Utc::now().timestamp()) {
        marks = rollup::roll_up(store, finer, tier, to).await?;
    }
    let now: i64 = Utc::now().timestamp();
    for tier in Tier::ALL {
        rollup::drop_partitions(store, tier, retention.start_of(tier, marks, now)).await?;
    }
    let oldest_shown: i64 = retention.shown_from(Tier::Hours, now);
    rollup::forget_before(&mut *store.connect().await?, now - MEASURED_KEPT, oldest_shown).await
}

/// Gives up the oldest partition of seconds, or else of minutes, that a coarser tier holds the
/// sums of. One a step, so that no more goes than the disk needs.
async fn drop_oldest(store: &Store, marks: RollupMarks) -> Result<()> {
    for (tier, coarser) in ROLL_UPS {
        let partitions = rollup::partitions(&mut *store.connect().await?, tier).await?;
        let oldest: Option<i64> = partitions.first().map(|(end, _)| *end);
        let Some(end) = oldest.filter(|end| *end <= marks.end_of(coarser)) else { continue };
        if !rollup::drop_partitions(store, tier, end).await? {
            return Ok(());
        }
        let message = format!(
            "The disk is nearly full, so the history by the {} from before {} was dropped.",
            if tier == Tier::Seconds { "second" } else { "minute" },
            time(end).format("%F %T UTC")
        );
        tracing::warn!("{message}");
        let event = NewEvent::new("console.history-dropped", "history", message);
        let mut db = store.connect().await?;
        return events::record(&mut db, &Author::MEMDECK, event.severity(Severity::Warning)).await;
    }
    Ok(())
}
