//! The private Postgres, in awkward folders and after crashes.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use memdeck_local::PrivatePostgres;
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tempfile::TempDir;

fn sql(postgres: &PrivatePostgres, statement: &str) -> Result<String, String> {
    let output = Command::new("psql").args([postgres.url(), "-XAtqc", statement]).output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

#[test]
fn a_temporary_one_stops_and_starts_again() {
    let mut postgres = PrivatePostgres::temporary().unwrap();
    assert_eq!(sql(&postgres, "show listen_addresses").unwrap(), "");
    postgres.stop();
    assert!(sql(&postgres, "select 1").is_err());
    postgres.restart().unwrap();
    assert_eq!(sql(&postgres, "select 1").unwrap(), "1");
}

#[test]
fn data_in_a_closed_folder_with_a_long_odd_name_survives_every_kind_of_end() {
    let closed = TempDir::new().unwrap();
    fs::set_permissions(closed.path(), fs::Permissions::from_mode(0o700)).unwrap();
    let folder = closed.path().join("größe, 100% 'odd' & long ".repeat(6));
    fs::create_dir_all(folder.join("data.new/half-made")).unwrap();
    let mut postgres = PrivatePostgres::start(&folder).unwrap();
    sql(&postgres, "create table kept as select 7 as n").unwrap();
    assert_eq!(fs::metadata(&folder).unwrap().permissions().mode() & 0o777, 0o700);

    kill(Pid::from_raw(postgres.pid().unwrap().cast_signed()), Signal::SIGKILL).unwrap();
    postgres.restart().unwrap();
    assert_eq!(sql(&postgres, "select n from kept").unwrap(), "7");

    // The first stands for a server that has lost both its owner and its watchdog.
    let successor = PrivatePostgres::start(&folder).unwrap();
    assert_eq!(sql(&successor, "select n from kept").unwrap(), "7");
    assert!(!postgres.is_running());
    drop(successor);

    // After a reboot, the id in the file may belong to anything.
    fs::write(folder.join("data/postmaster.pid"), format!("{}\n", std::process::id())).unwrap();
    let postgres = PrivatePostgres::start(&folder).unwrap();
    assert_eq!(sql(&postgres, "select n from kept").unwrap(), "7");
}

#[test]
fn data_of_a_version_that_is_not_installed_is_left_alone() {
    let folder = TempDir::new().unwrap();
    fs::create_dir(folder.path().join("data")).unwrap();
    fs::write(folder.path().join("data/PG_VERSION"), "7\n").unwrap();
    let error = PrivatePostgres::start(folder.path()).unwrap_err().to_string();
    assert!(error.contains("written by Postgres 7, which is not installed"), "{error}");
    assert!(folder.path().join("data/PG_VERSION").exists());
}
