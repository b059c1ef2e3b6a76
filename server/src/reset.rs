//! The ways back in, for whoever has the server, once a password or the key is lost.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, bail, ensure};
use memdeck_control::LostCredentials;
use memdeck_inventory::{DecodedText, decode};
use memdeck_model::{
    people::{INVITATION_DAYS, Invitation},
    routing::NodeLogin,
};

use crate::{
    cli::{ResetArguments, ResetKeyArguments},
    database,
    folder::{DataFolder, KEY_FILE},
    lifecycle,
};

const MAX_LOGINS_BYTES: u64 = 4 << 20;

/// `memdeck reset-password`.
pub fn password(ResetArguments { user, console, store }: &ResetArguments) -> Result<()> {
    lifecycle::run(1, async |_| {
        let reset = async |options| Ok(memdeck_control::reset_password(options, user).await?);
        let Invitation { name, code, .. } = database::run_on(store, reset).await?;
        let link = format!("{}/join?code={}", console.trim_end_matches('/'), code.expose());
        let headline = format!(
            "{name} can choose a password with this link, once, within {INVITATION_DAYS} days."
        );
        lifecycle::announce(&headline, &[("Link", link)]);
        Ok(())
    })
}

/// `memdeck reset-key`, for when the key for stored credentials is lost for good.
pub fn key(ResetKeyArguments { node_logins, discard, store }: &ResetKeyArguments) -> Result<()> {
    let logins = node_logins.as_deref().map(read_logins).transpose()?.unwrap_or_default();
    // This makes the folder, which may have been lost with the key.
    let folder = DataFolder::claim(store.data_dir.as_deref(), store.part())?;
    let key_file = folder.path().join(KEY_FILE);
    drop(folder);
    lifecycle::run(1, async |_| {
        let reset = async |options| {
            Ok(memdeck_control::reset_key(options, &key_file, &logins, *discard).await?)
        };
        let LostCredentials { nodes, channels, heartbeat } = database::run_on(store, reset).await?;
        let [for_nodes, for_channels] = match discard {
            true => ["given a new login", "enter their secrets again, under Alerts"],
            false => ["give their logins in --node-logins", "they will lose their secrets"],
        };
        let line = |label: &'static str, names: Vec<String>, advice: &str| {
            (!names.is_empty()).then(|| (label, format!("{} ({advice})", names.join(", "))))
        };
        let mut lines = Vec::from_iter(line("Nodes", nodes, for_nodes));
        lines.extend(line("Channels", channels, for_channels));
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
    let (mut bytes, unreadable) = (Vec::<u8>::new(), || format!("cannot read {}", path.display()));
    (File::open(path).and_then(|file| file.take(MAX_LOGINS_BYTES + 1).read_to_end(&mut bytes)))
        .with_context(unreadable)?;
    ensure!(bytes.len() as u64 <= MAX_LOGINS_BYTES, "{} is larger than 4 MB", path.display());
    let DecodedText { text, guessed } = decode(&bytes, None).with_context(unreadable)?;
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
