//! What a process costs, as Linux accounts for it under `/proc`.

use std::{
    collections::HashMap,
    fs,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

/// `/proc` counts CPU time in hundredths of a second on every architecture.
const TICK: Duration = Duration::from_millis(10);

/// The user and system time of all the process's threads so far.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    ticks(&format!("/proc/{pid}/stat"), 2)
}

/// The same with its children's, living or ended.
pub fn family_cpu_time(pid: u32) -> Result<Duration> {
    let living: Duration = children(pid)?.into_iter().flat_map(cpu_time).sum();
    Ok(living + ticks(&format!("/proc/{pid}/stat"), 4)?)
}

/// Any of them may end before it is looked at.
fn children(pid: u32) -> Result<Vec<u32>> {
    let list = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children"))?;
    Ok(list.split_whitespace().flat_map(str::parse).collect())
}

/// By thread id: its name and its CPU time.
type ThreadTimes = HashMap<String, (String, Duration)>;

/// Those of the living threads. The scheduler counts nanoseconds, where `stat` has ticks.
fn thread_times(pid: u32) -> Result<ThreadTimes> {
    let mut times = ThreadTimes::new();
    for thread in fs::read_dir(format!("/proc/{pid}/task"))?.flatten() {
        let read = |name: &str| fs::read_to_string(thread.path().join(name));
        let (Ok(name), Ok(figures)) = (read("comm"), read("schedstat")) else { continue };
        let nanoseconds: u64 = figures.split(' ').next().context("no CPU time")?.parse()?;
        let time = (name, Duration::from_nanos(nanoseconds));
        times.insert(thread.file_name().to_string_lossy().into_owned(), time);
    }
    ensure!(!times.is_empty(), "no thread of process {pid} tells its CPU time");
    Ok(times)
}

/// The CPU time of each living thread.
pub fn cpu_time_by_thread(pid: u32) -> Result<Vec<Duration>> {
    Ok(thread_times(pid)?.into_values().map(|(_, time)| time).collect())
}

/// A process's CPU time from some moment on, finely enough for a short turn.
pub struct CpuMeter {
    pid: u32,
    threads: ThreadTimes,
    whole: Duration,
}

impl CpuMeter {
    pub fn start(pid: u32) -> Result<Self> {
        Ok(Self { pid, threads: thread_times(pid)?, whole: cpu_time(pid)? })
    }

    /// Each living thread's name, and its time since the start.
    pub fn by_thread(&self) -> Result<Vec<(String, Duration)>> {
        let since = |(id, (name, time)): (String, (String, Duration))| {
            (name, time.saturating_sub(self.threads.get(&id).map_or(Duration::ZERO, |it| it.1)))
        };
        Ok(thread_times(self.pid)?.into_iter().map(since).collect())
    }

    /// Only the process's ticks hold the time of threads that have ended. They count where they
    /// exceed the living threads' time by more than their own rounding.
    pub fn elapsed(&self) -> Result<Duration> {
        let whole: Duration = cpu_time(self.pid)?.saturating_sub(self.whole);
        let living: Duration = self.by_thread()?.into_iter().map(|(_, time)| time).sum();
        Ok(if whole > living + 2 * TICK { whole } else { living })
    }
}

/// The percentage of a core by which each of the CPU `times` grows while `work` runs.
pub async fn cpu_shares<const N: usize>(
    times: impl Fn() -> Result<[Duration; N]>,
    work: impl Future<Output = Result<()>>,
) -> Result<[f64; N]> {
    let (before, start): ([Duration; N], Instant) = (times()?, Instant::now());
    work.await?;
    let (after, took): ([Duration; N], Duration) = (times()?, start.elapsed());
    Ok(std::array::from_fn(|n| after[n].saturating_sub(before[n]).div_duration_f64(took) * 100.0))
}

fn ticks(file: &str, times: usize) -> Result<Duration> {
    let stat = fs::read_to_string(file).with_context(|| format!("cannot read {file}"))?;
    // The name, in brackets, may hold spaces. Its own two times are fields 12 and 13 after it,
    // and those of its ended children follow.
    let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    let ticks: Result<u32, _> = fields.skip(11).take(times).map(str::parse::<u32>).sum();
    Ok(TICK * ticks?)
}

pub fn resident_mb(pid: u32) -> Result<f64> {
    megabytes(&format!("/proc/{pid}/status"), "VmRSS")
}

/// The most that has been resident at any moment.
pub fn peak_resident_mb(pid: u32) -> Result<f64> {
    megabytes(&format!("/proc/{pid}/status"), "VmHWM")
}

/// Starts the peak afresh from what is resident now.
pub fn forget_peak(pid: u32) -> Result<()> {
    fs::write(format!("/proc/{pid}/clear_refs"), "5").context("cannot reset the peak memory")
}

/// The memory of a process and its children, with what they share counted once.
pub fn family_mb(pid: u32) -> Result<f64> {
    let share = |pid: u32| megabytes(&format!("/proc/{pid}/smaps_rollup"), "Pss");
    Ok(share(pid)? + children(pid)?.into_iter().flat_map(share).sum::<f64>())
}

/// A line on the hardware, without which no figure means much.
pub fn machine() -> Result<String> {
    let processor = field("/proc/cpuinfo", "model name");
    Ok(format!(
        "{} cores of {}, {:.0} GB, Linux {}; load average {}",
        std::thread::available_parallelism()?,
        processor.unwrap_or_else(|_| std::env::consts::ARCH.to_owned()),
        megabytes("/proc/meminfo", "MemTotal")? / 1024.0,
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
        fs::read_to_string("/proc/loadavg")?.split(' ').next().unwrap_or_default(),
    ))
}

fn megabytes(file: &str, name: &str) -> Result<f64> {
    Ok(field(file, name)?.trim_end_matches(" kB").parse::<f64>()? / 1024.0)
}

fn field(file: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(file).with_context(|| format!("cannot read {file}"))?;
    (text.lines().filter_map(|line| line.split_once(':')))
        .find(|(label, _)| label.trim() == name)
        .map(|(_, value)| value.trim().to_owned())
        .with_context(|| format!("{file} has no {name}"))
}
