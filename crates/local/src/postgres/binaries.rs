//! Finds the system's Postgres programs, which distributions keep off `PATH`.

use std::{
    fs, io,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

use crate::process::{Process, bare_command, find_program};

/// A `postgres` that takes longer to tell its version is passed over.
const VERSION_LIMIT: Duration = Duration::from_secs(20);

/// The control server refuses an older server, and a folder keeps the version that made it.
const OLDEST_VERSION: u32 = 14;

/// Folders that hold one folder for each version, and how those folders' names start.
const VERSION_PARENTS: [(&str, &str); 6] = [
    ("/usr/lib/postgresql", ""),
    ("/usr", "pgsql-"),
    ("/usr/lib", "postgresql"),
    ("/usr/local", "pgsql"),
    ("/usr/local/opt", "postgresql"),
    ("/opt/homebrew/opt", "postgresql"),
];

/// The folder with the programs that can open `data`: the newest, if it is still to be made.
pub fn for_data(data: &Path) -> Result<PathBuf> {
    let mut installed =
        candidates().filter_map(|folder| Some((major_version(&folder, VERSION_LIMIT)?, folder)));
    let found = match fs::read_to_string(data.join("PG_VERSION")) {
        Ok(wanted) => {
            let wanted = wanted.trim();
            installed.find(|(version, _)| version.to_string() == wanted).with_context(|| {
                format!(
                    "{} was written by Postgres {wanted}, which is not installed. Install that \
                     version (on Debian or Ubuntu: apt-get install postgresql-{wanted})",
                    data.display()
                )
            })
        }
        Err(_) => newest(installed),
    };
    Ok(found?.1)
}

fn newest(installed: impl Iterator<Item = (u32, PathBuf)>) -> Result<(u32, PathBuf)> {
    let (version, folder) = installed.max().context(
        "Postgres is not installed. Install it (on Debian or Ubuntu: apt-get install \
         postgresql), or name a server with --database-url",
    )?;
    ensure!(
        version >= OLDEST_VERSION,
        "the newest Postgres installed is {version}, and Memdeck needs Postgres {OLDEST_VERSION} \
         or later. Install one, or name a server with --database-url"
    );
    Ok((version, folder))
}

fn candidates() -> impl Iterator<Item = PathBuf> {
    let on_path = find_program("initdb")
        .and_then(|file| Some(file.canonicalize().ok()?.parent()?.to_owned()));
    let versioned = VERSION_PARENTS.into_iter().flat_map(|(parent, prefix)| {
        (fs::read_dir(parent).into_iter().flatten().flatten())
            .filter(move |entry| entry.file_name().to_string_lossy().starts_with(prefix))
            .map(|entry| entry.path().join("bin"))
    });
    on_path.into_iter().chain(versioned).filter(|folder| folder.join("initdb").is_file())
}

/// Reads the 15 in `postgres (PostgreSQL) 15.8 (Debian 15.8-0+deb12u1)`.
fn major_version(folder: &Path, limit: Duration) -> Option<u32> {
    let mut command = bare_command(folder.join("postgres"));
    command.arg("--version").stdout(Stdio::piped());
    let mut process = Process::spawn(&mut command, Signal::SIGKILL).ok()?;
    process.wait(limit)?;
    let text = io::read_to_string(process.take_stdout()?).ok()?;
    text.split(|c: char| !c.is_ascii_digit()).find(|digits| !digits.is_empty())?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_folder_is_made_with_a_postgres_before_14() {
        let among =
            |versions: [u32; 2]| newest(versions.map(|it| (it, PathBuf::new())).into_iter());
        assert_eq!(among([14, 13]).unwrap().0, 14);
        let refusal = among([12, 13]).unwrap_err().to_string();
        assert!(refusal.contains("is 13, and Memdeck needs Postgres 14 or later"), "{refusal}");
    }

    #[test]
    fn a_program_that_never_tells_its_version_is_passed_over() {
        let real = for_data(Path::new("/nonexistent")).unwrap();
        assert!(major_version(&real, VERSION_LIMIT).is_some_and(|version| version >= 10));

        let folder = tempfile::tempdir().unwrap();
        let script = folder.path().join("postgres");
        // Written by a child, as a file that this process has had open for writing may not run.
        let write = r#"printf '#!/bin/sh\necho 15.8\nexec sleep 600\n' >"$0"; chmod +x "$0""#;
        assert!(
            bare_command("/bin/sh").args(["-c", write]).arg(&script).status().unwrap().success()
        );
        assert_eq!(major_version(folder.path(), Duration::from_millis(200)), None);
    }
}
