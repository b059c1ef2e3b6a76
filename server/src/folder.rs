//! The data folder: where it is, who has it, and how its files are written.

use std::{
    env,
    fs::{self, DirBuilder, File},
    io::{ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use memdeck_local::{lock_folder, private_file};

/// Holds the key that encrypts the credentials in the database.
pub const KEY_FILE: &str = "secret.key";
/// The built-in gateway's last snapshot, for a start on a full disk.
pub const SNAPSHOT_FILE: &str = "snapshot.json";

/// A folder that this process alone uses, until the value is dropped or the process ends.
pub struct DataFolder {
    path: PathBuf,
    lock: Arc<File>,
}

impl DataFolder {
    /// `chosen` or the default folder, or the folder `part` inside that.
    pub fn locate(chosen: Option<&Path>, part: Option<&str>) -> Result<PathBuf> {
        let mut path = chosen.map_or_else(default_path, |path| Ok(std::path::absolute(path)?))?;
        path.extend(part);
        Ok(path)
    }

    /// Makes and locks the folder that [`Self::locate`] gives.
    pub fn claim(chosen: Option<&Path>, part: Option<&str>) -> Result<Self> {
        let path = Self::locate(chosen, part)?;
        let lock = (DirBuilder::new().recursive(true).mode(0o700).create(&path))
            .and_then(|()| private_file().open(path.join("lock")))
            .with_context(|| format!("cannot write to the data folder {}", path.display()))?;
        lock_folder(&lock, &path, "Memdeck")?;
        Ok(Self::locked_by(path, Arc::new(lock)))
    }

    /// For a folder whose `lock` is held already, by this process or by one that has passed it on.
    pub fn locked_by(path: PathBuf, lock: Arc<File>) -> Self {
        Self { path, lock }
    }

    pub fn lock(&self) -> Arc<File> {
        Arc::clone(&self.lock)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The text of the file `name`, if there is one.
    pub fn read(&self, name: &str) -> Result<Option<String>> {
        let file = self.path.join(name);
        match fs::read_to_string(&file) {
            Ok(text) => Ok(Some(text)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => bail!("cannot read {}: {error}", file.display()),
        }
    }

    /// Replaces the file `name` whole or not at all, readable by this user alone.
    pub fn write(&self, name: &str, content: &(impl AsRef<[u8]> + ?Sized)) -> Result<()> {
        let (file, draft) = (self.path.join(name), self.path.join(format!("{name}.new")));
        (private_file().open(&draft))
            .and_then(|mut out| out.write_all(content.as_ref()).and_then(|()| out.sync_all()))
            .and_then(|()| fs::rename(&draft, &file))
            .with_context(|| format!("cannot write {}", file.display()))
    }
}

fn default_path() -> Result<PathBuf> {
    let shared = (env::var_os("XDG_DATA_HOME").map(PathBuf::from))
        .filter(|path| path.is_absolute())
        .or_else(|| Some(env::home_dir()?.join(".local/share")))
        .context("this user has no home folder. Name a data folder with --data-dir")?;
    Ok(shared.join("memdeck"))
}
