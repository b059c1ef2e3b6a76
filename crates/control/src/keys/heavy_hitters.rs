//! Figures for each of any number of keys, in bounded memory.

use std::collections::HashMap;

const MAX_KEYS: usize = 8192;

/// How a key's figures rank it.
pub(crate) type Weight<T> = fn(&T) -> u64;

/// When it is full, it keeps only the keys that rank high by some weight. A key that was dropped
/// starts again from zero, so figures can be too low, but never too high.
pub(crate) struct HeavyHitters<T: 'static> {
    figures: HashMap<Vec<u8>, T>,
    weights: &'static [Weight<T>],
}

impl<T: Default> HeavyHitters<T> {
    pub fn new(weights: &'static [Weight<T>]) -> Self {
        Self { figures: HashMap::new(), weights }
    }

    pub fn update(&mut self, key: &[u8], change: impl FnOnce(&mut T)) {
        if let Some(figures) = self.figures.get_mut(key) {
            return change(figures);
        }
        if self.figures.len() == MAX_KEYS {
            let each = MAX_KEYS / 2 / self.weights.len();
            let tops = self.weights.iter().flat_map(|weight| self.top(*weight, each));
            let kept: Vec<Vec<u8>> = tops.map(|(key, _)| key.to_vec()).collect();
            self.figures = kept.iter().filter_map(|key| self.figures.remove_entry(key)).collect();
        }
        change(self.figures.entry(key.to_vec()).or_default());
    }

    /// Up to `count` keys that have any weight, heaviest first.
    pub fn top(&self, weight: Weight<T>, count: usize) -> Vec<(&[u8], &T)> {
        let all = self.figures.iter().map(|(key, figures)| (key.as_slice(), figures));
        let mut ranked: Vec<(&[u8], &T)> = all.filter(|(_, figures)| weight(figures) > 0).collect();
        ranked.sort_unstable_by_key(|(key, figures)| (std::cmp::Reverse(weight(figures)), *key));
        ranked.truncate(count);
        ranked
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_heavy_by_either_weight_outlasts_a_flood_of_light_keys() {
        const WEIGHTS: [Weight<(u64, u64)>; 2] = [|figures| figures.0, |figures| figures.1];
        let mut keys = HeavyHitters::new(&WEIGHTS);
        keys.update(b"large", |figures| *figures = (1, 9000));
        for number in 0..50_000 {
            keys.update(format!("k{number}").as_bytes(), |figures| *figures = (1, 10));
            if number % 1000 == 0 {
                keys.update(b"warm", |figures| figures.0 += 1);
            }
            assert!(keys.figures.len() <= MAX_KEYS);
        }
        assert_eq!(keys.top(WEIGHTS[0], 1), [(&b"warm"[..], &(50, 0))]);
        assert_eq!(keys.top(WEIGHTS[1], 1), [(&b"large"[..], &(1, 9000))]);
    }
}
