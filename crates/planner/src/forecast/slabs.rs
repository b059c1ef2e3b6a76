//! Whether items fit into a node as memcached would store them: each in a chunk of the next size
//! up, and each size in whole pages of its own.

use std::collections::BTreeMap;

use memdeck_model::{MB, memcached_settings::MemcachedSettings};

const PAGE: u64 = MB;
const MAX_CLASSES: usize = 63;
/// memcached's header of an item, and of each piece of one that is larger than any chunk.
const HEADER: u64 = 48;
/// An item with no value takes this, and its key: header, CAS value, flags and terminators.
const EMPTY_ITEM: u64 = HEADER + 15;
/// A move stores a placeholder ahead of each key, and at most this many on a node at a time.
const MAX_PLACEHOLDERS: f64 = 2048.0;
/// What is allowed for the error of a sample.
const SAMPLE_MARGIN: f64 = 1.1;

#[derive(Clone, Copy, Debug, Default)]
struct ChunkClass {
    chunk: u64,
    pages: u64,
    used_chunks: u64,
}

impl ChunkClass {
    fn per_page(self) -> f64 {
        (PAGE / self.chunk) as f64
    }
}

/// The memory of a slab class, in pages.
#[derive(Clone, Copy, Debug)]
pub struct ClassPages {
    pub pages: f64,
    /// What its items would fill if they were packed.
    pub used: f64,
}

/// A node's extstore.
#[derive(Clone, Debug)]
struct Extstore {
    free_bytes: u64,
    /// Smaller items stay in memory.
    min_item: u64,
}

/// A node's memory as it is divided now.
#[derive(Clone, Debug)]
pub struct SlabLayout {
    /// Smallest first.
    classes: Vec<ChunkClass>,
    limit_bytes: u64,
    max_item: u64,
    flash: Option<Extstore>,
}

/// What a node is to take. The numbers are fractions where they come from a sample.
#[derive(Clone, Debug, Default)]
pub struct SlabDemand {
    /// By class.
    chunks: BTreeMap<usize, f64>,
    placeholders: BTreeMap<usize, f64>,
    items: f64,
    too_large: f64,
    /// With extstore: what can go to flash, and what stays in memory even so.
    flash_bytes: f64,
    memory_bytes: f64,
}

impl SlabDemand {
    pub fn add(&mut self, more: &Self, scale: f64) {
        let add = |sums: &mut BTreeMap<usize, f64>, more: &BTreeMap<usize, f64>| {
            more.iter().for_each(|(class, n)| *sums.entry(*class).or_default() += n * scale);
        };
        add(&mut self.chunks, &more.chunks);
        add(&mut self.placeholders, &more.placeholders);
        self.items += more.items * scale;
        self.too_large += more.too_large * scale;
        self.flash_bytes += more.flash_bytes * scale;
        self.memory_bytes += more.memory_bytes * scale;
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SlabFit {
    Fits,
    /// It fits unless the copying itself, or the error of a sample, takes the last of the room.
    Tight,
    /// It fits if the node moves values to flash as fast as they arrive.
    OnFlash,
    /// About so many items are evicted.
    Evicts(u64),
    /// So many are above the node's item size limit.
    TooLarge(u64),
}

impl SlabFit {
    pub fn evictions(self) -> u64 {
        if let Self::Evicts(items) | Self::TooLarge(items) = self { items } else { 0 }
    }
}

/// The chunk sizes that memcached derives from `-n`, `-f` and `slab_chunk_max`.
fn chunk_sizes(smallest: u64, factor: f64, largest: u64) -> Vec<u64> {
    let mut sizes: Vec<u64> = Vec::new();
    let mut size: u64 = smallest.saturating_add(HEADER);
    while sizes.len() + 1 < MAX_CLASSES && (size as f64) < largest as f64 / factor {
        size = size.next_multiple_of(8);
        sizes.push(size);
        size = (size as f64 * factor) as u64;
    }
    sizes.push(largest);
    sizes
}

impl SlabLayout {
    /// From the numbers in a node's `stats`, `stats slabs` and `stats settings`. None if it does
    /// not tell, or has sizes that its settings do not explain.
    pub fn of(figures: &BTreeMap<String, f64>) -> Option<Self> {
        let figure = |name: &str| figures.get(name).map(|value| *value as u64);
        let factor = figures.get("growth_factor").copied().unwrap_or(1.25);
        let largest = figure("slab_chunk_max").unwrap_or(PAGE / 2);
        if !(1.001..=1000.0).contains(&factor) || !(1024..=PAGE).contains(&largest) {
            return None;
        }
        let sizes = chunk_sizes(figure("chunk_size").unwrap_or(48), factor, largest);
        let mut classes: Vec<ChunkClass> = Vec::new();
        for (id, chunk) in (1..).zip(sizes) {
            let of_class = |name: &str| figure(&format!("{id}:{name}"));
            if of_class("chunk_size").is_some_and(|told| told != chunk) {
                return None;
            }
            let [pages, used_chunks] =
                ["total_pages", "used_chunks"].map(|name| of_class(name).unwrap_or(0));
            classes.push(ChunkClass { chunk, pages, used_chunks });
        }
        let flash = figure("extstore_limit_maxbytes").filter(|limit| *limit > 0).map(|limit| {
            let taken = ["extstore_bytes_used", "extstore_bytes_fragmented"].map(figure);
            Extstore {
                free_bytes: taken.into_iter().flatten().fold(limit, u64::saturating_sub),
                min_item: figure("ext_item_size").unwrap_or(512),
            }
        });
        let max_item = figure("item_size_max").unwrap_or(MB);
        Some(Self { classes, limit_bytes: figure("limit_maxbytes")?, max_item, flash })
    }

    /// That of a node which is still to be started. With a memory file, memcached gives each class
    /// a page at once, whether or not any item will need it.
    pub fn planned(settings: &MemcachedSettings, has_memory_file: bool) -> Self {
        let pages: u64 = has_memory_file.into();
        let sizes = chunk_sizes(48, settings.growth_factor, PAGE / 2).into_iter();
        Self {
            classes: sizes.map(|chunk| ChunkClass { chunk, pages, used_chunks: 0 }).collect(),
            limit_bytes: settings.memory_mb * MB,
            max_item: u64::from(settings.item_size_mb) * MB,
            flash: None,
        }
    }

    fn class_of(&self, size: u64) -> usize {
        self.classes.partition_point(|class| class.chunk < size).min(self.classes.len() - 1)
    }

    pub fn limit_bytes(&self) -> u64 {
        self.limit_bytes
    }

    pub fn has_flash(&self) -> bool {
        self.flash.is_some()
    }

    /// Smallest chunks first.
    pub fn class_pages(&self) -> Vec<ClassPages> {
        let pages = |class: &ChunkClass| ClassPages {
            pages: class.pages as f64,
            used: class.used_chunks as f64 / class.per_page(),
        };
        self.classes.iter().map(pages).collect()
    }

    /// The pages that any class can take.
    pub fn pool_pages(&self) -> f64 {
        (self.limit_bytes / PAGE) as f64
            - self.classes.iter().map(|it| it.pages as f64).sum::<f64>()
    }

    /// What classes cannot give back even when packed. One that is empty keeps a whole page. Of the
    /// others it is half a page each: the exact sum swings with every store, and loans would follow it.
    pub fn last_pages_bytes(&self) -> u64 {
        let classes = self.class_pages().into_iter().filter(|class| class.pages > 0.0);
        let pages: f64 = classes.map(|class| (1.0 - class.used).max(0.5)).sum();
        (pages * PAGE as f64) as u64
    }

    /// The bytes of pages that an item of `size` takes: its chunks, and their part of what is left
    /// over at the end of a page.
    pub fn page_bytes(&self, size: u64) -> u64 {
        let chunk = |size: u64| PAGE / (PAGE / self.classes[self.class_of(size)].chunk);
        let largest: u64 = self.classes[self.classes.len() - 1].chunk;
        if size <= largest {
            return chunk(size);
        }
        let piece: u64 = largest - HEADER;
        chunk(EMPTY_ITEM + HEADER) + size / piece * chunk(largest) + chunk(size % piece + HEADER)
    }

    /// Adds an item of `size` bytes in all, as a key dump counts them.
    pub fn place(&self, key_bytes: u64, size: u64, demand: &mut SlabDemand) {
        if size > self.max_item {
            demand.too_large += 1.0;
            return;
        }
        let (empty, last) = (EMPTY_ITEM + key_bytes, self.classes.len() - 1);
        let mut take = |class: usize, chunks: u64| {
            *demand.chunks.entry(class).or_default() += chunks as f64;
        };
        if size <= self.classes[last].chunk {
            take(self.class_of(size), 1);
        } else {
            let (value, piece) = (size.saturating_sub(empty), self.classes[last].chunk - HEADER);
            take(self.class_of(empty + HEADER), 1);
            take(last, value / piece);
            take(self.class_of(value % piece + HEADER), 1);
        }
        *demand.placeholders.entry(self.class_of(empty)).or_default() += 1.0;
        demand.items += 1.0;
        let goes_to_flash = self.flash.as_ref().is_some_and(|flash| size >= flash.min_item);
        let in_memory = if goes_to_flash { empty + HEADER } else { size };
        demand.memory_bytes += self.classes[self.class_of(in_memory)].chunk as f64;
        demand.flash_bytes += if goes_to_flash { size as f64 } else { 0.0 };
    }

    /// How many of `chunks` find no room. A page that a class has stays with it, and a class with
    /// none gets its first even beyond the limit.
    fn overflow(&self, chunks: &BTreeMap<usize, f64>) -> f64 {
        let mut free_pages: f64 = self.pool_pages();
        let mut wanting: Vec<(ChunkClass, f64)> = Vec::new();
        for (index, count) in chunks.iter().filter(|(_, count)| **count > 0.0) {
            let class = self.classes[*index];
            free_pages -= f64::from(class.pages == 0);
            let free = class.pages.max(1) as f64 * class.per_page() - class.used_chunks as f64;
            wanting.extend((*count > free).then_some((class, count - free)));
        }
        let pages = |(class, count): &(ChunkClass, f64)| (count / class.per_page()).ceil();
        let wanted: f64 = wanting.iter().map(pages).sum();
        if wanted <= free_pages.max(0.0) {
            return 0.0;
        }
        // The keys arrive in no order, so the classes share the last pages by their needs.
        let granted: f64 = free_pages.max(0.0) / wanted;
        let left_out =
            |it: &(ChunkClass, f64)| (it.1 - pages(it) * granted * it.0.per_page()).max(0.0);
        wanting.iter().map(left_out).sum::<f64>().max(1.0)
    }

    /// Nothing counts as freed by the same change: a key's old copy stays until the move is over.
    pub fn fit(&self, demand: &SlabDemand, sampled: bool) -> SlabFit {
        if demand.too_large > 0.0 {
            return SlabFit::TooLarge(demand.too_large.ceil() as u64);
        }
        let overflow = |margin: f64, placeholders: f64| {
            let mut chunks = demand.chunks.clone();
            chunks.values_mut().for_each(|count| *count *= margin);
            for (class, count) in &demand.placeholders {
                *chunks.entry(*class).or_default() += count.min(placeholders);
            }
            self.overflow(&chunks)
        };
        let least = overflow(1.0, 1.0);
        let most = overflow(if sampled { SAMPLE_MARGIN } else { 1.0 }, MAX_PLACEHOLDERS);
        let Some(flash) = &self.flash else {
            return match (least > 0.0, most > 0.0) {
                (true, _) => SlabFit::Evicts(least.min(demand.items).ceil() as u64),
                (false, true) => SlabFit::Tight,
                (false, false) => SlabFit::Fits,
            };
        };
        let small = self.classes.iter().filter(|class| class.chunk <= flash.min_item);
        let pinned: f64 = small.map(|class| class.pages as f64 * PAGE as f64).sum();
        let part = |room: f64, bytes: f64| if bytes > 0.0 { room.max(0.0) / bytes } else { 1.0 };
        let fitting = part(flash.free_bytes as f64, demand.flash_bytes)
            .min(part(self.limit_bytes as f64 - pinned, demand.memory_bytes));
        match (fitting >= 1.0, least > 0.0, most > 0.0) {
            (true, _, false) => SlabFit::Fits,
            (true, _, true) => SlabFit::OnFlash,
            (false, false, _) => SlabFit::Tight,
            (false, true, _) => {
                SlabFit::Evicts(least.min(demand.items * (1.0 - fitting)).ceil() as u64)
            }
        }
    }
}

/// Items should leave the rest of a node's memory to memcached's rounding of sizes.
pub const FILLABLE_PERCENT: u64 = 70;

/// With a memory file, memcached gives each class a page at its start, and never takes that back.
pub fn preallocated_bytes(growth_factor: f64) -> u64 {
    chunk_sizes(48, growth_factor, PAGE / 2).len() as u64 * PAGE
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    fn slabs(figures: &[(&str, f64)]) -> Option<SlabLayout> {
        SlabLayout::of(&figures.iter().map(|(name, value)| ((*name).to_owned(), *value)).collect())
    }

    fn fit(slabs: &SlabLayout, items: usize, size: u64) -> SlabFit {
        let mut demand = SlabDemand::default();
        (0..items).for_each(|_| slabs.place(20, size, &mut demand));
        slabs.fit(&demand, false)
    }

    #[test]
    fn the_classes_are_those_of_a_stock_memcached() {
        let sizes = chunk_sizes(48, 1.25, PAGE / 2);
        assert_eq!([1, 2, 22, 31, 39].map(|id| sizes[id - 1]), [96, 120, 11_104, 82_792, 524_288]);
        assert_eq!(sizes.len(), 39);
        assert!(slabs(&[("limit_maxbytes", 1e9), ("2:chunk_size", 200.0)]).is_none());
    }

    #[test]
    fn items_are_rounded_up_and_pages_stay_with_their_class() {
        let limit = ("limit_maxbytes", 8.0 * MB as f64);
        let empty = slabs(&[limit]).unwrap();
        // One page goes to the placeholders, and each of the others takes 94.
        assert_eq!(fit(&empty, 7 * 94, 9070), SlabFit::Fits);
        assert_eq!(fit(&empty, 7 * 94 + 50, 9070), SlabFit::Evicts(50));
        assert_eq!(fit(&empty, 3, 2 * MB), SlabFit::TooLarge(3));
        let taken = slabs(&[limit, ("5:total_pages", 8.0)]).unwrap();
        assert_eq!(fit(&taken, 94, 9070), SlabFit::Fits);
        assert_eq!(fit(&taken, 100, 9070), SlabFit::Evicts(6));
        let flash = slabs(&[limit, ("extstore_limit_maxbytes", 64.0 * MB as f64)]).unwrap();
        assert_eq!(fit(&flash, 100, 9070), SlabFit::Fits);
        assert_eq!(fit(&flash, 5000, 9070), SlabFit::OnFlash);
        assert!(fit(&flash, 9000, 9070).evictions() > 0);
    }

    #[test]
    fn an_item_takes_its_chunks_and_a_class_the_rest_of_its_last_page() {
        let pages = [("1:total_pages", 2.0), ("22:total_pages", 3.0), ("22:used_chunks", 188.0)];
        let node = slabs(&[&[("limit_maxbytes", 8.0 * MB as f64)], &pages[..]].concat()).unwrap();
        assert_eq!([90, 9070, 500_000].map(|size| node.page_bytes(size)), [96, MB / 94, MB / 2]);
        assert!((600_000..620_000).contains(&node.page_bytes(600_000)));
        assert_eq!((node.pool_pages(), node.last_pages_bytes()), (3.0, MB * 3 / 2));
        assert_eq!(node.class_pages()[21].used, 2.0);
    }

    #[test]
    fn no_figures_of_a_node_cause_a_panic() {
        let names = "limit_maxbytes growth_factor slab_chunk_max chunk_size item_size_max \
                     1:total_pages 1:used_chunks extstore_limit_maxbytes ext_item_size";
        let values = [f64::NAN, f64::INFINITY, -1.0, 0.0, 1.0, 1.01, 2.0, 1024.0, 1e6, 1e30];
        let mut rng = SmallRng::seed_from_u64(1);
        let mut judged: u32 = 0;
        for _ in 0..2000 {
            let mut pick = |name| Some((name, *values.get(rng.random_range(0..16))?));
            let figures: Vec<(&str, f64)> = names.split(' ').filter_map(&mut pick).collect();
            let Some(slabs) = slabs(&figures) else { continue };
            for size in [0, 100, 600_000, u32::MAX.into()] {
                assert!(fit(&slabs, 3, size).evictions() <= 3, "{figures:?}");
                assert!(slabs.page_bytes(size) >= size, "{figures:?}");
            }
            judged += 1;
        }
        assert!(judged > 100, "{judged}");
    }

    #[test]
    fn a_planned_node_with_a_memory_file_has_given_a_page_to_each_class() {
        let fit = |has_memory_file| {
            let slabs = SlabLayout::planned(&MemcachedSettings::default(), has_memory_file);
            assert_eq!(slabs.classes.len(), 39);
            let mut demand = SlabDemand::default();
            (0..30_000).for_each(|_| slabs.place(20, 1000, &mut demand));
            slabs.fit(&demand, false)
        };
        assert_eq!(fit(false), SlabFit::Fits);
        assert!(fit(true).evictions() > 0);
    }
}
