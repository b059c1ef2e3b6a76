//! Encrypts the credentials that Memdeck must be able to read again, with a key kept in a file.

use std::{
    fs,
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use chacha20poly1305::{KeyInit, XChaCha20Poly1305, XNonce, aead::Aead};
use memdeck_model::routing::{NodeEndpoint, NodeTls};
use memdeck_planner::node::NodeRecord;
use serde::{
    Serialize,
    de::{DeserializeOwned, IgnoredAny},
};

use crate::{Result, internal};

const NONCE_BYTES: usize = 24;
/// The first byte of a sealed value. The nonce and the ciphertext follow.
const FORMAT: u8 = 1;

#[derive(Clone)]
pub struct Vault {
    cipher: XChaCha20Poly1305,
}

impl Vault {
    /// Reads the key at `path`, or makes one that only this user can read.
    pub fn open(path: &Path) -> io::Result<Self> {
        if !path.try_exists()? {
            // Written aside first, so that a crash never leaves half a key.
            let draft = path.with_extension("new");
            let mut file = fs::File::options()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(&draft)?;
            file.write_all(&rand::random::<[u8; 32]>())?;
            file.sync_all()?;
            fs::rename(draft, path)?;
        }
        Self::read(path)
    }

    pub fn read(path: &Path) -> io::Result<Self> {
        Self::with_key(&fs::read(path)?)
    }

    pub fn with_key(key: &[u8]) -> io::Result<Self> {
        let cipher = XChaCha20Poly1305::new_from_slice(key)
            .map_err(|_| io::Error::other("a key is exactly 32 bytes"))?;
        Ok(Self { cipher })
    }

    pub fn seal(&self, secret: &impl Serialize) -> Result<Vec<u8>> {
        let nonce: [u8; NONCE_BYTES] = rand::random();
        let plain = serde_json::to_vec(secret).map_err(internal)?;
        let sealed =
            self.cipher.encrypt(&XNonce::from(nonce), plain.as_slice()).map_err(internal)?;
        Ok([&[FORMAT], &nonce[..], &sealed].concat())
    }

    /// None if `sealed` was made with another key.
    pub fn unseal<T: DeserializeOwned>(&self, sealed: &[u8]) -> Option<T> {
        let (nonce, rest) = sealed.strip_prefix(&[FORMAT])?.split_first_chunk::<NONCE_BYTES>()?;
        serde_json::from_slice(&self.cipher.decrypt(&XNonce::from(*nonce), rest).ok()?).ok()
    }

    /// Whether `sealed` was made with this key.
    pub(crate) fn opens(&self, sealed: &[u8]) -> bool {
        self.unseal::<IgnoredAny>(sealed).is_some()
    }

    /// Without a login if that was sealed with another key.
    pub fn endpoint(&self, node: &NodeRecord) -> NodeEndpoint {
        let login = node.sealed_login.as_deref().and_then(|sealed| self.unseal(sealed));
        let tls = node.tls.then(|| NodeTls { ca: node.tls_ca.clone() });
        NodeEndpoint { address: node.address.clone(), tls, login }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use memdeck_model::routing::NodeLogin;

    use super::*;

    #[test]
    fn only_the_same_key_file_opens_a_sealed_login() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("key");
        let login = NodeLogin { username: "ops".into(), password: "hunter2".into() };
        let sealed = Vault::open(&path).unwrap().seal(&login).unwrap();

        assert!(!sealed.windows(7).any(|part| part == b"hunter2"));
        assert_eq!(Vault::open(&path).unwrap().unseal(&sealed), Some(login));
        assert_eq!(
            Vault::open(&dir.path().join("other")).unwrap().unseal::<NodeLogin>(&sealed),
            None
        );
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    }
}
