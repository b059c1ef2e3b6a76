//! What the commands do around their work: logging, file limits, the runtime and signals.

use std::{
    env,
    io::{self, IsTerminal, Write},
    num::NonZeroUsize,
    os::unix::process::CommandExt,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use futures::FutureExt;
use memdeck_model::names::MAX_NAME_LENGTH;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::{
    runtime,
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Rendering a page recurses as deep as its view. Untouched stack costs no memory.
const STACK_BYTES: usize = 16 << 20;
/// For name look-ups and waits for the disk, beside a runtime of one thread.
const BLOCKING_THREADS: usize = 16;
/// Wrappers such as `timeout` signal both the process and its group. That is one request to stop.
const REPEAT_WINDOW: Duration = Duration::from_secs(1);

/// How the log is written.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    /// One object a line
    Json,
}

/// Sets up what belongs to the whole process.
pub fn prepare(log_filter: &str, format: LogFormat) -> Result<()> {
    // Postgres's notices, such as "relation already exists, skipping", are no news.
    let filter = EnvFilter::try_new(format!("sqlx=warn,{log_filter}"))
        .map_err(|error| anyhow!("--log is not a filter: {error}"))?;
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        // Reporting that standard error is closed, to standard error, would panic.
        .log_internal_errors(false);
    match format {
        LogFormat::Text => log.init(),
        LogFormat::Json => {
            log.with_ansi(false).json().flatten_event(true).with_span_list(false).init()
        }
    }
    // It fails only if a provider is installed already.
    let _ = memdeck_dial::crypto_provider().install_default();
    raise_open_file_limit();
    Ok(())
}

/// Starts this program again in place, with glibc set to give large blocks back. By default it
/// keeps any that is no larger than one freed before, which costs a move or a sweep 15 MB. It reads
/// the setting only at the start, and one that the operator has made stands.
pub fn return_freed_memory() -> Result<()> {
    // The last is ours: glibc hides the others from a program that has capabilities.
    let names = ["MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_", "MEMDECK_MALLOC_THRESHOLD"];
    let is_due: bool = cfg!(target_env = "gnu") && names.iter().all(|it| env::var_os(it).is_none());
    let (true, Ok(program), Some(name)) = (is_due, env::current_exe(), env::args_os().next())
    else {
        return Ok(());
    };
    let (mut again, settings) = (Command::new(program), names.map(|name| (name, "2097152")));
    let error = again.arg0(name).args(env::args_os().skip(1)).envs(settings).exec();
    Err(error).context("cannot start again with the allocator's settings")
}

/// This machine's name. It may be empty.
pub fn host_name() -> String {
    let host = nix::unistd::gethostname().unwrap_or_default();
    host.to_string_lossy().chars().take(MAX_NAME_LENGTH).collect()
}

/// The usual soft limit, 1024, is less than one busy application's connections.
fn raise_open_file_limit() {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    // macOS reports no hard limit, but refuses more than its own ceiling.
    let raised = ([hard, 10_240].into_iter().filter(|wanted| *wanted >= soft))
        .any(|wanted| setrlimit(Resource::RLIMIT_NOFILE, wanted, hard).is_ok());
    if !raised {
        tracing::warn!(limit = soft, "cannot raise the limit on open files");
    }
}

/// Runs `work` on at most `threads` threads. Its token is cancelled by SIGTERM or Ctrl-C, and a
/// second signal ends the process at once.
pub fn run(threads: usize, work: impl AsyncFnOnce(CancellationToken) -> Result<()>) -> Result<()> {
    let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let runtime = runtime::Builder::new_multi_thread()
        .worker_threads(threads.min(cores))
        .thread_name("control")
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()
        .context("cannot start threads")?;
    run_on(&runtime, work)
}

/// As [`run`], for work that is mostly idle. A name look-up that hangs does not delay its end.
pub fn run_on_this_thread(work: impl AsyncFnOnce(CancellationToken) -> Result<()>) -> Result<()> {
    let runtime = runtime::Builder::new_current_thread()
        .max_blocking_threads(BLOCKING_THREADS)
        .enable_all()
        .build()?;
    let outcome = run_on(&runtime, work);
    runtime.shutdown_background();
    outcome
}

fn run_on(
    runtime: &runtime::Runtime,
    work: impl AsyncFnOnce(CancellationToken) -> Result<()>,
) -> Result<()> {
    // Boxed, so that `block_on` is compiled once and not for each command.
    runtime.block_on(async { work(cancel_on_signal()?).await }.boxed_local())
}

fn cancel_on_signal() -> io::Result<CancellationToken> {
    let stop = CancellationToken::new();
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let signalled = stop.clone();
    tokio::spawn(async move {
        let mut next_signal = async || {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        };
        next_signal().await;
        tracing::info!("stopping");
        signalled.cancel();
        let first = Instant::now();
        next_signal().await;
        while first.elapsed() < REPEAT_WINDOW {
            next_signal().await;
        }
        std::process::exit(130);
    });
    Ok(stop)
}

/// Prints a headline and labelled lines for the person who started Memdeck, apart from the log.
pub fn announce(headline: &str, lines: &[(&str, String)]) {
    let line = |(label, text): &(&str, String)| format!("  {:<9} {text}\n", format!("{label}:"));
    let body: String = lines.iter().map(line).collect();
    // Nobody may be reading, and that is no reason to stop serving.
    let _ = io::stdout().write_all(format!("{headline}\n{body}\n").as_bytes());
}
