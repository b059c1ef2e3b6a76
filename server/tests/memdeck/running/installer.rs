//! `./x` on a machine that lacks memcached, with stand-ins for the tools that change a machine.

use std::{fs, os::unix::fs::symlink, process::Command};

use memdeck_local::find_program;
use nix::unistd::Uid;
use tempfile::tempdir;

/// Runs `./x run` with little on `PATH`. Each of `stand_ins` prints its arguments and fails.
fn run_x_with(stand_ins: &[&str]) -> String {
    let bin = tempdir().unwrap();
    for tool in ["dirname", "env", "sed"] {
        symlink(find_program(tool).unwrap(), bin.path().join(tool)).unwrap();
    }
    for name in stand_ins {
        let script = bin.path().join(name);
        let text = format!("#!/bin/sh\necho \"[{name} $*]\"\nexit 1\n");
        fs::write(script.with_extension("sh"), text).unwrap();
        // A program cannot run while a child that another test is forking has it open to write.
        let mut install = Command::new("install");
        assert!(install.arg(script.with_extension("sh")).arg(script).status().unwrap().success());
    }
    let mut x = Command::new(find_program("bash").unwrap());
    x.args([concat!(env!("CARGO_MANIFEST_DIR"), "/../x"), "run"]);
    let output = x.env_clear().env("PATH", bin.path()).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
fn it_installs_only_what_is_missing_and_uses_sudo_only_if_it_must() {
    let said = run_x_with(&["apt-get", "sudo"]);
    assert!(said.contains("Installing with apt-get: memcached\n"), "{said}");
    assert!(said.contains("apt-get install -y") && said.contains(" memcached]"), "{said}");
    assert_eq!(said.contains("[sudo "), !Uid::effective().is_root(), "{said}");
}

#[test]
fn on_another_system_it_names_what_to_install() {
    let said = run_x_with(&[]);
    assert!(said.contains("package manager") && said.ends_with(": memcached\n"), "{said}");
}
