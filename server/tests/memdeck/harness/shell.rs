//! Runs `memdeck` as a script would.

use std::{
    fs,
    process::{Command, Stdio},
};

use serde_json::Value;
use tempfile::TempDir;

use super::{ADMIN_TOKEN, BINARY, Memdeck};

pub struct Shell {
    /// The working folder.
    pub folder: TempDir,
    /// The whole environment. Of two with one name, the later counts.
    pub variables: Vec<(&'static str, String)>,
}

impl Shell {
    pub fn of(memdeck: &Memdeck) -> Self {
        Self::calling(memdeck.api.base.clone())
    }

    pub fn calling(console: String) -> Self {
        let variables = vec![("MEMDECK_CONSOLE", console), ("MEMDECK_TOKEN", ADMIN_TOKEN.into())];
        Self { folder: tempfile::tempdir().unwrap(), variables }
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.folder.path().join(name), contents).unwrap();
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs(self.variables.clone()).current_dir(&self.folder);
        command.stdin(Stdio::null());
        command
    }

    /// Asserts the exit code, and gives standard output and standard error.
    #[track_caller]
    pub fn exits(&self, code: i32, line: &str) -> (String, String) {
        let mut command = self.command(BINARY);
        let output = command.args(line.split(' ')).output().unwrap();
        let [out, error] = [output.stdout, output.stderr].map(|b| String::from_utf8(b).unwrap());
        assert_eq!(output.status.code(), Some(code), "memdeck {line}\n{out}{error}");
        (out, error)
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        self.exits(0, line).0
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, code: i32, line: &str, words: &str) {
        let (_, error) = self.exits(code, line);
        assert!(error.contains(words), "memdeck {line}\n{error}");
    }

    /// What a terminal shows, at which a person types `typed`.
    pub fn at_terminal(&self, line: &str, typed: &str) -> String {
        self.write("typed", typed);
        let line = format!("stty cols 120 rows 24; '{BINARY}' {line}");
        let mut script = self.command("script");
        script.args(["--quiet", "--command", &line, "/dev/null"]).env("TERM", "xterm");
        script.stdin(fs::File::open(self.folder.path().join("typed")).unwrap());
        String::from_utf8(script.output().unwrap().stdout).unwrap()
    }
}

/// Asserts that a line of `table` begins with the cells of `row`.
#[track_caller]
pub fn assert_row(table: &str, row: &str) {
    let mut lines = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "));
    assert!(lines.any(|line| line.starts_with(row)), "no {row:?} in\n{table}");
}
