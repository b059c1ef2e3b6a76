//! `memdeck reset-key`: a way on when the key for stored credentials is lost for good.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, bail, ensure};
use memdeck_control::LostCredentials;
use memdeck_inventory::{DecodedText, decode};
use memdeck_model::routing::NodeLogin;

use crate::{
    cli::ResetKeyArguments,
    database,
    folder::{DataFolder, KEY_FILE},
    lifecycle,
};

const MAX_LOGINS_BYTES: u64 = 4 << 20;

pub fn run(ResetKeyArguments { node_logins, discard, store }: &ResetKeyArguments) -> Result<()> {
    let logins = node_logins.as_deref().map(read_logins).transpose()?.unwrap_or_default();
    // This makes the folder, which may have been lost with the key.
    let folder = DataFolder::claim(store.data_dir.as_deref(), store.part())?;
    let key_file = folder.path().join(KEY_FILE);
    drop(folder);
    lifecycle::run(1, async |_| {
        let reset = async |options| {
            Ok(memdeck_control::reset_key(options, &key_file, &logins, *discard).await?)
        };
        let LostCredentials { nodes, channels, heartbeat } = database::visit(store, reset).await?;
        let [for_nodes, for_channels] = match discard {
            true => ["given a new login", "enter their secrets again, under Alerts"],
            false => ["give their logins in --node-logins", "they will lose their secrets"],
        };
        let mut lines: Vec<(&str, String)> = Vec::new();
        for (label, names, advice) in
            [("Nodes", nodes, for_nodes), ("Channels", channels, for_channels)]
        {
            lines.extend(
                (!names.is_empty()).then(|| (label, format!("{} ({advice})", names.join(", ")))),
            );
        }
        lines.extend(heartbeat.then(|| ("Heartbeat", "set it again, under System".to_owned())));
        let headline: &str = match (discard, lines.is_empty()) {
            (true, _) => {
                "The key now goes with the database. Start Memdeck, and make a new backup."
            }
            (false, true) => "The key opens every stored credential. Nothing was changed.",
            (false, false) => {
                "The key does not open these credentials. Nothing was changed. Add --discard to give them up for good."
            }
        };
        lifecycle::announce(headline, &lines);
        Ok(())
    })
}

/// Each line is `ADDRESS USER:PASSWORD`. No error quotes one.
fn read_logins(path: &Path) -> Result<Vec<(String, NodeLogin)>> {
    let mut bytes: Vec<u8> = Vec::new();
    (File::open(path).and_then(|file| file.take(MAX_LOGINS_BYTES + 1).read_to_end(&mut bytes)))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() as u64 <= MAX_LOGINS_BYTES, "{} is larger than 4 MB", path.display());
    let DecodedText { text, guessed } =
        decode(&bytes, None).with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(guessed.is_none(), "save {} as UTF-8, or its passwords may be misread", path.display());
    let mut logins: Vec<(String, NodeLogin)> = Vec::new();
    for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()) {
        let parts = (line.trim().rsplit_once(char::is_whitespace))
            .and_then(|(address, login)| Some((address.trim(), login.split_once(':')?)))
            .filter(|(_, (username, password))| !username.is_empty() && !password.is_empty());
        let Some((address, (username, password))) = parts else {
            bail!("line {number} of {} is not ADDRESS USER:PASSWORD", path.display());
        };
        let login = NodeLogin { username: username.to_owned(), password: password.into() };
        logins.push((address.to_owned(), login));
    }
    Ok(logins)
}
