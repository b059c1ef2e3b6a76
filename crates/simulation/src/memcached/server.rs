//! The model as a process on the simulated network.

use std::{cell::RefCell, rc::Rc, time::Duration};

use memdeck_gateway_core::messages::MAX_HOLD;
use memdeck_model::names::NodeId;

use super::commands::MemcachedModel;
use crate::{
    exemptions::{AbandonedWrite, AbandonedWrites},
    world::{ByteStream, Machine, Network, Scheduler},
};

/// How often a connection's thread is put aside between two commands, so that others come between.
const PREEMPTION_CHANCE: f64 = 0.05;

pub struct SimulatedNode {
    clock: Rc<Scheduler>,
    model: RefCell<MemcachedModel>,
    abandoned: Rc<AbandonedWrites>,
}

impl SimulatedNode {
    /// Starts an empty node, which runs until its machine is killed.
    pub fn start(
        id: NodeId,
        clock: &Rc<Scheduler>,
        network: &Network,
        abandoned: Rc<AbandonedWrites>,
    ) -> Rc<Self> {
        let pid: u64 = clock.elapsed().as_micros() as u64;
        let model = RefCell::new(MemcachedModel::new(pid, clock.unix_time()));
        let node: Rc<Self> = Rc::new(Self { clock: Rc::clone(clock), model, abandoned });
        let (machine, listener) = (Machine::Node(id), Rc::clone(&node));
        network.listen(machine, move |stream| {
            listener.clock.spawn(machine, Rc::clone(&listener).serve(stream));
        });
        node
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
