//! What is kept of a command until it is answered.

/// What the server will send for a command, and what to make of that.
#[derive(Debug)]
pub(super) enum AwaitedReply {
    /// The reply to `version`, which stands in for a command that the server cannot carry out.
    Refusal,
    /// The reply to `version`, which stands in for `mn`.
    Noop,
    /// One line, to pass on.
    Line,
    /// Items up to `END`, to pass on.
    Items,
    /// For `mg`, or without flags for `gats`.
    Read(SeparateTouch, Option<ReplyFlags>),
    /// For `ms` and `md`.
    Write(ReplyFlags),
    /// For `ma`. With an initial value, an `add` of that follows the `incr` or `decr`.
    Count { initial: Option<u64>, flags: ReplyFlags },
}

/// Whether a `touch` goes with a `gets`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum SeparateTouch {
    None,
    Before,
    /// For a time in the past, after which there would be nothing to read.
    After,
}

/// What a meta command asks of its reply.
#[derive(Debug, Default)]
pub(super) struct ReplyFlags {
    /// The flags to return, in order and each after a space. `k` and `O` have their tokens.
    pub returned: Vec<u8>,
    pub value: bool,
    pub quiet: bool,
}
