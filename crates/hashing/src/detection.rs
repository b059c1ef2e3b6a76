//! Works out which scheme put a sample of keys on their servers, or why that cannot be told.

use std::collections::HashSet;

use crate::{
    labels::{ServerLabels, ServerSpelling, labellings},
    scheme::{Algorithm, HashedPart, Hashing},
    selector::ServerSelector,
};

/// A third of the keys may be leftovers on other servers. The rest allows for sampling.
const LEAST_SHARE: f64 = 0.64;
/// With fewer keys, a sample neither shows a scheme nor speaks against one.
const LEAST_KEYS: usize = 20;
/// Natural logarithms of the odds against chance: by keys, and by the distinct ring points that
/// they fall on, since FNV puts keys that are numbered in a row on few points.
const ODDS_BY_KEYS: f64 = 20.0;
const ODDS_BY_POINTS: f64 = 8.0;
/// Likewise against a rival scheme: about 1000 to 1.
const ODDS_OVER_RIVAL: f64 = 7.0;
/// Every candidate is tried on this many keys, and only the good ones on all.
const FIRST_KEYS: usize = 256;
/// Two schemes count as one if they differ on at most 2 of this many made-up keys.
const PROBES: usize = 4096;
const HASH_TAGS: [&[u8; 2]; 5] = [b"{}", b"$$", b"::", b"[]", b"()"];
const MAX_KEY_PREFIXES: usize = 6;
/// In larger pools, other weights are not tried.
const MAX_REWEIGHTED: usize = 16;

/// A key, and the index of the server that it was found on.
pub type KeySighting = (Vec<u8>, usize);

/// What is known of the scheme beforehand.
#[derive(Clone, Debug)]
pub enum HashingHint {
    Unknown,
    /// By twemproxy's file. It holds unless the sample speaks against it.
    Stated(Hashing),
    /// By the operator. It holds whatever the sample says.
    Chosen(Hashing),
}

#[derive(Clone, Debug)]
pub struct Detection {
    /// None if no scheme is clear. The first note then says why.
    pub hashing: Option<Hashing>,
    pub labels: ServerLabels,
    /// The share of the sample that the scheme, or else the best one, explains.
    pub matched: f64,
    pub notes: Vec<String>,
}

/// A scheme with one labelling of the servers.
struct HashingCandidate {
    hashing: Hashing,
    labels: ServerLabels,
    selector: ServerSelector,
    /// For each sampled key, whether it is where this looks for it.
    explains: Vec<bool>,
}

impl HashingCandidate {
    fn new(
        hashing: &Hashing,
        labels: ServerLabels,
        sample: &[KeySighting],
    ) -> Result<Self, String> {
        let servers: Vec<(&str, u32)> = labels.iter().map(|(a, b)| (a.as_str(), *b)).collect();
        let selector = ServerSelector::new(hashing, &servers)?;
        let explains: Vec<bool> = explained(&selector, sample.iter()).collect();
        Ok(Self { hashing: hashing.clone(), labels, selector, explains })
    }

    fn count(&self) -> usize {
        self.explains.iter().filter(|it| **it).count()
    }

    fn share(&self) -> f64 {
        self.count() as f64 / self.explains.len().max(1) as f64
    }

    /// How many keys only this explains, and how many only `other` does.
    fn against(&self, other: &Self) -> (usize, usize) {
        let pairs = || self.explains.iter().zip(&other.explains);
        (pairs().filter(|(a, b)| a > b).count(), pairs().filter(|(a, b)| a < b).count())
    }

    fn beats(&self, rival: &Self) -> bool {
        let (wins, losses) = self.against(rival);
        let share: f64 = (self.count() + 1) as f64 / (self.explains.len() + 2) as f64;
        let odds_of_key: f64 = share * (self.labels.len() - 1) as f64 / (1.0 - share);
        wins >= 2 * losses && (wins - losses) as f64 * odds_of_key.ln() >= ODDS_OVER_RIVAL
    }

    fn routes_like(&self, other: &Self, probes: &[Vec<u8>]) -> bool {
        let differs =
            |key: &&Vec<u8>| self.selector.server_of(key) != other.selector.server_of(key);
        probes.iter().filter(differs).nth(2).is_none()
    }

    fn verdict(self, is_named: bool, notes: Vec<String>) -> Detection {
        let matched: f64 = self.share();
        Detection { hashing: is_named.then_some(self.hashing), labels: self.labels, matched, notes }
    }
}

fn explained<'a>(
    selector: &ServerSelector,
    keys: impl Iterator<Item = &'a KeySighting>,
) -> impl Iterator<Item = bool> {
    keys.map(|(key, server)| selector.server_of(key) == *server)
}

/// The first of those that explain the most.
fn take_best(candidates: &mut Vec<HashingCandidate>) -> Option<HashingCandidate> {
    let best = (0..candidates.len()).rev().max_by_key(|index| candidates[*index].count())?;
    Some(candidates.remove(best))
}

fn percent(share: f64) -> String {
    format!("{}%", (share * 100.0).floor())
}

/// `prefix` is the adoption's. Fails for a list of servers that no scheme can have.
pub fn detect(
    servers: &[ServerSpelling],
    sample: &[KeySighting],
    prefix: &str,
    hint: &HashingHint,
) -> Result<Detection, String> {
    let single: Hashing = "single-server".parse()?;
    let known: &Hashing = match hint {
        HashingHint::Stated(hashing) | HashingHint::Chosen(hashing) => hashing,
        HashingHint::Unknown if servers.len() == 1 => &single,
        HashingHint::Unknown => return search(servers, sample, prefix),
    };
    let labellings = labellings(known.algorithm, servers).into_iter();
    let mut tried = labellings.map(|labels| HashingCandidate::new(known, labels, sample));
    let mut best: HashingCandidate = tried.next().ok_or("Give at least one server.")??;
    // A file gives its own labels. Otherwise the list as it is yields only to clear evidence.
    for other in tried.flatten().filter(|_| matches!(hint, HashingHint::Chosen(_))) {
        if other.share() >= LEAST_SHARE && other.count() > best.count() && other.beats(&best) {
            best = other;
        }
    }
    if servers.len() == 1 {
        return Ok(
            best.verdict(true, vec!["One server has all keys, whatever the hashing.".into()])
        );
    } else if sample.len() < LEAST_KEYS {
        let note = format!("The servers list too few keys to check {known} against them.");
        return Ok(best.verdict(true, vec![note]));
    }
    let doubt: Option<String> = match best.share() {
        share if share < LEAST_SHARE => Some(format!(
            "Only {} of the sampled keys are where {known} looks for them.",
            percent(share)
        )),
        _ => wrong_list(&best, servers, sample),
    };
    let Some(doubt) = doubt else {
        let notes: Vec<String> = leftovers(&best).into_iter().collect();
        return Ok(best.verdict(true, notes));
    };
    let found: Option<Hashing> = search(servers, sample, prefix)?.hashing;
    let other = found.map(|found| format!("The keys fit {found}."));
    let notes: Vec<String> = [doubt].into_iter().chain(other).collect();
    Ok(best.verdict(matches!(hint, HashingHint::Chosen(_)), notes))
}

/// Every scheme, also with the hash tags and the clients' key prefixes that the sample suggests.
fn schemes(sample: &[KeySighting], prefix: &str) -> Vec<Hashing> {
    let occurs = |part: &HashedPart| sample.iter().any(|(key, _)| part.of(key) != key);
    let tags = HASH_TAGS.map(|[open, close]| HashedPart::Tag(*open, *close));
    let keys = sample.iter().map(|(key, _)| &key[..]);
    let common: Option<&[u8]> =
        keys.reduce(|a, b| &a[..a.iter().zip(b).take_while(|(a, b)| a == b).count()]);
    let common: &str = common.and_then(|it| it.utf8_chunks().next()).map_or("", |it| it.valid());
    let is_separator = |character: char| character.is_ascii_punctuation();
    let cuts = common.match_indices(is_separator).map(|(at, _)| &common[..=at]);
    let mut parts: Vec<HashedPart> = Vec::new();
    for cut in [prefix, common].into_iter().chain(cuts).take(MAX_KEY_PREFIXES) {
        parts.extend(Some(HashedPart::After(cut.to_owned())).filter(|it| !parts.contains(it)));
    }
    let mut all: Vec<Hashing> = Hashing::all();
    for part in tags.into_iter().chain(parts).filter(occurs) {
        let has_option = |Hashing { algorithm, .. }: &Hashing| match part {
            HashedPart::Tag(..) => algorithm.is_twemproxy(),
            _ => {
                algorithm.is_libmemcached()
                    || matches!(algorithm, Algorithm::Pymemcache | Algorithm::PymemcacheBytes)
            }
        };
        let schemes = Hashing::all().into_iter().filter(has_option);
        all.extend(schemes.map(|scheme| Hashing { part: part.clone(), ..scheme }));
    }
    all
}

/// Those that come near the best on a part of the sample, the likelier ones first.
fn shortlist(
    servers: &[ServerSpelling],
    sample: &[KeySighting],
    prefix: &str,
) -> Result<Vec<HashingCandidate>, String> {
    let schemes: Vec<Hashing> = schemes(sample, prefix);
    // Not every nth, which could fall in step with a pattern in the sample.
    let mut order: Vec<usize> = (0..sample.len()).collect();
    order.sort_by_key(|index| (*index as u32).wrapping_mul(0x9e37_79b9));
    let first_keys = || order.iter().take(FIRST_KEYS).map(|index| &sample[*index]);
    let mut scores: Vec<(usize, usize, usize)> = Vec::new();
    // A ring is costly, and the same for every part of a key.
    for whole in Hashing::all() {
        for (form, labels) in labellings(whole.algorithm, servers).into_iter().enumerate() {
            let mut selector: ServerSelector = HashingCandidate::new(&whole, labels, &[])?.selector;
            for (index, scheme) in schemes.iter().enumerate() {
                if (scheme.algorithm, scheme.function) == (whole.algorithm, whole.function) {
                    selector.part = scheme.part.clone();
                    let count: usize = explained(&selector, first_keys()).filter(|it| *it).count();
                    scores.push((form, index, count));
                }
            }
        }
    }
    scores.sort_unstable();
    let most: usize = scores.iter().map(|(.., count)| *count).max().unwrap_or(0);
    // Where none comes near fitting, only the best is needed, for its share.
    let is_hopeless: bool = 2 * most < first_keys().count() || sample.len() < LEAST_KEYS;
    scores.retain(|(.., count)| if is_hopeless { *count == most } else { 10 * count >= 7 * most });
    let candidate = |(form, index, _): (usize, usize, usize)| {
        let labels: ServerLabels = labellings(schemes[index].algorithm, servers).swap_remove(form);
        HashingCandidate::new(&schemes[index], labels, sample)
    };
    scores.into_iter().take(if is_hopeless { 1 } else { usize::MAX }).map(candidate).collect()
}

fn search(
    servers: &[ServerSpelling],
    sample: &[KeySighting],
    prefix: &str,
) -> Result<Detection, String> {
    let mut rivals: Vec<HashingCandidate> = shortlist(servers, sample, prefix)?;
    let best: HashingCandidate = take_best(&mut rivals).ok_or("Give at least one server.")?;
    let probes: Vec<Vec<u8>> = probes(sample, prefix);
    let (alike, rivals): (Vec<HashingCandidate>, Vec<HashingCandidate>) =
        rivals.into_iter().partition(|rival| best.routes_like(rival, &probes));
    let doubt: Option<String> = if sample.len() < LEAST_KEYS {
        Some(format!(
            "The servers list {} keys, which is too few to tell the hashing. Name it, or look again when they hold more.",
            sample.len()
        ))
    } else if best.share() < LEAST_SHARE {
        Some(format!(
            "No known hashing fits: the best explains {} of the sampled keys. Give the servers with the clients' spelling, order and weights, or twemproxy's file. If applications hash in different ways, give the prefix of one.",
            percent(best.share())
        ))
    } else if !is_above_chance(&best, sample) {
        Some("The sampled keys are too few, too alike or on too few servers to tell the hashing from chance. Name it, or give twemproxy's file.".to_owned())
    } else if let Some(rival) = rivals.iter().find(|rival| !best.beats(rival)) {
        let (one, other) = (&best.hashing, &rival.hashing);
        let other: String = if one == other {
            "the same with other server names".into()
        } else {
            other.to_string()
        };
        Some(format!(
            "Both {one} and {other} fit the sampled keys, and they place others differently. Name the hashing, or give the prefix of one application."
        ))
    } else {
        wrong_list(&best, servers, sample)
    };
    if let Some(doubt) = doubt {
        return Ok(best.verdict(false, vec![doubt]));
    }
    let mut notes: Vec<String> = leftovers(&best).into_iter().collect();
    let mut names: Vec<String> = Vec::new();
    for other in alike.iter().filter(|it| it.hashing.part == best.hashing.part) {
        let name: String = other.hashing.to_string();
        if other.hashing != best.hashing && !names.contains(&name) {
            names.push(name);
        }
    }
    if !names.is_empty() {
        notes.push(format!(
            "On these servers, all or nearly all keys are placed the same by {}. If that is what your clients use, name it.",
            names.join(", ")
        ));
    }
    Ok(best.verdict(true, notes))
}

/// Keys like the sampled ones, and keys unlike them.
fn probes(sample: &[KeySighting], prefix: &str) -> Vec<Vec<u8>> {
    let probe = |number: usize| {
        let like = sample.get(number % sample.len().max(1)).filter(|_| number >= PROBES / 2);
        let start: &[u8] = like.map_or(prefix.as_bytes(), |(key, _)| key);
        let mixed: u32 = (number as u32).wrapping_mul(0x9e37_79b9);
        [start, format!("{mixed:x}").as_bytes()].concat()
    };
    (0..PROBES).map(probe).collect()
}

/// Chance is what the scheme would explain if its answers had nothing to do with the keys' places.
fn is_above_chance(best: &HashingCandidate, sample: &[KeySighting]) -> bool {
    let (total, share) = (sample.len() as f64, best.share());
    let mut picked: Vec<f64> = vec![0.0; best.labels.len()];
    let mut points: HashSet<u32> = HashSet::new();
    for (point, server) in sample.iter().map(|(key, _)| best.selector.locate(key)) {
        picked[server] += 1.0 / total;
        points.insert(point);
    }
    let chance: f64 = sample.iter().filter_map(|(_, at)| picked.get(*at)).sum::<f64>() / total;
    let term =
        |seen: f64, expected: f64| if seen > 0.0 { seen * (seen / expected).ln() } else { 0.0 };
    let divergence: f64 = term(share, chance) + term(1.0 - share, 1.0 - chance);
    share > chance
        && divergence * total >= ODDS_BY_KEYS
        && divergence * points.len() as f64 >= ODDS_BY_POINTS
}

/// A ring with a server too many, or with a wrong weight, still explains most keys.
fn wrong_list(
    best: &HashingCandidate,
    servers: &[ServerSpelling],
    sample: &[KeySighting],
) -> Option<String> {
    let mut tallies: Vec<[usize; 2]> = vec![[0; 2]; servers.len()];
    for ((key, _), is_there) in sample.iter().zip(&best.explains) {
        tallies[best.selector.server_of(key)][usize::from(*is_there)] += 1;
    }
    let many: usize = LEAST_KEYS.max(sample.len() / servers.len() / 2);
    let hashing: &Hashing = &best.hashing;
    if let Some(at) = tallies.iter().position(|[away, there]| *away >= many && *away > 4 * there) {
        return Some(format!(
            "The keys that {hashing} looks for on {} are on other servers. Take it off the list if the clients do not use it.",
            best.labels[at].0
        ));
    } else if servers.len() > MAX_REWEIGHTED || sample.len() - best.count() < LEAST_KEYS {
        return None;
    }
    let fits_better = |at: &usize| {
        let mut labels: ServerLabels = best.labels.clone();
        let weights = labels.iter_mut().enumerate();
        weights
            .for_each(|(index, it)| it.1 = it.1.saturating_mul(if index == *at { 3 } else { 2 }));
        let tried = HashingCandidate::new(hashing, labels, sample);
        tried.map(|it| it.against(best)).is_ok_and(|(wins, losses)| wins >= 2 * losses + LEAST_KEYS)
    };
    (0..servers.len()).find(fits_better).map(|at| {
        format!(
            "The keys fit {hashing} better if {} has more weight. Give the clients' weights, as host:port:weight.",
            best.labels[at].0
        )
    })
}

fn leftovers(best: &HashingCandidate) -> Option<String> {
    let (away, total) = (best.explains.len() - best.count(), best.explains.len());
    (away > 0).then(|| {
        format!(
            "{away} of the {total} sampled keys are on a server where this hashing does not look. Such keys are left behind. That is right for leftovers from an earlier list of servers, and wrong for another application's keys."
        )
    })
}
