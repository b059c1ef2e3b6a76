//! The schemes and their names. The names are stored and sent to gateways, so none may change.

use std::{fmt, str::FromStr};

use memdeck_protocol::keys::{MAX_KEY, is_unsafe};

use crate::functions::HashFunction::{self, *};

/// How a client gets from a key's hash to a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Algorithm {
    TwemproxyKetama,
    TwemproxyModula,
    LibmemcachedModula,
    LibmemcachedConsistent,
    LibmemcachedKetama,
    Pymemcache,
    PymemcacheBytes,
    PythonMemcached,
    Dalli,
    SpymemcachedKetama,
    SpymemcachedModula,
    Gomemcache,
    /// No hashing at all.
    SingleServer,
}

const TWEMPROXY: &[HashFunction] = &[
    Fnv1aOf64, Md5, Murmur, OneAtATime, Crc32a, Crc32, Crc16, Fnv1Of64, Fnv1aOf32, Fnv1Of32, Hsieh,
    Jenkins,
];
const LIBMEMCACHED: &[HashFunction] = &[
    OneAtATime, Md5, Crc32, Fnv1aOf64, Fnv1Of64, Fnv1aOf32, Fnv1Of32, Hsieh, Murmur, Murmur3,
    Jenkins,
];

impl Algorithm {
    const ALL: [Self; 12] = [
        Self::LibmemcachedModula,
        Self::LibmemcachedKetama,
        Self::LibmemcachedConsistent,
        Self::Pymemcache,
        Self::PymemcacheBytes,
        Self::PythonMemcached,
        Self::Dalli,
        Self::SpymemcachedKetama,
        Self::SpymemcachedModula,
        Self::Gomemcache,
        Self::TwemproxyKetama,
        Self::TwemproxyModula,
    ];

    /// Its name, its title, and the function that the client has by default.
    fn facts(self) -> (&'static str, &'static str, HashFunction) {
        match self {
            Self::TwemproxyKetama => ("twemproxy-ketama", "twemproxy, ketama", Fnv1aOf64),
            Self::TwemproxyModula => ("twemproxy-modula", "twemproxy, modula", Fnv1aOf64),
            Self::LibmemcachedModula => {
                ("libmemcached-modula", "libmemcached or php-memcached, modula", OneAtATime)
            }
            Self::LibmemcachedConsistent => {
                ("libmemcached-consistent", "libmemcached or php-memcached, consistent", OneAtATime)
            }
            Self::LibmemcachedKetama => {
                ("libmemcached-ketama", "libmemcached or php-memcached, weighted ketama", Md5)
            }
            Self::Pymemcache => ("pymemcache", "pymemcache", Murmur3),
            Self::PymemcacheBytes => ("pymemcache-bytes", "pymemcache, keys as bytes", Murmur3),
            Self::PythonMemcached => ("python-memcached", "python-memcached", Crc32NonZero),
            Self::Dalli => ("dalli", "Dalli", Crc32a),
            Self::SpymemcachedKetama => ("spymemcached-ketama", "spymemcached, ketama", Md5),
            Self::SpymemcachedModula => ("spymemcached-modula", "spymemcached, array mod", Java),
            Self::Gomemcache => ("gomemcache", "gomemcache", Crc32a),
            Self::SingleServer => ("single-server", "one server, no hashing", Crc32a),
        }
    }

    /// The functions that the client can be set to.
    fn choices(self) -> &'static [HashFunction] {
        match self {
            _ if self.is_twemproxy() => TWEMPROXY,
            _ if self.is_libmemcached() => LIBMEMCACHED,
            _ => &[],
        }
    }

    pub(crate) fn is_twemproxy(self) -> bool {
        matches!(self, Self::TwemproxyKetama | Self::TwemproxyModula)
    }

    pub(crate) fn is_libmemcached(self) -> bool {
        use Algorithm::*;
        matches!(self, LibmemcachedModula | LibmemcachedConsistent | LibmemcachedKetama)
    }
}

/// Which part of a stored key the client hashed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum HashedPart {
    Whole,
    /// What stands between these two bytes, if anything does.
    Tag(u8, u8),
    /// What follows this, which the client put before the key after it had picked the server.
    After(String),
}

impl HashedPart {
    pub(crate) fn of<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        let part: Option<&[u8]> = match self {
            Self::Whole => None,
            Self::Tag(open, close) => key.iter().position(|byte| byte == open).and_then(|at| {
                let rest: &[u8] = &key[at + 1..];
                rest.iter().position(|byte| byte == close).map(|end| &rest[..end])
            }),
            Self::After(prefix) => key.strip_prefix(prefix.as_bytes()),
        };
        part.filter(|part| !part.is_empty()).unwrap_or(key)
    }
}

/// A way of picking a key's server, such as `dalli` or `twemproxy-ketama-md5+hash_tag={}`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hashing {
    pub(crate) algorithm: Algorithm,
    pub(crate) function: HashFunction,
    pub(crate) part: HashedPart,
}

impl Hashing {
    /// Every scheme for several servers that hashes whole keys. Clients' defaults come first, so that the first of
    /// several that route alike is the likeliest.
    pub fn all() -> Vec<Self> {
        let scheme = |algorithm, function| Self { algorithm, function, part: HashedPart::Whole };
        let mut all: Vec<Self> = Algorithm::ALL.map(|it| scheme(it, it.facts().2)).into();
        for algorithm in Algorithm::ALL {
            let others = algorithm.choices().iter().filter(|it| **it != algorithm.facts().2);
            all.extend(others.map(|function| scheme(algorithm, *function)));
        }
        all
    }

    /// For people: "twemproxy, ketama with md5, hash tag {}".
    pub fn title(&self) -> String {
        let mut title: String = self.algorithm.facts().1.to_owned();
        if self.names_function() {
            title += &format!(" with {}", self.function.name());
        }
        match &self.part {
            HashedPart::Whole => title,
            HashedPart::Tag(open, close) => {
                format!("{title}, hash tag {}{}", char::from(*open), char::from(*close))
            }
            HashedPart::After(prefix) => format!("{title}, key prefix {prefix}"),
        }
    }

    /// Whether the tests compare it with the real client. libmemcached has Hsieh's function only
    /// if it is built with it, and Debian's is not.
    pub fn is_tried(&self) -> bool {
        !(self.algorithm.is_libmemcached() && self.function == Hsieh)
    }

    fn names_function(&self) -> bool {
        self.algorithm.is_twemproxy() || self.function != self.algorithm.facts().2
    }
}

impl fmt::Display for Hashing {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.algorithm.facts().0)?;
        if self.names_function() {
            write!(out, "-{}", self.function.name())?;
        }
        match &self.part {
            HashedPart::Whole => Ok(()),
            HashedPart::Tag(open, close) => {
                write!(out, "+hash_tag={}{}", char::from(*open), char::from(*close))
            }
            HashedPart::After(prefix) => write!(out, "+key_prefix={prefix}"),
        }
    }
}

impl FromStr for Hashing {
    type Err = String;

    /// The default function may be named or left out.
    fn from_str(text: &str) -> Result<Self, String> {
        let text: &str = text.trim();
        let (name, option) = text.split_once('+').map_or((text, None), |(a, b)| (a, Some(b)));
        let is_named = |scheme: &Self| {
            let (base, _, default) = scheme.algorithm.facts();
            (scheme.function == default && name.eq_ignore_ascii_case(base))
                || name.eq_ignore_ascii_case(&format!("{base}-{}", scheme.function.name()))
        };
        let single =
            Self { algorithm: Algorithm::SingleServer, function: Crc32a, part: HashedPart::Whole };
        let mut known = Self::all().into_iter().chain([single]);
        let scheme: Self = known.find(is_named).ok_or_else(unknown_name)?;
        let part: HashedPart = match option.map(|option| option.split_once('=')) {
            None => HashedPart::Whole,
            Some(Some(("hash_tag", tag))) => match tag.as_bytes() {
                [open, close] if open.is_ascii_graphic() && close.is_ascii_graphic() => {
                    HashedPart::Tag(*open, *close)
                }
                _ => return Err("A hash tag is two ASCII characters, such as {}.".to_owned()),
            },
            Some(Some(("key_prefix", prefix))) => {
                if !(1..MAX_KEY).contains(&prefix.len()) || prefix.bytes().any(is_unsafe) {
                    let most: usize = MAX_KEY - 1;
                    return Err(format!("A key prefix has 1 to {most} bytes, and no spaces."));
                }
                HashedPart::After(prefix.to_owned())
            }
            Some(_) => return Err("After the + comes hash_tag={} or key_prefix=app:.".to_owned()),
        };
        Ok(Self { part, ..scheme })
    }
}

fn unknown_name() -> String {
    let names: String = Algorithm::ALL.map(|algorithm| algorithm.facts().0).join(", ");
    format!(
        "That is not a known hashing. Use one of {names}. twemproxy's and libmemcached's can end \
         in their hash function, as in twemproxy-ketama-md5."
    )
}
