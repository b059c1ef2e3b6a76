//! Chooses the slab pages that a node is to give back to its pool.
//!
//! Deleting a borrower's items frees chunks of its own sizes only. memcached hands their pages to
//! other sizes half a minute later at best, and until then evicts from those.

use crate::forecast::slabs::ClassPages;

/// The pool always has this many pages, for sizes that are new to the node.
const MIN_POOL: f64 = 2.0;
/// A class may grow this many times as much until the next sweep as it lately has between two.
const GROWTH_FACTOR: f64 = 1.5;
/// In pages: what a class has free after one has gone, for the stores that come meanwhile.
const MIN_LEFT: f64 = 0.1;

/// The class to take a page from, if `pool` is short of `wanted` and of what growing classes will
/// take. `growth` is by class. All are in pages.
///
/// memcached keeps a page's items if its class has free chunks for them, so only such a one is chosen.
pub fn page_to_free(
    classes: &[ClassPages],
    growth: &[f64],
    pool: f64,
    wanted: f64,
) -> Option<usize> {
    let growth = |index: usize| growth.get(index).copied().unwrap_or(0.0);
    let free = |index: usize| classes[index].pages - classes[index].used;
    let lack = |index: usize| (growth(index) * GROWTH_FACTOR - free(index)).max(0.0).ceil();
    if pool >= wanted.max(MIN_POOL) + (0..classes.len()).map(lack).sum::<f64>() {
        return None;
    }
    let surplus = |index: &usize| free(*index) - growth(*index).max(MIN_LEFT);
    // A class never gives up its last page.
    let donors = (0..classes.len()).filter(|it| classes[*it].pages >= 2.0 && surplus(it) >= 1.0);
    donors.max_by(|a, b| surplus(a).total_cmp(&surplus(b)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_go_only_while_the_pool_is_short_and_only_from_classes_that_keep_their_items() {
        let classes = [(10.0, 9.5), (10.0, 7.0), (1.0, 0.0), (20.0, 18.0)];
        let classes = classes.map(|(pages, used)| ClassPages { pages, used });
        assert_eq!(page_to_free(&classes, &[], 5.0, 5.0), None);
        assert_eq!(page_to_free(&classes, &[], 4.0, 5.0), Some(1));
        assert_eq!(page_to_free(&classes, &[1.0], 5.0, 5.0), Some(1));
        assert_eq!(page_to_free(&classes, &[0.0, 2.5], 0.0, 5.0), Some(3));
        assert_eq!(page_to_free(&classes, &[0.0, 2.5, 0.0, 1.5], 0.0, 5.0), None);
    }
}
