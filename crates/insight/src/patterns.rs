//! Finds the family of a key: the owner's pattern that matches it, or else its shape.
//!
//! A key is cut into fields at punctuation. A field with digits is an id, and so is one that turns
//! out to take many values.

use std::{
    collections::{HashMap, HashSet},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use memdeck_model::{
    misses::{MAX_FAMILY_PATTERNS, OTHER_FAMILY},
    problem::Problem,
};

/// These end a field.
const SEPARATORS: &[char] = &[':', '/', '|', ',', ';', '=', '#', '@', '{', '}', '?', '&', ' '];
/// These part the words of a field, and may also be within an id.
const JOINERS: &[char] = &['_', '-', '.', '+'];
/// A word that is longer is an id.
const LONGEST_WORD: usize = 23;
/// A word is an id once this many have been seen in its place: at a key's start, and elsewhere.
const MANY_WORDS: (usize, usize) = (200, 32);
/// The most places and words that are remembered of a bucket.
const MAX_REMEMBERED: usize = 1024;
const MAX_ID_PLACES: usize = 256;
const MAX_PATTERN_LENGTH: usize = 250;

/// Whether `text` is `pattern`, with any text in place of each `*`.
pub fn matches(pattern: &str, text: &str) -> bool {
    let mut parts = pattern.split('*');
    let Some(mut rest) = parts.next().and_then(|first| text.strip_prefix(first)) else {
        return false;
    };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    for part in parts {
        let Some((_, after)) = rest.split_once(part) else { return false };
        rest = after;
    }
    rest.ends_with(last)
}

/// Whether the shape `wide` is `narrow` with more of its fields as ids.
pub fn is_wider(wide: &str, narrow: &str) -> bool {
    let separators = |shape| str::matches(shape, SEPARATORS);
    wide != narrow && separators(wide).eq(separators(narrow)) && matches(wide, narrow)
}

/// Trims an owner's patterns, and drops empty lines.
pub fn parse_patterns(given: &[String]) -> Result<Vec<String>, Problem> {
    let mut patterns: Vec<String> = Vec::new();
    for pattern in given.iter().map(|it| it.trim()).filter(|it| !it.is_empty()) {
        let number: usize = patterns.len() + 1;
        let fault: String = match () {
            () if number > MAX_FAMILY_PATTERNS => {
                format!("Give at most {MAX_FAMILY_PATTERNS} patterns.")
            }
            () if pattern.len() > MAX_PATTERN_LENGTH => {
                format!(
                    "Pattern {number} is longer than a key, which has {MAX_PATTERN_LENGTH} bytes."
                )
            }
            () if pattern.contains(char::is_control) => {
                format!("Pattern {number} has a control character. Write it as \\xNN.")
            }
            () if pattern == OTHER_FAMILY => format!("{OTHER_FAMILY} is the name of the rest."),
            () => match patterns.iter().find(|earlier| matches(earlier, pattern)) {
                Some(earlier) => {
                    format!("{earlier} takes all keys of {pattern}. Put it after that.")
                }
                None => {
                    patterns.push(pattern.to_owned());
                    continue;
                }
            },
        };
        return Err(Problem::invalid("patterns", fault));
    }
    Ok(patterns)
}

/// For an id, the name in front of its number, as `user` in `user17`. None if `word` is no id.
fn name_of_id(word: &str) -> Option<&str> {
    if word.len() <= LONGEST_WORD
        && !word.contains(|c: char| c.is_ascii_digit() || c == '*' || c == '\\')
    {
        return None;
    }
    let name: &str = word.trim_end_matches(|c: char| c.is_ascii_digit() || c == '*');
    let is_hex: bool =
        word.len() >= 4 && word.chars().all(|c| c.is_ascii_hexdigit()) && name.len() > 1;
    let is_name: bool = name.len() <= LONGEST_WORD && name.chars().all(char::is_alphabetic);
    Some(if is_name && !is_hex && name.len() < word.len() { name } else { "" })
}

/// One bucket's.
#[derive(Default)]
pub struct FamilyFinder {
    /// The owner's, in order.
    pub patterns: Vec<String>,
    /// The words seen in each place. A place is the shape before it, and the character after it.
    words: HashMap<u64, HashSet<u64>>,
    remembered: usize,
    id_places: HashSet<u64>,
}

impl FamilyFinder {
    /// The family of a key as `key_text` writes it. Given a family, it gives the one that its keys
    /// have by now.
    pub fn family_of(&mut self, key: &str) -> String {
        if let Some(pattern) = self.patterns.iter().find(|pattern| matches(pattern, key)) {
            return pattern.clone();
        }
        let mut shape = String::with_capacity(key.len());
        for field in key.split_inclusive(SEPARATORS) {
            let text: &str = field.strip_suffix(SEPARATORS).unwrap_or(field);
            self.add_field(text, &field[text.len()..], &mut shape);
        }
        shape
    }

    /// All from a field's first id to its last is one id, as a UUID or a date is.
    fn add_field(&mut self, text: &str, separator: &str, shape: &mut String) {
        let words: Vec<&str> = text.split_inclusive(JOINERS).collect();
        let bare = |index: usize| words[index].strip_suffix(JOINERS).unwrap_or(words[index]);
        let joiner = |index: usize| &words[index][bare(index).len()..];
        let last_id: Option<usize> = (0..words.len()).rfind(|it| name_of_id(bare(*it)).is_some());
        let is_token: bool = text.len() > LONGEST_WORD && text.contains(char::is_uppercase);
        let mut index: usize = 0;
        while index < words.len() {
            let word: &str = bare(index);
            let after: &str = if joiner(index).is_empty() { separator } else { joiner(index) };
            let is_mixed_case = || word.chars().skip(1).any(char::is_uppercase);
            if let Some(name) = name_of_id(word)
                .or((is_token && last_id.is_some() && is_mixed_case()).then_some(""))
            {
                let is_alone: bool = last_id == Some(index) || name.len() > 1;
                let is_name: bool =
                    is_alone && !name.is_empty() && !self.is_id_place(shape, "*", name);
                index = if is_token && !is_name {
                    words.len() - 1
                } else {
                    last_id.unwrap_or(index).max(index)
                };
                shape.extend([if is_name { name } else { "" }, "*", joiner(index)]);
            } else if self.is_id_place(shape, after, word) {
                shape.push('*');
                break;
            } else {
                shape.push_str(words[index]);
            }
            index += 1;
        }
        shape.push_str(separator);
    }

    /// Notes that `word` stands between `before` and `after`.
    fn is_id_place(&mut self, before: &str, after: &str, word: &str) -> bool {
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        let place: u64 = hasher.hash_one((before, after));
        if self.id_places.contains(&place) {
            return true;
        } else if self.remembered >= MAX_REMEMBERED {
            // Words that are seen once come from under an id that has yet to be recognized.
            self.words.retain(|_, words| words.len() > 2);
            self.remembered = self.words.values().map(HashSet::len).sum();
            if self.remembered > MAX_REMEMBERED / 2 {
                (self.words, self.remembered) = Default::default();
            }
        }
        let words: &mut HashSet<u64> = self.words.entry(place).or_default();
        self.remembered += usize::from(words.insert(hasher.hash_one(word)));
        let many: usize = if before.is_empty() { MANY_WORDS.0 } else { MANY_WORDS.1 };
        let is_id: bool = words.len() > many && self.id_places.len() < MAX_ID_PLACES;
        if is_id {
            self.words.remove(&place);
            self.id_places.insert(place);
        }
        is_id
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn ids_become_stars_and_words_stay() {
        for (key, shape) in [
            ("user:17:profile", "user:*:profile"),
            ("product:9", "product:*"),
            ("k123", "k*"),
            ("user17_avatar", "user*_avatar"),
            ("session_3f2504e0-4f89-abcd-9a0c-0305e82c3301", "session_*"),
            ("page/2026-12-25/index.html", "page/*/index.html"),
            ("d41d8cd98f00b204e9800998ecf8427e", "*"),
            ("etag:ab1234", "etag:*"),
            ("token:aBcDeF-gh1jKlMnOpQ_rStUvWxYz", "token:*"),
            (":1:views.decorators.cache", ":*:views.decorators.cache"),
            ("cart:{42}:größe", "cart:{*}:größe"),
            ("settings", "settings"),
        ] {
            let mut finder = FamilyFinder::default();
            assert_eq!([finder.family_of(key), finder.family_of(shape)], [shape; 2], "{key}");
        }
    }

    #[test]
    fn a_word_that_takes_many_values_becomes_an_id_and_its_neighbours_do_not() {
        let mut finder = FamilyFinder::default();
        let name = |n: u32| -> String {
            [n % 26, n / 26].iter().map(|it| char::from(b'a' + *it as u8)).collect()
        };
        for n in 0..600 {
            finder.family_of(&format!("user:{}:{}", name(n), ["cart", "profile"][n as usize % 2]));
            finder.family_of(&name(n));
        }
        let families =
            ["user:zoe:cart", "zoe", "config:site", "item7"].map(|key| finder.family_of(key));
        assert_eq!(families, ["user:*:cart", "*", "config:site", "item*"]);
        assert!(is_wider("user:*:cart", "user:aa:cart") && !is_wider("user:*", "user:*:cart"));
    }

    #[test]
    fn the_owners_first_matching_pattern_wins_and_one_that_never_could_is_refused() {
        let given = [" v2:* ", "", "*:cart"].map(str::to_owned);
        let mut finder =
            FamilyFinder { patterns: parse_patterns(&given).unwrap(), ..Default::default() };
        let families = ["v2:1:cart", "v3:1:cart", "v3:1"].map(|key| finder.family_of(key));
        assert_eq!(families, ["v2:*", "*:cart", "v*:*"]);
        let refusal = parse_patterns(&["a*".into(), "ab*".into()]).unwrap_err();
        assert!(refusal.message.contains("takes all"));
        assert!(!matches("ab*ba", "aba") && matches("a**", "a") && !matches("a", "ab"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn every_key_matches_its_family_and_memory_stays_bounded(
            keys in prop::collection::vec("[a-cA-B0-2é:_{.*-]{1,40}", 1..200),
        ) {
            let mut finder = FamilyFinder::default();
            for key in keys {
                let family = finder.family_of(&key);
                prop_assert!(matches(&family, &key), "{key} {family}");
                prop_assert!(finder.words.values().map(HashSet::len).sum::<usize>() <= MAX_REMEMBERED);
            }
        }
    }
}
