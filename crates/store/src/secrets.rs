//! Random secrets. They are too long to guess, so a fast hash protects them at rest.

use memdeck_model::{keys::to_hex, names::Secret};
use rand::distr::{Alphanumeric, SampleString};
use sha2::{Digest, Sha256};

/// About 190 bits, in characters that need no quoting in a URL, a shell or a memcached login.
pub fn generate(prefix: &str) -> Secret {
    format!("{prefix}{}", Alphanumeric.sample_string(&mut rand::rng(), 32)).into()
}

/// SHA-256 in lower-case hex.
pub fn hash(secret: &Secret) -> String {
    to_hex(&Sha256::digest(secret.expose()))
}

/// Comparing hashes tells nothing by its timing.
pub fn are_equal(one: &Secret, other: &Secret) -> bool {
    hash(one) == hash(other)
}
