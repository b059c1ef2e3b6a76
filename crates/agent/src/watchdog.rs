//! Ends an ephemeral agent's nodes, and removes their memory files, however the agent ends.

use std::{
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result};

/// Reads a pipe that only the agent holds, and then ends its own process group, which the nodes
/// have joined. So no process id is kept that another process could have taken.
const SCRIPT: &str =
    r#"trap '' HUP INT TERM; read -r _; kill -s TERM 0; rm -rf -- "$1"; kill -s KILL 0"#;

pub struct NodeWatchdog(Child);

impl NodeWatchdog {
    pub fn start(memory_folder: &Path) -> Result<Self> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", SCRIPT, "watchdog"]).arg(memory_folder).process_group(0);
        shell.env_clear().env("PATH", "/usr/bin:/bin").current_dir("/");
        shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        shell.spawn().map(Self).context("cannot run /bin/sh")
    }

    pub fn process_group(&self) -> i32 {
        self.0.id().cast_signed()
    }
}

impl Drop for NodeWatchdog {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.0.wait();
    }
}
