//! The model as a process on the simulated network.

use std::{cell::RefCell, rc::Rc};

use memdeck_model::names::NodeId;

use super::commands::MemcachedModel;
use crate::world::{ByteStream, Machine, Network, Scheduler};

/// How often a connection's thread is put aside between two commands, so that others come between.
const PREEMPTION_CHANCE: f64 = 0.05;

pub struct SimulatedNode {
    clock: Rc<Scheduler>,
    model: RefCell<MemcachedModel>,
}

impl SimulatedNode {
    /// Starts an empty node, which runs until its machine is killed.
    pub fn start(id: NodeId, clock: &Rc<Scheduler>, network: &Network) -> Rc<Self> {
        let pid: u64 = clock.elapsed().as_micros() as u64;
        let model = RefCell::new(MemcachedModel::new(pid, clock.unix_time()));
        let node: Rc<Self> = Rc::new(Self { clock: Rc::clone(clock), model });
        let (machine, listener) = (Machine::Node(id), Rc::clone(&node));
        network.listen(machine, move |stream| {
            listener.clock.spawn(machine, Rc::clone(&listener).serve(stream));
        });
        node
    }

    pub fn evict(&self) {
        self.model.borrow_mut().items.evict(|count| self.clock.below(count));
    }

    async fn serve(self: Rc<Self>, stream: ByteStream) {
        let (mut input, mut out): (Vec<u8>, Vec<u8>) = Default::default();
        let execute = |input: &[u8], out: &mut Vec<u8>| {
            self.model.borrow_mut().execute(input, self.clock.unix_time(), out)
        };
        while stream.read(&mut input).await.is_some() {
            while let Some(length) = execute(&input, &mut out) {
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
