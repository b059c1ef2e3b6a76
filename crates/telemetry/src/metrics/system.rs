//! The metrics of Memdeck itself: its workers, its consoles and their disks.

use memdeck_model::{
    consoles::ControlServer,
    system::{WorkerState, WorkerStatus},
};

use super::text::{Exposition, Labels};

pub(crate) fn write(out: &mut Exposition, consoles: Vec<ControlServer>) {
    let label = |(worker, _): (WorkerStatus, _)| (Labels::of(&[("worker", &worker.name)]), worker);
    let workers: Vec<(Labels, WorkerStatus)> =
        memdeck_supervisor::workers().into_iter().map(label).collect();
    out.gauge("memdeck_worker_state", "1 for the state that the worker is in, else 0.");
    for state in WorkerState::ALL {
        out.lines(&workers, &[("state", state.as_str())], |it| Some(u8::from(it.state == *state)));
    }
    out.gauge("memdeck_worker_last_run_timestamp_seconds", "When a run last ended well.");
    out.lines(&workers, &[], |it| Some(it.last_run_at?.timestamp()));
    out.gauge("memdeck_worker_last_error_timestamp_seconds", "When a run last failed.");
    out.lines(&workers, &[], |it| Some(it.last_error_at?.timestamp()));
    out.counter("memdeck_worker_errors_total", "Runs that failed.");
    out.lines(&workers, &[], |it| Some(it.errors));
    out.counter("memdeck_worker_restarts_total", "Runs that panicked or stalled.");
    out.lines(&workers, &[], |it| Some(it.restarts));

    let label =
        |it: ControlServer| (Labels::of(&[("console", &it.address), ("host", &it.host)]), it);
    let consoles: Vec<(Labels, ControlServer)> = consoles.into_iter().map(label).collect();
    out.gauge("memdeck_console_up", "Whether the console has called on Postgres in the last 4 s.");
    out.lines(&consoles, &[], |it| Some(u8::from(it.present)));
    out.gauge("memdeck_console_disk_free_bytes", "Free on the disk of its data folder.");
    out.lines(&consoles, &[], |it| Some(it.disk?.free_bytes));
    out.gauge("memdeck_console_disk_size_bytes", "The size of that disk.");
    out.lines(&consoles, &[], |it| Some(it.disk?.total_bytes));
}
