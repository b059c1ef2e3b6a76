//! A child process that ends with its owner, even when the owner is killed.

use std::{
    env,
    ffi::OsStr,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, ChildStdout, Command, ExitStatus, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::{
        signal::{Signal, kill},
        wait::{WaitPidFlag, WaitStatus, waitpid},
    },
    unistd::Pid,
};

/// How long a child has to obey its stop signal before it is killed.
const STOP_LIMIT: Duration = Duration::from_secs(20);

/// Reads a pipe that only the owner holds. The kernel closes it however the owner ends. Unlike
/// Linux's parent-death signal, this survives a change of user and the end of the spawning thread.
const WATCHDOG: &str = r#"trap '' HUP INT TERM; read -r _; kill -s "$1" "$2"; kill -s CONT "$2""#;

/// A running child. Dropping it stops the child and waits for it.
#[derive(Debug)]
pub struct Process {
    child: Child,
    watchdog: Child,
    stop_signal: Signal,
}

impl Process {
    /// Starts `command`, which gets `stop_signal` when this value or this process ends.
    pub fn spawn(command: &mut Command, stop_signal: Signal) -> Result<Self> {
        // In a group of its own it does not hear the terminal's Ctrl-C, so we decide the order.
        let mut child = (command.process_group(0).spawn())
            .with_context(|| format!("cannot run {}", command.get_program().display()))?;
        let watchdog = bare_command("/bin/sh")
            .args(["-c", WATCHDOG, "watchdog", stop_signal.as_str().trim_start_matches("SIG")])
            .arg(child.id().to_string())
            .stdin(Stdio::piped())
            .process_group(0)
            .spawn();
        match watchdog {
            Ok(watchdog) => Ok(Self { child, watchdog, stop_signal }),
            Err(error) => {
                end(&mut child);
                Err(error).context("cannot run /bin/sh")
            }
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its output, if that was piped. Given once.
    pub fn take_stdout(&mut self) -> Option<ChildStdout> {
        self.child.stdout.take()
    }

    /// How it ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().ok().flatten()?;
        // The id is free for another process now, which the watchdog must not signal.
        end(&mut self.watchdog);
        Some(status)
    }

    /// Waits for it to end, for `limit` at most.
    pub fn wait(&mut self, limit: Duration) -> Option<ExitStatus> {
        poll(limit, || self.exit_status())
    }

    /// Sends `signal`, unless it has ended.
    pub fn signal(&mut self, signal: Signal) {
        if self.exit_status().is_none() {
            send_signal(self.id(), signal);
        }
    }

    /// Freezes it, and returns once it is frozen. `SIGCONT` thaws it.
    pub fn pause(&mut self) -> Result<()> {
        self.signal(Signal::SIGCONT);
        self.signal(Signal::SIGSTOP);
        let status = waitpid(Pid::from_raw(self.id().cast_signed()), Some(WaitPidFlag::WUNTRACED));
        ensure!(matches!(status, Ok(WaitStatus::Stopped(..))), "the process has ended");
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(self.stop_signal);
        self.signal(Signal::SIGCONT);
        if self.wait(STOP_LIMIT).is_none() {
            end(&mut self.watchdog);
            end(&mut self.child);
        }
    }
}

/// The only failure is that the process has ended, and then there is nothing to do.
pub fn send_signal(pid: u32, signal: Signal) {
    let _ = kill(Pid::from_raw(pid.cast_signed()), signal);
}

fn end(child: &mut Child) {
    // Both fail only for a child that is gone already.
    let _ = child.kill();
    let _ = child.wait();
}

/// A command that inherits no output, no working folder and none of the variables with secrets.
pub(crate) fn bare_command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    let kept = env::vars_os().filter(|(name, _)| name == "PATH" || name == "LD_LIBRARY_PATH");
    command.env_clear().envs(kept).current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

/// Calls `check` until it gives a value, for `limit` at most.
pub(crate) fn poll<T>(limit: Duration, mut check: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        let found = check();
        if found.is_some() || start.elapsed() >= limit {
            return found;
        }
        let pause = start.elapsed() / 8;
        thread::sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}

/// Looks for the program `name` on `PATH`, then where distributions put daemons.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(["/usr/bin", "/usr/sbin", "/usr/local/bin", "/usr/local/sbin"].map(PathBuf::from))
        .filter(|folder| Path::is_absolute(folder))
        .map(|folder| folder.join(name))
        .find(|file| file.is_file())
}
