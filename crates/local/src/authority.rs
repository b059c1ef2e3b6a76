//! A certificate authority for one test, made with the `openssl` program.

use std::{fs, path::PathBuf, process::Command};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

/// It has signed one certificate, for 127.0.0.1.
pub struct Authority {
    folder: TempDir,
    pem: String,
}

impl Authority {
    pub fn create() -> Result<Self> {
        let folder = TempDir::new()?;
        for arguments in [
            "-subj /CN=authority -keyout ca.key -out ca.pem",
            "-subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        ] {
            let output = Command::new("openssl")
                .args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split(' '))
                .args(arguments.split_whitespace())
                .current_dir(&folder)
                .output()
                .context("openssl is not installed")?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        }
        Ok(Self { pem: fs::read_to_string(folder.path().join("ca.pem"))?, folder })
    }

    /// Its own certificate, for a client to trust.
    pub fn pem(&self) -> String {
        self.pem.clone()
    }

    /// The file that holds [`Self::pem`].
    pub fn file(&self) -> PathBuf {
        self.folder.path().join("ca.pem")
    }

    /// The files of the certificate that it signed, and of that one's key.
    pub fn server(&self) -> (PathBuf, PathBuf) {
        (self.folder.path().join("server.pem"), self.folder.path().join("server.key"))
    }
}
