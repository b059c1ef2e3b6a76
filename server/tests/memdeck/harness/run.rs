//! Any run of the binary, found by what it prints: a console as a user starts it, or a gateway.

use std::{
    fs,
    path::Path,
    process::{Command, ExitStatus},
};

use memdeck_local::{Process, Signal};
use tempfile::{NamedTempFile, TempDir};

use super::{ADMIN_TOKEN, Api, Client, PATIENCE, binary, eventually, program};

/// One run of the binary.
pub struct Run {
    pub process: Process,
    output: NamedTempFile,
    /// Its data folder, unless the test keeps that.
    data: Option<TempDir>,
}

impl Run {
    pub fn spawn(configure: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        Self::of(&binary(), configure)
    }

    /// A run of another program, such as an example.
    pub fn of(path: &Path, configure: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let mut command = program(path, output.path());
        command.env("MEMDECK_NODE_TIMEOUT_MS", "60000").env_remove("XDG_DATA_HOME");
        let process = Process::spawn(configure(&mut command), Signal::SIGTERM).unwrap();
        Self { process, output, data: None }
    }

    /// `memdeck serve` on free ports, with `data` as its folder.
    pub fn serve(data: &Path, configure: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        Self::spawn(|command| {
            command.arg("serve").env("MEMDECK_ADMIN_TOKEN", ADMIN_TOKEN);
            command.env("MEMDECK_LISTEN", "127.0.0.1:0");
            command.env("MEMDECK_GATEWAY_LISTEN", "127.0.0.1:0");
            configure(command.env("MEMDECK_DATA_DIR", data))
        })
    }

    /// The same, on the database at `url`.
    pub fn console(url: &str, data: &Path) -> Self {
        Self::serve(data, |command| command.env("MEMDECK_DATABASE_URL", url))
    }

    /// `memdeck gateway` on a free port, following `console` with the admin's token.
    pub fn gateway(
        console: &Api,
        data: &Path,
        configure: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Self {
        Self::spawn(|command| {
            command.arg("gateway").env("MEMDECK_TOKEN", ADMIN_TOKEN);
            command.env("MEMDECK_LISTEN", "127.0.0.1:0").env("MEMDECK_CONSOLE", &console.base);
            configure(command.env("MEMDECK_DATA_DIR", data))
        })
    }

    /// The same, with a new data folder that goes when it does.
    pub fn new_gateway(
        console: &Api,
        configure: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Self {
        let data = TempDir::new().unwrap();
        let mut run = Self::gateway(console, data.path(), configure);
        run.data = Some(data);
        run
    }

    pub fn output(&self) -> String {
        fs::read_to_string(self.output.path()).unwrap()
    }

    /// Waits until it has printed `words`, and gives the word that follows them.
    pub async fn printed(&mut self, words: &str) -> String {
        eventually(&format!("it prints {words:?}"), async || {
            let ended = self.process.exit_status();
            let output = self.output();
            let line = output.split_once(words).and_then(|(_, rest)| rest.split_once('\n'));
            assert!(line.is_some() || ended.is_none(), "it ended:\n{output}");
            Some(line?.0.split_whitespace().next().unwrap_or_default().to_owned())
        })
        .await
    }

    pub async fn api(&mut self) -> Api {
        Api::new(&self.printed("Console:").await, Some(ADMIN_TOKEN))
    }

    pub async fn gateway_port(&mut self) -> u16 {
        self.printed("Gateway:").await.rsplit(':').next().unwrap().parse().unwrap()
    }

    /// Logs in at the shared port of its gateway.
    pub async fn log_in(&mut self, bucket: &str, secret: &str) -> Client {
        Client::log_in(self.gateway_port().await, bucket, secret).unwrap()
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.process.signal(signal);
        self.process.wait(PATIENCE).unwrap()
    }

    /// Asserts that it ends well, and gives all that it printed.
    #[track_caller]
    pub fn succeeds(mut self) -> String {
        assert!(self.process.wait(PATIENCE).unwrap().success(), "{}", self.output());
        self.output()
    }

    /// Asserts that it fails with a message that holds `words`, and gives all that it printed.
    #[track_caller]
    pub fn fails_with(mut self, words: &str) -> String {
        let (status, output) = (self.process.wait(PATIENCE), self.output());
        assert!(matches!(status.and_then(|status| status.code()), Some(1 | 2)), "{output}");
        assert!(output.contains(words) && !output.contains("panicked"), "{output}");
        output
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("memdeck printed:\n{}", self.output());
        }
    }
}
