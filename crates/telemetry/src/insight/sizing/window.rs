//! The stretch of a bucket's traffic that its curve is from: the last third, within an hour.
//!
//! A window that grows with the traffic soon leaves a cold start behind, and is steady later on.

use std::collections::VecDeque;

const LONGEST_SECONDS: u32 = 3600;
const PANE_SECONDS: u32 = 300;

/// A bucket's true counts.
#[derive(Clone, Copy, Debug, Default)]
pub struct BucketTraffic {
    pub gets: u64,
    pub hits: u64,
    pub sets: u64,
    pub updates: u64,
    pub bytes_in: u64,
}

impl BucketTraffic {
    pub fn plus(self, more: Self) -> Self {
        Self {
            gets: self.gets.saturating_add(more.gets),
            hits: self.hits.saturating_add(more.hits),
            sets: self.sets.saturating_add(more.sets),
            updates: self.updates.saturating_add(more.updates),
            bytes_in: self.bytes_in.saturating_add(more.bytes_in),
        }
    }
}

/// One simulated cache in one pane.
#[derive(Clone, Copy)]
pub struct PaneRun {
    /// Scaled up to all keys.
    pub misses: f64,
    /// How it stood when the pane began.
    pub had_filled: bool,
    pub held: f64,
}

pub struct Pane {
    /// Unix time.
    pub from: u32,
    pub traffic: BucketTraffic,
    pub runs: Vec<PaneRun>,
    /// What a simulated cache of the bucket's real size has missed.
    pub present_misses: f64,
}

#[derive(Default)]
pub struct TrafficWindow {
    /// Oldest first.
    panes: VecDeque<Pane>,
    /// Also those of the panes that have gone.
    gets: u64,
}

impl TrafficWindow {
    pub fn panes(&self, now: u32) -> impl Iterator<Item = &Pane> + Clone {
        self.panes.iter().filter(move |pane| now.saturating_sub(pane.from) < LONGEST_SECONDS)
    }

    pub fn traffic(&self, now: u32) -> BucketTraffic {
        self.panes(now).fold(BucketTraffic::default(), |sum, pane| sum.plus(pane.traffic))
    }

    /// Begins a pane if one is due, with the runs that `start` gives. The window is not cut to fewer
    /// gets than `wanted`.
    pub fn advance(&mut self, now: u32, wanted: u64, start: impl FnOnce() -> Vec<PaneRun>) {
        let is_open = |pane: &Pane| {
            now.saturating_sub(pane.from) < PANE_SECONDS
                && pane.traffic.gets < (self.gets / 16).max(wanted / 8)
        };
        if self.panes.back().is_some_and(is_open) {
            return;
        }
        self.panes.retain(|pane| now.saturating_sub(pane.from) < LONGEST_SECONDS);
        let mut gets = self.traffic(now).gets;
        let enough = (self.gets / 3).max(wanted);
        while let Some(oldest) =
            self.panes.pop_front_if(|oldest| gets.saturating_sub(oldest.traffic.gets) >= enough)
        {
            gets -= oldest.traffic.gets;
        }
        let traffic = BucketTraffic::default();
        self.panes.push_back(Pane { from: now, traffic, runs: start(), present_misses: 0.0 });
    }

    /// For a simulated cache that begins as a copy of the largest.
    pub fn repeat_last_run(&mut self) {
        for Pane { runs, .. } in &mut self.panes {
            runs.extend(runs.last().map(|last| PaneRun { had_filled: false, ..*last }));
        }
    }

    /// Counts `traffic` in the newest pane, and the `misses` of each simulated cache.
    pub fn add(&mut self, traffic: BucketTraffic, misses: &[f64], present_misses: f64) {
        let Some(pane) = self.panes.back_mut() else { return };
        self.gets = self.gets.saturating_add(traffic.gets);
        pane.traffic = pane.traffic.plus(traffic);
        pane.present_misses += present_misses;
        pane.runs.iter_mut().zip(misses).for_each(|(run, misses)| run.misses += misses);
    }
}
