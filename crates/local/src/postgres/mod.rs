//! A Postgres server of our own, in a folder of our own, reachable by no other user.

mod access;
mod binaries;
mod template;

use std::{
    fs::{self, DirBuilder, File, Permissions},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::OnceLock,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use self::{access::PostgresFolder, template::DataTemplate};
use crate::process::{Process, poll, send_signal};

/// Long enough to replay the log after a crash, on a busy machine.
const START_LIMIT: Duration = Duration::from_secs(180);
/// How long an earlier server has to end by itself, and then once it has been told to.
const LEFTOVER_LIMITS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(60)];
/// A log longer than this is emptied at the next start.
const LONGEST_LOG: u64 = 4 << 20;

const SETTINGS: &[&str] = &[
    "listen_addresses=",
    "port=5432",
    "unix_socket_permissions=0700",
    "max_connections=50",
    "shared_buffers=16MB",
    "maintenance_work_mem=16MB",
    "min_wal_size=32MB",
    "max_wal_size=128MB",
    // Not `minimal`: a sequence first used by the migration that made it would go back in a crash.
    "wal_level=replica",
    "max_wal_senders=0",
    "max_logical_replication_workers=0",
    "max_parallel_workers_per_gather=0",
    "autovacuum_max_workers=1",
    "jit=off",
    // Segments under /dev/shm would be left behind by a kill.
    "dynamic_shared_memory_type=mmap",
    // The log stays on standard error, short, and free of the values in statements.
    "logging_collector=off",
    "log_checkpoints=off",
    "log_error_verbosity=terse",
    "log_min_error_statement=panic",
];
const THROWAWAY_SETTINGS: &[&str] =
    &["fsync=off", "full_page_writes=off", "max_connections=200", "wal_init_zero=off"];

/// A private Postgres. Dropping it stops the server.
#[derive(Debug)]
pub struct PrivatePostgres {
    process: Option<Process>,
    programs: PathBuf,
    data: PostgresFolder,
    log: PathBuf,
    url: String,
    /// Last, so that it is removed after the server has stopped.
    throwaway: Option<TempDir>,
}

impl PrivatePostgres {
    /// Starts the server that lives in `folder`, making it first if need be. The caller sees to
    /// it that nobody else is using the folder: a server found running there is stopped.
    pub fn start(folder: &Path) -> Result<Self> {
        Self::open(folder, None)
    }

    /// Starts an empty server for a test. It never waits for the disk, and is removed on drop.
    pub fn temporary() -> Result<Self> {
        let folder = TempDir::with_prefix("memdeck-postgres-")?;
        let path = folder.path().to_owned();
        Self::open(&path, Some(folder))
    }

    fn open(folder: &Path, throwaway: Option<TempDir>) -> Result<Self> {
        let folder = std::path::absolute(folder)?;
        make_private(&folder)?;
        let (data, log) = (folder.join("data"), folder.join("postgres.log"));
        let programs = binaries::for_data(&data)?;
        if throwaway.is_some() {
            initialize_throwaway(&programs, &data, &log)?;
        } else if !data.exists() {
            initialize(&programs, &data, &log, true)?;
        }
        make_private(&data)?;
        let data = PostgresFolder::open(&data)?;
        let url = url_of(&data)?;
        let mut postgres = Self { process: None, programs, data, log, url, throwaway };
        postgres.restart()?;
        Ok(postgres)
    }

    /// The URL of its database, as a superuser. It holds until this value is dropped.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The server's process id, unless it has been stopped.
    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(Process::id)
    }

    pub fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| process.exit_status().is_none())
    }

    /// Stops it cleanly, and returns once it is gone.
    pub fn stop(&mut self) {
        self.process = None;
    }

    /// Stops it if it runs, starts it, and returns once it accepts connections.
    pub fn restart(&mut self) -> Result<()> {
        self.stop();
        let log = claim_log(&self.log, self.data.path())?;
        // No server is alive, but Postgres would believe these if their process id is in use again.
        for stale in ["postmaster.pid", ".s.PGSQL.5432.lock"] {
            let _ = fs::remove_file(self.data.path().join(stale));
        }
        let folder = self.data.path_for_server();
        let mut command = self.data.command(&self.programs.join("postgres"))?;
        command.arg("-D").arg(folder).arg("-k").arg(format!("\"{}\"", folder.display()));
        let extra = if self.throwaway.is_some() { THROWAWAY_SETTINGS } else { &[] };
        command.args(SETTINGS.iter().chain(extra).flat_map(|setting| ["-c", setting]));

        // To Postgres, SIGINT means: close all connections and stop cleanly.
        let mut process = Process::spawn(command.stderr(log), Signal::SIGINT)?;
        let started = poll(START_LIMIT, || match process.exit_status() {
            Some(_) => Some(false),
            None => (pid_file_line(self.data.path(), 7)? == "ready").then_some(true),
        });
        ensure!(started == Some(true), "Postgres did not start. {}", log_tail(&self.log));
        self.process = Some(process);
        Ok(())
    }
}

/// A private server that another process keeps running.
#[derive(Debug)]
pub struct RunningPostgres {
    _data: PostgresFolder,
    url: String,
}

impl RunningPostgres {
    pub fn find(folder: &Path) -> Result<Self> {
        let data = PostgresFolder::open(&std::path::absolute(folder)?.join("data"))?;
        Ok(Self { url: url_of(&data)?, _data: data })
    }

    /// It holds until this value is dropped.
    pub fn url(&self) -> &str {
        &self.url
    }
}

fn url_of(data: &PostgresFolder) -> Result<String> {
    let host = percent_encode(&data.path_for_clients()?);
    Ok(format!("postgres://memdeck@localhost:5432/postgres?sslmode=disable&host={host}"))
}

fn make_private(folder: &Path) -> Result<()> {
    (DirBuilder::new().recursive(true).mode(0o700).create(folder))
        .and_then(|()| fs::set_permissions(folder, Permissions::from_mode(0o700)))
        .with_context(|| format!("cannot make {} a private folder", folder.display()))
}

/// Only a process's first runs `initdb`.
fn initialize_throwaway(programs: &Path, data: &Path, log: &Path) -> Result<()> {
    static TEMPLATE: OnceLock<DataTemplate> = OnceLock::new();
    if let Some(template) = TEMPLATE.get() {
        return template.write(data).with_context(|| format!("cannot make {}", data.display()));
    }
    initialize(programs, data, log, false)?;
    let _ = TEMPLATE.set(DataTemplate::read(data)?);
    Ok(())
}

/// Builds the data folder under another name, so that a half-made one is never mistaken for data.
fn initialize(programs: &Path, data: &Path, log: &Path, durable: bool) -> Result<()> {
    let draft = data.with_extension("new");
    let claimed = claim_log(log, &draft)?;
    if draft.exists() {
        fs::remove_dir_all(&draft).with_context(|| format!("cannot remove {}", draft.display()))?;
    }
    make_private(&draft)?;
    let folder = PostgresFolder::open(&draft)?;
    let mut command = folder.command(&programs.join("initdb"))?;
    command.arg("-D").arg(folder.path_for_server()).stderr(claimed);
    // The only way in is the socket, and the folder's permissions guard that.
    command.args(["--username=memdeck", "--auth=trust", "--encoding=UTF8", "--locale=C"]);
    command.args((!durable).then_some("--no-sync"));
    let status = Process::spawn(&mut command, Signal::SIGTERM)?.wait(START_LIMIT);
    if !status.is_some_and(|status| status.success()) {
        bail!("Postgres could not make its data folder. {}", log_tail(log));
    }
    fs::rename(&draft, data).with_context(|| format!("cannot make {}", data.display()))
}

/// Opens and locks the log. Every Postgres process inherits it as standard error, so the lock is
/// free exactly when the last process of an earlier server has gone.
fn claim_log(path: &Path, data: &Path) -> Result<File> {
    let log = (File::options().create(true).append(true).mode(0o600).open(path))
        .with_context(|| format!("cannot open {}", path.display()))?;
    let [by_itself, once_told] = LEFTOVER_LIMITS;
    if poll(by_itself, || log.try_lock().ok()).is_none() {
        let pid = pid_file_line(data, 0).and_then(|line| line.parse::<i32>().ok());
        if let Some(pid) = pid.filter(|pid| *pid > 1).map(i32::cast_unsigned) {
            tracing::warn!(%pid, "stopping a Postgres that an earlier run left behind");
            send_signal(pid, Signal::SIGINT);
            send_signal(pid, Signal::SIGCONT);
        }
        poll(once_told, || log.try_lock().ok()).with_context(|| {
            format!("an earlier Postgres is still running in {}. Stop it", data.display())
        })?;
    }
    if log.metadata()?.len() > LONGEST_LOG {
        log.set_len(0)?;
    }
    Ok(log)
}

/// Line 0 is the server's process id and line 7 its state.
fn pid_file_line(data: &Path, line: usize) -> Option<String> {
    let text = fs::read(data.join("postmaster.pid")).ok()?;
    Some(String::from_utf8_lossy(&text).lines().nth(line)?.trim().to_owned())
}

fn log_tail(log: &Path) -> String {
    let text = fs::read(log).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let lines: Vec<&str> = text.lines().collect();
    format!("{} ends with:\n{}", log.display(), lines[lines.len().saturating_sub(5)..].join("\n"))
}

fn percent_encode(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/.-_".contains(&byte);
    let spell =
        |byte: u8| if is_plain(byte) { char::from(byte).into() } else { format!("%{byte:02X}") };
    text.bytes().map(spell).collect()
}
