//! `memdeck backup` and `memdeck restore`: the database and its key, to one file and back.

mod archive;

use std::{
    fs::{self, File},
    io::{ErrorKind, Seek, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use memdeck_control::backup;
use memdeck_local::private_file;

use self::archive::{BackupWriter, OpenedBackup};
use crate::{
    cli::{BackupArguments, RestoreArguments, StoreArguments},
    database::{self, Database},
    folder::{DataFolder, KEY_FILE, SNAPSHOT_FILE},
    lifecycle,
};

/// Where a key that a restore displaces is kept.
const REPLACED_KEY_FILE: &str = "secret.key.replaced";

pub fn back_up(BackupArguments { file, store }: &BackupArguments) -> Result<()> {
    ensure!(!file.exists(), "{} exists already. Name a new file", file.display());
    let draft = file.with_added_extension("unfinished");
    lifecycle::run(1, async |stop| {
        let writing = async {
            let written = stop.run_until_cancelled(write(&draft, store)).await;
            written.context("stopped, so there is no backup")??;
            fs::rename(&draft, file).with_context(|| format!("cannot write {}", file.display()))
        };
        writing.await.inspect_err(|_| _ = fs::remove_file(&draft))
    })?;
    let note = "It holds the key to the stored credentials. Keep it as you would a password.";
    let lines = [("File", file.display().to_string()), ("Note", note.to_owned())];
    lifecycle::announce("Memdeck is backed up.", &lines);
    Ok(())
}

async fn write(draft: &Path, store: &StoreArguments) -> Result<()> {
    let key_file = DataFolder::locate(store.data_dir.as_deref(), store.part())?.join(KEY_FILE);
    let key = fs::read(&key_file).with_context(|| {
        format!("cannot read {}. Give the control server's own --data-dir", key_file.display())
    })?;
    // A file that is there already would keep its owner and its mode, and a link would be followed.
    _ = fs::remove_file(draft);
    let file = private_file().create_new(true).open(draft);
    let file = file.with_context(|| format!("cannot write {}", draft.display()))?;
    let mut writer = BackupWriter::new(file, key);
    database::run_on(store, async |options| {
        Ok(backup::dump(options, &key_file, |piece| writer.add(piece)).await?)
    })
    .await?;
    writer.finish().with_context(|| format!("cannot write {}", draft.display()))
}

pub fn restore(RestoreArguments { file: path, replace, store }: &RestoreArguments) -> Result<()> {
    let mut file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let not_one = || format!("{} is not a whole backup of Memdeck", path.display());
    archive::verify(&file).and_then(|()| file.rewind()).with_context(not_one)?;
    let mut reader = archive::reader(file);
    let OpenedBackup { contents, key, rows } = archive::open(&mut reader).with_context(not_one)?;

    let folder = DataFolder::claim(store.data_dir.as_deref(), store.part())?;
    let key_file = folder.path().join(KEY_FILE);
    let displaced = match fs::read(&key_file) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        own => Some(own.with_context(|| format!("cannot read {}", key_file.display()))?),
    };
    let displaced = displaced.filter(|own| *own != key);
    ensure!(
        *replace || displaced.is_none(),
        "{} holds another key. Use a new --data-dir, or add --replace",
        key_file.display()
    );
    let draft = key_file.with_added_extension("new");
    let kept = displaced.map(|own| (place_for_replaced_key(folder.path()), own));
    lifecycle::run(1, async |stop| {
        let database = Database::open(store.database_url()?.as_ref(), &folder).await?;
        // Both keys are written first, so that only a rename follows the commit.
        let attempt = async {
            _ = fs::remove_file(&draft);
            write_key(&draft, &key)?;
            if let Some((place, own)) = &kept {
                write_key(place, own)?;
            }
            let restoring = backup::restore(database.options.clone(), &contents, rows, *replace);
            stop.run_until_cancelled(restoring).await.context("stopped before the end")??;
            anyhow::Ok(())
        };
        let restored = attempt.await;
        if restored.is_err() {
            _ = fs::remove_file(&draft);
            if let Some((place, _)) = &kept {
                _ = fs::remove_file(place);
            }
        }
        let outcome = restored.and_then(|()| {
            _ = fs::remove_file(folder.path().join(SNAPSHOT_FILE));
            fs::rename(&draft, &key_file).with_context(|| {
                let (from, to) = (draft.display(), key_file.display());
                format!("the database is restored, but not its key. Rename {from} to {to}")
            })
        });
        outcome.and(database.stop().await)
    })?;
    let headline = "Memdeck is restored. Every bucket starts empty, and everyone logs in again.";
    let made_at = contents.made_at.format("%Y-%m-%d %H:%M:%S UTC").to_string();
    let lines = [("As of", made_at), ("Data", folder.path().display().to_string())];
    lifecycle::announce(headline, &lines);
    Ok(())
}

/// The first name that is free, as an earlier displaced key may be the only copy of itself.
fn place_for_replaced_key(folder: &Path) -> PathBuf {
    let (mut place, mut number) = (folder.join(REPLACED_KEY_FILE), 1);
    while place.symlink_metadata().is_ok() {
        number += 1;
        place = folder.join(format!("{REPLACED_KEY_FILE}.{number}"));
    }
    place
}

fn write_key(path: &Path, key: &[u8]) -> Result<()> {
    (private_file().create_new(true).open(path))
        .and_then(|mut file| file.write_all(key).and_then(|()| file.sync_all()))
        .with_context(|| format!("cannot write {}", path.display()))
}
