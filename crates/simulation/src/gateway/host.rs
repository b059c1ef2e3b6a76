//! What outlives a gateway's process: its settings and its snapshot file.

use std::rc::Rc;

use memdeck_gateway_core::messages::{EngineSettings, GatewayShared};

use super::{
    calls,
    follow::{SnapshotDisk, follow},
    process::{GatewayProcess, ThreadInbox},
    thread::run_thread,
};
use crate::control::ControlPort;

pub struct GatewayHost {
    number: usize,
    settings: EngineSettings,
    disk: Rc<SnapshotDisk>,
}

impl GatewayHost {
    pub fn new(number: usize, settings: EngineSettings) -> Self {
        Self { number, settings, disk: Rc::default() }
    }

    /// Starts a gateway, which runs until its machine is killed.
    pub fn start(&self, control: &Rc<ControlPort>) {
        let (draining, routes, flushes, changes) = Default::default();
        let gateway: Rc<GatewayProcess> = Rc::new(GatewayProcess {
            number: self.number,
            clock: Rc::clone(&control.clock),
            control: Rc::clone(control),
            shared: GatewayShared::new(self.settings.clone(), control.clock.now()),
            threads: (0..self.settings.threads).map(|_| ThreadInbox::default()).collect(),
            draining,
            routes,
            flushes,
            changes,
        });
        let (clock, machine) = (&control.clock, gateway.machine());
        for number in 0..self.settings.threads {
            clock.spawn(machine, run_thread(Rc::clone(&gateway), number));
        }
        clock.spawn(machine, calls::fence_writes(Rc::clone(&gateway)));
        clock.spawn(machine, calls::fence_nodes(Rc::clone(&gateway)));
        clock.spawn(machine, calls::flush(Rc::clone(&gateway)));
        clock.spawn(machine, follow(gateway, Rc::clone(&self.disk)));
    }
}
