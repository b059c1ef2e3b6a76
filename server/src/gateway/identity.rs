//! A standalone gateway's id, which its data folder keeps, and what tells it from a copy of that folder.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use anyhow::{Context, Result, ensure};
use memdeck_model::{link::MAX_EARLIER_INSTANCES, names::Name};

use crate::{folder::DataFolder, lifecycle::host_name};

const ID_FILE: &str = "id";
/// A line for each instance that the folder has had, newest first.
const INSTANCES_FILE: &str = "instances";
const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

/// The id by which the control server knows this gateway again after a restart.
pub struct StoredId {
    folder: Arc<DataFolder>,
    id: Mutex<String>,
}

impl StoredId {
    pub fn open(folder: Arc<DataFolder>) -> Result<Self> {
        let id = match folder.read(ID_FILE)? {
            Some(stored) => stored.trim().to_owned(),
            None => {
                let id = format!("{:016x}", rand::random::<u64>());
                folder.write(ID_FILE, &format!("{id}\n"))?;
                id
            }
        };
        ensure!(
            id.parse::<Name>().is_ok(),
            "{} does not hold a gateway's id. Remove it to get a new one",
            folder.path().join(ID_FILE).display()
        );
        Ok(Self { folder, id: Mutex::new(id) })
    }

    fn lock(&self) -> MutexGuard<'_, String> {
        self.id.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn get(&self) -> String {
        self.lock().clone()
    }

    /// Takes the id that the control server has given, as another gateway has this one's.
    pub fn replace(&self, id: &str) {
        if id.parse::<Name>().is_err() || std::mem::replace(&mut *self.lock(), id.to_owned()) == id
        {
            return;
        }
        tracing::warn!(
            id,
            "this data folder is a copy of another gateway's, so this one has a new id"
        );
        if let Err(error) = self.folder.write(ID_FILE, &format!("{id}\n")) {
            tracing::warn!("{error:#}");
        }
    }
}

/// This instance, and the earlier ones. The folder's lock lets only one process have an instance.
pub fn instances(folder: &DataFolder) -> Result<(String, Vec<String>)> {
    let path = folder.path();
    let found = fs::metadata(path).with_context(|| format!("cannot read {}", path.display()))?;
    let boot = fs::read_to_string(BOOT_ID).unwrap_or_else(|_| host_name());
    let instance = format!("{}:{:x}:{:x}", boot.trim(), found.dev(), found.ino());
    let stored = folder.read(INSTANCES_FILE)?.unwrap_or_default();
    let earlier = stored.lines().filter(|line| *line != instance).take(MAX_EARLIER_INSTANCES);
    let earlier: Vec<String> = earlier.map(str::to_owned).collect();
    let lines: String =
        [&instance].into_iter().chain(&earlier).map(|it| format!("{it}\n")).collect();
    // A full disk must not keep a gateway from serving.
    if lines != stored
        && let Err(error) = folder.write(INSTANCES_FILE, &lines)
    {
        tracing::warn!("{error:#}");
    }
    Ok((instance, earlier))
}
