//! Lets a service manager follow a gateway from one process to the next.

use std::{
    env,
    ffi::OsStr,
    io::{self, BufRead, BufReader, Write},
    os::unix::{
        ffi::{OsStrExt, OsStringExt},
        process::CommandExt,
    },
    process::{Command, Stdio},
};

use anyhow::{Context, Result, bail};
use socket2::{Domain, SockAddr, Socket, Type};

/// Runs this command again without `--background`, and returns once that has announced itself.
pub fn start_in_background() -> Result<()> {
    let mut command = Command::new(env::current_exe().context("cannot find this program")?);
    command.args(env::args_os().skip(1).filter(|word| word != "--background"));
    command.env_remove("MEMDECK_BACKGROUND");
    command.stdin(Stdio::null()).stdout(Stdio::piped()).process_group(0);
    let mut gateway = command.spawn().context("cannot start the gateway")?;
    let output = BufReader::new(gateway.stdout.take().context("the gateway has no output")?);
    for line in output.lines().map_while(io::Result::ok) {
        // An empty line ends an announcement.
        if line.is_empty() {
            writeln!(io::stdout(), "  Process:  {}", gateway.id()).ok();
            return Ok(());
        }
        writeln!(io::stdout(), "{line}").ok();
    }
    bail!("the new gateway has ended, with {}", gateway.wait()?)
}

/// Tells systemd, if that runs this process, that the service lives on in `successor`.
pub fn name_main_process(successor: i32) {
    let Some(mut name) = env::var_os("NOTIFY_SOCKET").map(OsStringExt::into_vec) else { return };
    // It stands for the zero that begins an abstract address.
    if let [first @ b'@', ..] = &mut name[..] {
        *first = 0;
    }
    let sent = SockAddr::unix(OsStr::from_bytes(&name)).and_then(|address| {
        let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
        socket.send_to(format!("MAINPID={successor}\n").as_bytes(), &address)
    });
    if let Err(error) = sent {
        tracing::warn!(%error, "cannot tell systemd of the new process");
    }
}
