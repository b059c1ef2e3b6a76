//! Every error that a client can get from the gateway itself. Where memcached has words for one,
//! these are its words, because clients match on them.

use crate::binary::status;

/// An error, in the text protocol and in the binary one.
#[derive(Debug, PartialEq)]
pub struct Refusal {
    pub line: &'static str,
    pub status: u16,
    /// Whether the connection ends with it.
    pub fatal: bool,
}

const fn refusal(line: &'static str, status: u16) -> Refusal {
    Refusal { line, status, fatal: false }
}

const fn invalid(line: &'static str) -> Refusal {
    refusal(line, status::INVALID)
}

const fn temporary(line: &'static str) -> Refusal {
    refusal(line, status::TEMPORARY_FAILURE)
}

const fn fatal(refusal: Refusal) -> Refusal {
    Refusal { fatal: true, ..refusal }
}

pub const UNKNOWN: Refusal = refusal("ERROR", status::UNKNOWN_COMMAND);
pub const BAD_FORMAT: Refusal = invalid("CLIENT_ERROR bad command line format");
pub const BAD_DELETE: Refusal =
    invalid("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]");
pub const BAD_CHUNK: Refusal = invalid("CLIENT_ERROR bad data chunk");
pub const BAD_EXPIRY: Refusal = invalid("CLIENT_ERROR invalid exptime argument");
pub const BAD_DELTA: Refusal = invalid("CLIENT_ERROR invalid numeric delta argument");

pub const BAD_TOKEN: Refusal = invalid("CLIENT_ERROR bad token in command line format");
pub const BAD_BASE64: Refusal = invalid("CLIENT_ERROR error decoding key");
pub const BAD_FLAG: Refusal = invalid("CLIENT_ERROR invalid flag");
pub const DUPLICATE_FLAG: Refusal = invalid("CLIENT_ERROR duplicate flag");
pub const BAD_OR_DUPLICATE_FLAG: Refusal = invalid("CLIENT_ERROR invalid or duplicate flag");
pub const TOO_MANY_GET_FLAGS: Refusal = invalid("CLIENT_ERROR options flags are too long");
pub const TOO_MANY_FLAGS: Refusal = invalid("CLIENT_ERROR options flags too long");
pub const LONG_OPAQUE: Refusal = invalid("CLIENT_ERROR opaque token too long");
pub const BAD_MODE_LENGTH: Refusal = invalid("CLIENT_ERROR incorrect length for M token");
pub const BAD_STORE_MODE: Refusal = invalid("CLIENT_ERROR invalid mode for ms M token");
pub const BAD_COUNT_MODE: Refusal = invalid("CLIENT_ERROR invalid mode for ma M token");
pub const BAD_META_INITIAL: Refusal = invalid("CLIENT_ERROR invalid numeric initial value");
pub const BAD_META_DELTA: Refusal = invalid("CLIENT_ERROR invalid numeric delta value");

pub const ZERO_CAS: Refusal = invalid("CLIENT_ERROR invalid flag E: its value cannot be 0");
pub const NODE_LACKS_E: Refusal =
    invalid("CLIENT_ERROR invalid flag E: the key's node is older than memcached 1.6.27");
pub const NODE_LACKS_X: Refusal =
    invalid("CLIENT_ERROR invalid flag x: the key's node is older than memcached 1.6.27");

pub const BAD_PACKET: Refusal = fatal(BAD_FORMAT);
pub const BAD_LENGTHS: Refusal = fatal(UNKNOWN);
pub const NO_SUCH_STATS: Refusal = refusal("ERROR", status::NOT_FOUND);

pub const BAD_DUMP: Refusal = invalid("CLIENT_ERROR bad command line");
pub const NO_SUCH_SLAB: Refusal = invalid("CLIENT_ERROR Illegal slab id");
// In reply to a dump, a `SERVER_ERROR` fails an assertion in libmemcached, which ends PHP's
// process, and php-memcached takes a `CLIENT_ERROR` for an empty list.
pub const DUMP_FAILED: Refusal = invalid("ERROR the console could not list the bucket's keys");
pub const DUMP_SUSPENDED: Refusal = invalid("ERROR the bucket is suspended");

pub const LONG_LINE: Refusal = fatal(invalid("CLIENT_ERROR line too long"));
pub const HTTP: Refusal = fatal(invalid("CLIENT_ERROR this port speaks memcached, not HTTP"));
pub const TOO_MANY_KEYS: Refusal = invalid("CLIENT_ERROR too many keys in one get");
pub const TOO_LARGE: Refusal =
    refusal("SERVER_ERROR object too large for cache", status::TOO_LARGE);
pub const OUT_OF_MEMORY: Refusal =
    refusal("SERVER_ERROR out of memory storing object", status::OUT_OF_MEMORY);
pub const TOO_FAST: Refusal = temporary("SERVER_ERROR the bucket is over its ops a second");
pub const READ_ONLY: Refusal =
    refusal("SERVER_ERROR the bucket is read-only", status::NOT_SUPPORTED);
pub const SUSPENDED: Refusal =
    refusal("SERVER_ERROR the bucket is suspended", status::NOT_SUPPORTED);
pub const RESERVED_FLAGS: Refusal = invalid("CLIENT_ERROR that value of the flags is reserved");
pub const WHOLE_NODE: Refusal =
    invalid("CLIENT_ERROR that command acts on a whole node, so a bucket cannot use it");
pub const NO_NOTIFICATIONS: Refusal =
    refusal("CLIENT_ERROR the bucket's notifications are off", status::NOT_SUPPORTED);
pub const TOO_MANY_NAMES: Refusal = invalid("CLIENT_ERROR the bucket has too many cached names");
pub const DISCOVERY_ONLY: Refusal =
    refusal("CLIENT_ERROR this port only lists the cluster's nodes", status::NOT_SUPPORTED);

pub const UNAUTHENTICATED: Refusal = refusal("CLIENT_ERROR unauthenticated", status::AUTH_ERROR);
pub const BAD_LOGIN_FORMAT: Refusal =
    refusal("CLIENT_ERROR bad authentication token format", status::AUTH_ERROR);
pub const WRONG_LOGIN: Refusal = refusal("CLIENT_ERROR authentication failure", status::AUTH_ERROR);
/// On a bucket's own port, where the client would otherwise go on in a bucket that it did not name.
pub const WRONG_PORT_LOGIN: Refusal = fatal(WRONG_LOGIN);
pub const LATE_LOGIN: Refusal =
    fatal(refusal("CLIENT_ERROR no login in the time allowed", status::AUTH_ERROR));
pub const FORBIDDEN_NETWORK: Refusal =
    fatal(refusal("CLIENT_ERROR this address may not use this port", status::AUTH_ERROR));
pub const TLS_REQUIRED: Refusal = fatal(invalid("CLIENT_ERROR this gateway requires TLS"));

pub const TOO_MANY_CONNECTIONS: Refusal = fatal(temporary("ERROR Too many open connections"));
pub const NOT_READY: Refusal =
    temporary("SERVER_ERROR the gateway has not reached its console yet");
pub const NO_NODE: Refusal = temporary("SERVER_ERROR no node holds this key");
pub const NODE_FAILED: Refusal = temporary("SERVER_ERROR the key's node is not answering");
pub const NODE_TOO_OLD: Refusal =
    temporary("SERVER_ERROR the key's node is too old for this command");
pub const COPY_FAILED: Refusal = temporary("SERVER_ERROR a copy of the key could not be written");
pub const OUT_OF_CONTACT: Refusal = temporary("SERVER_ERROR the gateway has lost its console");
pub const FLUSH_FAILED: Refusal = temporary("SERVER_ERROR the console did not confirm the flush");
pub const FLUSH_LIMITED: Refusal = temporary("SERVER_ERROR the bucket is flushed too often");
pub const RESTARTING: Refusal =
    fatal(temporary("SERVER_ERROR the gateway's threads are restarting"));
