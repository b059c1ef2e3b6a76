//! A bucket's misses against its memory.

/// A stretch that falls this many times faster than the one before it is taken for a cliff.
const CLIFF_FACTOR: f64 = 2.0;

/// What a simulated cache of one size has missed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MissPoint {
    pub mb: u64,
    pub misses_per_second: f64,
    /// False while it is still filling, so that it may yet miss less.
    pub settled: bool,
}

/// Only differences between its misses mean anything: which keys are sampled shifts them all alike.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MissCurve {
    /// Smallest first. Misses never rise.
    pub points: Vec<MissPoint>,
    /// On the same scale, at the memory that the bucket really had.
    pub present_misses: f64,
    /// Measured, as is `hit_ratio`.
    pub gets_per_second: f64,
    pub hit_ratio: f64,
}

/// Misses saved for each MB.
fn slope(from: &MissPoint, to: &MissPoint) -> f64 {
    (from.misses_per_second - to.misses_per_second) / to.mb.saturating_sub(from.mb).max(1) as f64
}

impl MissCurve {
    /// A cliff may be anywhere between two points, so its gain counts only at the second.
    pub fn misses_at(&self, mb: u64) -> f64 {
        let next: usize = self.points.partition_point(|point| point.mb <= mb);
        let Some(from) = self.points.get(next.saturating_sub(1)) else { return 0.0 };
        let Some(to) = self.points.get(next) else { return from.misses_per_second };
        let before: Option<f64> = next.checked_sub(2).map(|index| slope(&self.points[index], from));
        let gentle = before.filter(|before| slope(from, to) > before * CLIFF_FACTOR);
        let rate: f64 = gentle.unwrap_or(slope(from, to));
        from.misses_per_second - rate * mb.saturating_sub(from.mb) as f64
    }

    /// How many more misses a second the bucket would have with `mb` than it has.
    pub fn extra_misses_at(&self, mb: u64) -> f64 {
        let misses: f64 = self.gets_per_second * (1.0 - self.hit_ratio);
        (self.misses_at(mb) - self.present_misses).max(-misses).min(self.gets_per_second - misses)
    }

    pub fn hit_ratio_at(&self, mb: u64) -> f64 {
        let fall: f64 = self.extra_misses_at(mb) / self.gets_per_second.max(f64::MIN_POSITIVE);
        (self.hit_ratio - fall).clamp(0.0, 1.0)
    }

    /// A simulated cache that is still filling has missed just what the next smaller one has. If the
    /// curve still falls where those begin, it is taken to go on for one point at half the rate.
    pub(super) fn extrapolated(&self) -> Self {
        let mut points: Vec<MissPoint> = self.points.clone();
        let falls = |pair: &[MissPoint]| slope(&pair[0], &pair[1]) > 0.0;
        if let Some(last) = points.windows(2).rposition(falls)
            && let [from, to, rest @ ..] = &mut points[last..]
            && let Some(next) = rest.first().filter(|_| !to.settled)
        {
            let gain: f64 = slope(from, to) / 2.0 * next.mb.saturating_sub(to.mb) as f64;
            let misses: f64 = (to.misses_per_second - gain).max(0.0);
            rest.iter_mut().for_each(|point| point.misses_per_second = misses);
        }
        Self { points, ..*self }
    }
}
