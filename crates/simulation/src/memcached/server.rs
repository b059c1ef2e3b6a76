//! The model as a process on the simulated network.

use std::{
    cell::{Cell, RefCell},
    ops::Range,
    rc::Rc,
    time::Duration,
};

use memdeck_gateway_core::messages::MAX_HOLD;
use memdeck_model::{memcached_settings::MemcachedSettings, names::NodeId};

use super::commands::MemcachedModel;
use crate::{
    exemptions::{AbandonedWrite, AbandonedWrites},
    world::{ByteStream, ChangeSignal, Machine, Network, Scheduler},
};

/// How often a connection's thread is put aside between two commands, so that others come between.
const PREEMPTION_CHANCE: f64 = 0.05;
/// How long memcached waits for its background threads when it stops.
const STOP_MILLIS: Range<u64> = 20..1200;

#[derive(Clone, Copy, PartialEq)]
enum ModelState {
    Serving,
    /// Its connections are open, and it takes no more commands.
    Stopping,
    Exited,
    /// It has saved its memory file, in this second of Unix time.
    Saved(u64),
}

/// The memcached of one machine, through all its runs.
pub struct SimulatedNode {
    machine: Machine,
    clock: Rc<Scheduler>,
    network: Rc<Network>,
    model: RefCell<MemcachedModel>,
    state: Cell<ModelState>,
    abandoned: Rc<AbandonedWrites>,
    pub has_memory_file: bool,
    /// Those of its last run.
    pub settings: Cell<MemcachedSettings>,
    /// While a fault keeps its agent from starting it.
    pub is_kept_down: Cell<bool>,
    /// While a fault has it start empty.
    pub refuses_file: Cell<bool>,
    /// While a fault lets it start with no settings but its last.
    pub refuses_settings: Cell<bool>,
    /// Of its state, and of what its agent knows.
    pub changes: ChangeSignal,
}

impl SimulatedNode {
    /// It does not run yet.
    pub fn new(
        id: NodeId,
        (clock, network): (&Rc<Scheduler>, &Rc<Network>),
        abandoned: Rc<AbandonedWrites>,
        has_memory_file: bool,
    ) -> Self {
        let (settings, is_kept_down, refuses_file, refuses_settings, changes) = Default::default();
        Self {
            machine: Machine::Node(id),
            clock: Rc::clone(clock),
            network: Rc::clone(network),
            model: MemcachedModel::new(0, 0).into(),
            state: ModelState::Exited.into(),
            abandoned,
            has_memory_file,
            settings,
            is_kept_down,
            refuses_file,
            refuses_settings,
            changes,
        }
    }

    pub fn is_running(&self) -> bool {
        matches!(self.state.get(), ModelState::Serving | ModelState::Stopping)
    }

    /// Says whether it has taken over its memory file. As memcached does, it refuses that within the
    /// second in which it stopped, and with another memory limit.
    pub fn start(self: &Rc<Self>, settings: MemcachedSettings) -> bool {
        assert!(!self.is_running(), "{:?} is started twice", self.machine);
        let (pid, now) = (self.clock.elapsed().as_micros() as u64, self.clock.unix_time());
        let fits: bool = self.settings.replace(settings).memory_mb == settings.memory_mb;
        let before: ModelState = self.state.replace(ModelState::Serving);
        let is_warm: bool = matches!(before, ModelState::Saved(second) if second < now)
            && fits
            && !self.refuses_file.get();
        match is_warm {
            true => self.model.borrow_mut().resume(pid),
            false => _ = self.model.replace(MemcachedModel::new(pid, now)),
        }
        let listener: Rc<Self> = Rc::clone(self);
        self.network.listen(self.machine, move |stream| {
            listener.clock.spawn(listener.machine, Rc::clone(&listener).serve(stream));
        });
        self.changes.notify();
        is_warm
    }

    /// As SIGUSR1 does. False if it was not serving.
    pub fn stop_gracefully(self: &Rc<Self>) -> bool {
        if self.state.get() != ModelState::Serving {
            return false;
        }
        self.state.set(ModelState::Stopping);
        let node: Rc<Self> = Rc::clone(self);
        self.clock.spawn(self.machine, async move {
            node.clock.sleep(node.clock.millis(STOP_MILLIS)).await;
            node.kill();
            if node.has_memory_file {
                node.state.set(ModelState::Saved(node.clock.unix_time()));
            }
        });
        true
    }

    /// A memory file that is saved already stays.
    pub fn kill(&self) {
        if self.is_running() {
            self.state.set(ModelState::Exited);
        }
        self.network.stop_listening(self.machine);
        self.clock.kill(self.machine);
        self.changes.notify();
    }

    pub async fn await_exit(&self) {
        self.changes.until(|| (!self.is_running()).then_some(())).await;
    }

    pub fn evict(&self) {
        self.model.borrow_mut().items.evict(|count| self.clock.below(count));
    }

    /// Runs a command that no client waits for.
    pub fn plant(&self, command: &[u8]) {
        self.model.borrow_mut().execute(command, self.clock.unix_time(), &mut Vec::new());
    }

    pub fn has(&self, key: &[u8]) -> bool {
        self.model.borrow().items.get(key, self.clock.unix_time()).is_some()
    }

    /// A gateway may give up on a write once its connection is gone, or after a hold's length.
    fn note_if_abandoned(&self, command: &[u8], stream: &ByteStream) {
        let ((Machine::Gateway(gateway), sent), landed) =
            (stream.last_sender(), self.clock.elapsed())
        else {
            return;
        };
        let mut words = command.split(u8::is_ascii_whitespace);
        let Some((verb, key)) = words.next().zip(words.next()) else { return };
        if !matches!(verb, b"get" | b"gets" | b"mg" | b"me") {
            let patience: Duration = if stream.is_abandoned() { Duration::ZERO } else { MAX_HOLD };
            let given_up: Duration = sent + patience;
            if given_up < landed {
                let key: Vec<u8> = key.to_vec();
                self.abandoned.note(AbandonedWrite { gateway, key, sent, given_up, landed });
            }
        }
    }

    async fn serve(self: Rc<Self>, stream: ByteStream) {
        let (mut input, mut out): (Vec<u8>, Vec<u8>) = Default::default();
        let execute = |input: &[u8], out: &mut Vec<u8>| {
            (self.state.get() == ModelState::Serving).then_some(())?;
            self.model.borrow_mut().execute(input, self.clock.unix_time(), out)
        };
        while stream.read(&mut input).await.is_some() {
            while let Some(length) = execute(&input, &mut out) {
                self.note_if_abandoned(&input[..length], &stream);
                input.drain(..length);
                if self.clock.chance(PREEMPTION_CHANCE) {
                    self.clock.sleep(self.clock.micros(1..1000)).await;
                }
            }
            stream.write(&out);
            out.clear();
        }
    }
}
