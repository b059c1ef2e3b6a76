//! Puts faults of the past back into the shipped code. The simulation must find each.

use memdeck_protocol::past_faults::PastFault;
use memdeck_simulation::Scenario;

use crate::seeds::{USUAL_SEEDS, chosen_seeds, run_all};

/// One of the usual seeds, which pass without the fault, must end in one of the `anomalies` with it.
/// `SIMULATION_SEEDS` has it list all that do, where it would stop at the first.
fn assert_found(fault: PastFault, anomalies: &[&str]) {
    let mut finders: Vec<u64> = Vec::new();
    let rounds = USUAL_SEEDS.step_by(4).map(|first| first..first + 4);
    for seeds in chosen_seeds().map_or_else(|| rounds.collect(), |seeds| vec![seeds]) {
        run_all(
            Scenario::Nodes,
            seeds,
            || fault.put_back(),
            |seed, report| {
                let is_symptom =
                    |failure: &String| anomalies.iter().any(|it| failure.starts_with(it));
                finders.extend(report.failures.iter().any(is_symptom).then_some(seed));
            },
        );
        if !finders.is_empty() {
            finders.sort_unstable();
            return println!("{} seeds find {fault:?}: {finders:?}", finders.len());
        }
    }
    panic!("no seed finds {fault:?}");
}

#[test]
fn the_simpler_sync_order_is_found() {
    assert_found(PastFault::SimplerSyncOrder, &["StaleRead"]);
}

#[test]
fn a_write_to_a_new_primary_before_the_release_is_found() {
    assert_found(PastFault::UnreleasedSwitch, &["LostIncrement", "LockWonTwice", "CasWonTwice"]);
}

#[test]
fn a_restart_that_releases_the_saved_snapshot_is_found() {
    assert_found(PastFault::ReleaseAtRestart, &["LostIncrement", "LockWonTwice", "CasWonTwice"]);
}
