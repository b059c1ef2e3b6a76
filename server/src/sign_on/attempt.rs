//! One browser's trip to the provider and back.
//!
//! It lives in a cookie, so it costs the control server nothing and survives a change of leader.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use openidconnect::{Nonce, PkceCodeVerifier};
use sha2::{Digest, Sha256};

/// Keeps the cookie within what browsers store.
const MAX_NEXT_BYTES: usize = 2000;
const SEED_BYTES: usize = 32;

pub struct SignOnAttempt {
    seed: [u8; SEED_BYTES],
    /// The page that the browser is on its way to.
    pub next: String,
}

impl SignOnAttempt {
    pub fn towards(next: String) -> Self {
        let next = if next.len() > MAX_NEXT_BYTES { String::new() } else { next };
        Self { seed: rand::random(), next }
    }

    pub fn from_cookie(value: &str) -> Option<Self> {
        let bytes = BASE64.decode(value).ok()?;
        let (seed, next) = bytes.split_first_chunk()?;
        Some(Self { seed: *seed, next: str::from_utf8(next).ok()?.to_owned() })
    }

    pub fn cookie(&self) -> String {
        BASE64.encode([&self.seed, self.next.as_bytes()].concat())
    }

    /// Ties the provider's answer to this browser.
    pub fn state(&self) -> String {
        self.derive("state")
    }

    /// Ties the ID token to this browser.
    pub(super) fn nonce(&self) -> Nonce {
        Nonce::new(self.derive("nonce"))
    }

    /// Makes the code useless to whoever else sees it (RFC 7636).
    pub(super) fn verifier(&self) -> PkceCodeVerifier {
        PkceCodeVerifier::new(self.derive("verifier"))
    }

    fn derive(&self, purpose: &str) -> String {
        BASE64.encode(Sha256::digest([purpose.as_bytes(), &self.seed].concat()))
    }
}
