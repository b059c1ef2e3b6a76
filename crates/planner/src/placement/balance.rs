//! Hands slots from nodes above their quota to nodes below it, making as few new replicas as can be.
//!
//! This is a minimum-cost flow, found by successive shortest paths. A step from one node to another
//! replaces the first by the second in some slots, and costs the replicas that it makes new.

use std::cmp::Reverse;

/// Slots that began alike and have been treated alike. Nodes are indexes.
#[derive(Clone)]
pub(super) struct SlotGroup {
    /// Which of the spans it came from.
    pub span: usize,
    pub slots: usize,
    pub replicas: Vec<usize>,
    /// The nodes that it may choose from, where they are limited.
    pub among: Vec<usize>,
    /// The replicas that cost nothing.
    before: Vec<usize>,
}

impl SlotGroup {
    pub fn new(span: usize, slots: usize, replicas: Vec<usize>, among: Vec<usize>) -> Self {
        Self { span, slots, before: replicas.clone(), replicas, among }
    }

    fn cost(&self, from: usize, to: usize) -> i32 {
        i32::from(self.before.contains(&from)) - i32::from(self.before.contains(&to))
    }
}

/// How many slots each of `nodes` holds.
pub(super) fn holdings(groups: &[SlotGroup], nodes: usize) -> Vec<usize> {
    let mut held: Vec<usize> = vec![0; nodes];
    for group in groups {
        group.replicas.iter().for_each(|node| held[*node] += group.slots);
    }
    held
}

#[derive(Clone, Copy)]
struct Handover {
    group: usize,
    from: usize,
    to: usize,
}

pub(super) struct Balancer<A> {
    groups: Vec<SlotGroup>,
    /// What each node holds beyond its quota.
    excess: Vec<isize>,
    max_handover: usize,
    /// Whether a group, with one replica perhaps leaving, may take on a node.
    admits: A,
}

impl<A: Fn(&SlotGroup, Option<usize>, usize) -> bool> Balancer<A> {
    pub fn new(groups: Vec<SlotGroup>, quotas: &[usize], max_handover: usize, admits: A) -> Self {
        let held = holdings(&groups, quotas.len());
        let excess = held.iter().zip(quotas).map(|(held, quota)| *held as isize - *quota as isize);
        Self { groups, excess: excess.collect(), max_handover, admits }
    }

    fn may_take(&self, group: usize, from: Option<usize>, to: usize) -> bool {
        let group = &self.groups[group];
        !group.replicas.contains(&to) && (self.admits)(group, from, to)
    }

    /// Puts `to` in the place of `from` in some of a group's slots, which become a new last group
    /// unless they are all.
    fn hand_over(&mut self, mut group: usize, from: Option<usize>, to: usize, slots: usize) {
        if slots < self.groups[group].slots {
            self.groups[group].slots -= slots;
            self.groups.push(SlotGroup { slots, ..self.groups[group].clone() });
            group = self.groups.len() - 1;
        }
        let replicas = &mut self.groups[group].replicas;
        replicas.retain(|replica| Some(*replica) != from);
        replicas.push(to);
        self.excess[to] += slots as isize;
        from.into_iter().for_each(|from| self.excess[from] -= slots as isize);
    }

    /// Gives every group `width` replicas.
    pub fn fill(&mut self, width: usize) {
        let (mut group, mut random): (usize, u64) = (0, 0);
        while let Some(SlotGroup { replicas, slots, .. }) = self.groups.get(group) {
            let open = (0..self.excess.len())
                .filter(|node| replicas.len() < width && self.may_take(group, None, *node));
            let open: Vec<usize> = open.collect();
            let deficit = |node: &usize| self.excess[*node].min(0).unsigned_abs();
            let total_deficit: usize = open.iter().map(deficit).sum();
            // Batches go to nodes by a fixed random sequence, weighted by what each lacks.
            // Whole groups go in turn.
            random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let is_batch: bool = *slots > self.max_handover;
            let mut pick =
                if is_batch { (random >> 33) as usize % total_deficit.max(1) } else { 0 };
            let chosen = open.iter().find(|node| {
                let hit = pick < deficit(node);
                pick = pick.saturating_sub(deficit(node));
                hit
            });
            match (chosen, open.first()) {
                (Some(node), _) => {
                    let slots = deficit(node).min(*slots).min(self.max_handover);
                    self.hand_over(group, None, *node, slots);
                }
                (None, Some(node)) => self.hand_over(group, None, *node, *slots),
                (None, None) => group += 1,
            }
        }
    }

    /// Evens out what can be evened out.
    pub fn balance(mut self) -> Vec<SlotGroup> {
        while let Some((cost, path)) = self.cheapest_path() {
            if !self.take_direct_steps(cost) && !self.follow(&path) {
                break;
            }
        }
        self.groups
    }

    /// Takes every single step that costs `cost`, the least that any path does, without a search.
    fn take_direct_steps(&mut self, cost: i32) -> bool {
        let mut any = false;
        loop {
            let mut order: Vec<usize> = (0..self.groups.len()).collect();
            order.sort_by_key(|group| Reverse(self.groups[*group].slots));
            let short: Vec<usize> =
                (0..self.excess.len()).filter(|n| self.excess[*n] < 0).collect();
            let mut moved = false;
            for group in order {
                let givers =
                    self.groups[group].replicas.iter().filter(|node| self.excess[**node] > 0);
                let steps = givers.flat_map(|from| short.iter().map(|to| (*from, *to)));
                let best = steps
                    .filter(|(from, to)| {
                        self.excess[*to] < 0
                            && self.groups[group].cost(*from, *to) == cost
                            && self.may_take(group, Some(*from), *to)
                    })
                    .max_by_key(|(from, to)| self.excess[*from] - self.excess[*to]);
                if let Some((from, to)) = best {
                    let wanted = self.excess[from].min(-self.excess[to]).unsigned_abs();
                    let slots = wanted.min(self.groups[group].slots).min(self.max_handover);
                    self.hand_over(group, Some(from), to, slots);
                    moved = true;
                }
            }
            if !moved {
                return any;
            }
            any = true;
        }
    }

    /// Moves as many slots along `path` as it carries. False if it carries none.
    fn follow(&mut self, path: &[Handover]) -> bool {
        let (Some(first), Some(last)) = (path.first(), path.last()) else { return false };
        let wanted = self.excess[first.from].min(-self.excess[last.to]).unsigned_abs();
        let slots = path.iter().map(|step| self.groups[step.group].slots).fold(wanted, usize::min);
        // A path may cross one group twice. Both steps are then taken in the same slots.
        let mut path: Vec<Handover> = path.to_vec();
        while let Some(Handover { group, from, to }) = path.pop() {
            let splits = slots < self.groups[group].slots;
            self.hand_over(group, Some(from), to, slots);
            for step in path.iter_mut().filter(|step| splits && step.group == group) {
                step.group = self.groups.len() - 1;
            }
        }
        slots > 0
    }

    /// From a node above its quota to one below: the cheapest path, and of those the shortest.
    fn cheapest_path(&self) -> Option<(i32, Vec<Handover>)> {
        let nodes = self.excess.len();
        if self.excess.iter().all(|excess| *excess <= 0) {
            return None;
        }
        let mut edges: Vec<Option<(i32, Reverse<usize>, usize)>> = vec![None; nodes * nodes];
        for (index, group) in self.groups.iter().enumerate() {
            for &from in &group.replicas {
                for to in (0..nodes).filter(|to| self.may_take(index, Some(from), *to)) {
                    let edge = (group.cost(from, to), Reverse(group.slots), index);
                    let best = &mut edges[from * nodes + to];
                    *best = Some(best.map_or(edge, |best| best.min(edge)));
                }
            }
        }
        let start = |excess: &isize| (*excess > 0).then(|| (0, Vec::new()));
        let mut paths: Vec<Option<(i32, Vec<Handover>)>> = self.excess.iter().map(start).collect();
        let mut fresh: Vec<usize> = (0..nodes).filter(|node| paths[*node].is_some()).collect();
        // Round n finds the paths of n steps, so a later one wins only by being cheaper.
        for _ in 0..nodes {
            let known = paths.clone();
            for from in std::mem::take(&mut fresh) {
                let Some((so_far, steps)) = &known[from] else { continue };
                for to in 0..nodes {
                    let Some((cost, _, group)) = edges[from * nodes + to] else { continue };
                    if paths[to].as_ref().is_none_or(|(best, _)| so_far + cost < *best) {
                        let steps = [steps.as_slice(), &[Handover { group, from, to }]].concat();
                        paths[to] = Some((so_far + cost, steps));
                        fresh.push(to);
                    }
                }
            }
            fresh.sort_unstable();
            fresh.dedup();
        }
        let ends = paths.into_iter().zip(&self.excess).filter(|(_, excess)| **excess < 0);
        ends.filter_map(|(path, _)| path).min_by_key(|(cost, steps)| (*cost, steps.len()))
    }
}
