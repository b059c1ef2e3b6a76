//! What a client asks for, whichever protocol it speaks.

use crate::{
    binary::Opcode,
    keys::PLACEHOLDER_FLAGS,
    refusal::{self, Refusal},
};

/// One request. A `get` of many keys is one request for each key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClientRequest<'a> {
    pub command: ClientCommand<'a>,
    pub style: Style,
}

/// The form that a request's reply takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    /// One classic line, or with `noreply` nothing.
    Line { noreply: bool },
    /// A classic `VALUE`, and `END` after the `last` key of its line.
    Value { cas: bool, last: bool },
    /// A code and flags, with the key echoed in the encoding that it came in.
    Meta { quiet: bool, base64: bool },
    /// A packet that repeats both.
    Binary { opcode: Opcode, opaque: u32 },
}

impl Style {
    /// A classic line that is always sent.
    pub const LINE: Self = Self::Line { noreply: false };
}

/// What a request is about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ClientCommand<'a> {
    /// `key` has 1 to 250 bytes of any value.
    Keyed { key: &'a [u8], action: KeyAction<'a> },
    /// `when` is an expiry time as memcached writes them: seconds from now, or a Unix time.
    Flush { when: i64 },
    /// `group` is empty for the general figures.
    Stats { group: &'a [u8] },
    /// `stats cachedump`. A `limit` of 0 is none.
    CacheDump { class: u8, limit: u32 },
    /// Some clients ask it before their login.
    Version,
    /// A command that changes nothing here, with its reply in the text protocol.
    Noop(&'static str),
    /// Only the binary protocol answers it.
    Quit,
    /// Asks which SASL mechanisms there are.
    Mechanisms,
    /// SASL. None for a mechanism other than PLAIN, or a message that is not one of PLAIN.
    Login(Option<BucketCredentials<'a>>),
    /// ElastiCache's `config get cluster`.
    ClusterConfig,
    /// The bucket's changes after `cursor`, which is empty in a subscriber's first call.
    Changes { cursor: &'a [u8] },
    /// An application's new local hits, hits, misses and microseconds of loading, for one name.
    Cached { name: &'a [u8], counts: [u64; 4] },
    /// A fault that shows in the request itself.
    Refused(&'static Refusal),
}

impl<'a> ClientCommand<'a> {
    /// A storage command, unless its item would pass for a sync's placeholder.
    pub(crate) fn store(key: &'a [u8], store: Storage<'a>) -> Self {
        if store.flags == PLACEHOLDER_FLAGS {
            Self::Refused(&refusal::RESERVED_FLAGS)
        } else {
            Self::Keyed { key, action: KeyAction::Store(store) }
        }
    }
}

/// A bucket's name and secret. `Debug` hides both.
#[derive(Clone, Copy, PartialEq)]
pub struct BucketCredentials<'a> {
    pub name: &'a [u8],
    pub secret: &'a [u8],
}

impl<'a> BucketCredentials<'a> {
    /// Reads the value of the `set` that is memcached's text login.
    pub fn from_text(value: &'a [u8]) -> Option<Self> {
        let mut words = crate::words::Words(value);
        let credentials = Self { name: words.next()?, secret: words.next()? };
        words.next().is_none().then_some(credentials)
    }
}

impl std::fmt::Debug for BucketCredentials<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Credentials(…)")
    }
}

/// What to do with a key. CAS values are the client's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyAction<'a> {
    Get {
        cas: bool,
    },
    GetAndTouch {
        ttl: i32,
    },
    Touch {
        ttl: i32,
    },
    Store(Storage<'a>),
    Delete {
        cas: Option<u64>,
    },
    Count(Arithmetic),
    Meta(MetaRequest<'a>),
    /// A `set` of a value that does not fit. As in memcached, the old value must not outlive it.
    Discard(BadValue),
}

/// Why a value is not stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BadValue {
    TooLarge,
    NoRoom,
}

impl BadValue {
    pub fn refusal(self) -> &'static Refusal {
        match self {
            Self::TooLarge => &refusal::TOO_LARGE,
            Self::NoRoom => &refusal::OUT_OF_MEMORY,
        }
    }
}

/// A storage command.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Storage<'a> {
    pub mode: StoreMode,
    pub flags: u32,
    pub ttl: i32,
    pub cas: Option<u64>,
    pub value: &'a [u8],
}

/// How a value is stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StoreMode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

/// An increment or a decrement.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Arithmetic {
    pub up: bool,
    pub delta: u64,
    pub cas: Option<u64>,
    /// The value and TTL with which a missing item is created.
    pub initial: Option<(u64, i32)>,
}

/// What is left to know of an [`KeyAction`] once it has been sent: how to read and count its reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Get,
    GetAndTouch,
    MetaGet,
    MetaGetAndTouch,
    Inspect,
    Touch,
    Store,
    CompareAndStore,
    Delete,
    Increment,
    Decrement,
    Discard(BadValue),
}

impl Verb {
    /// Whether a node answers with `VALUE`s and `END`.
    pub fn lists_items(self) -> bool {
        matches!(self, Self::Get | Self::GetAndTouch)
    }

    /// Whether a miss is a true answer when the node cannot give one.
    pub fn is_read(self) -> bool {
        self.lists_items() || self.is_meta_get() || self == Self::Inspect
    }

    pub(crate) fn is_meta_get(self) -> bool {
        matches!(self, Self::MetaGet | Self::MetaGetAndTouch)
    }

    pub(crate) fn counting(up: bool) -> Self {
        if up { Self::Increment } else { Self::Decrement }
    }
}

impl<'a> KeyAction<'a> {
    /// An `me`, which counts in none of a node's stats and leaves the item's recency alone.
    pub fn inspect() -> Self {
        Self::Meta(MetaRequest::new(Verb::Inspect, &[], &[]))
    }

    pub fn verb(&self) -> Verb {
        match self {
            Self::Get { .. } => Verb::Get,
            Self::GetAndTouch { .. } => Verb::GetAndTouch,
            Self::Touch { .. } => Verb::Touch,
            Self::Store(Storage { cas: Some(_), mode: StoreMode::Set, .. }) => {
                Verb::CompareAndStore
            }
            Self::Store(_) => Verb::Store,
            Self::Delete { .. } => Verb::Delete,
            Self::Count(count) => Verb::counting(count.up),
            Self::Meta(meta) => meta.verb,
            Self::Discard(why) => Verb::Discard(*why),
        }
    }

    /// The flags of a meta command, as the client wrote them.
    pub fn meta_flags(&self) -> &'a [u8] {
        match self {
            Self::Meta(meta) => meta.flags,
            _ => &[],
        }
    }
}

/// A meta command whose flags have been checked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MetaRequest<'a> {
    pub(crate) verb: Verb,
    pub(crate) flags: &'a [u8],
    pub(crate) value: &'a [u8],
    pub(crate) at_primary: bool,
}

impl<'a> MetaRequest<'a> {
    pub(crate) fn new(verb: Verb, flags: &'a [u8], value: &'a [u8]) -> Self {
        Self { verb, flags, value, at_primary: true }
    }

    pub(crate) fn stores(&self) -> bool {
        matches!(self.verb, Verb::Store | Verb::CompareAndStore)
    }
}
