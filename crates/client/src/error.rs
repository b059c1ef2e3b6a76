//! What can go wrong.

/// The result of a call to the cache.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call to the cache failed. No message holds the bucket's secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL or an argument cannot be used, or a gateway does not accept the login or has a
    /// certificate that is not trusted. Trying again will not help.
    #[error("{0}")]
    Setup(String),
    /// No gateway took the request.
    #[error("the cache is unavailable: {0}")]
    Unavailable(String),
    /// A write was sent, and its outcome is not known. It has not been repeated.
    #[error("the write may or may not have been made: {0}")]
    Uncertain(String),
    /// A gateway turned the request down, such as for one of the bucket's limits.
    #[error("the gateway refused: {0}")]
    Refused(String),
    /// The value cannot be serialized.
    #[error("cannot encode the value: {0}")]
    Encode(String),
    /// The key holds a value of another type, or one that this library did not write.
    #[error("cannot decode the value: {0}")]
    Decode(String),
    /// The key has changed since its version was read.
    #[error("the key has changed since it was read")]
    Conflict,
    /// Someone else holds the key's lock.
    #[error("the key is locked")]
    Locked,
    /// The lock has expired, or its key was overwritten or invalidated. Nothing was written.
    #[error("the lock is no longer held")]
    LockLost,
}
