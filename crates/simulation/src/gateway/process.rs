//! What the tasks of one run of a gateway share.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    rc::Rc,
    sync::Arc,
};

use memdeck_gateway_core::{
    engine::FlushQueue,
    messages::{EngineCommand, GatewayShared, ReplyTo},
    routing::Routes,
};

use crate::{
    control::ControlPort,
    world::{ByteStream, ChangeSignal, Machine, Scheduler},
};

pub enum ThreadMessage {
    Accept(ByteStream),
    /// This client has more to do.
    Wake(usize),
    Command(EngineCommand),
}

#[derive(Default)]
pub struct ThreadInbox {
    pub messages: RefCell<VecDeque<ThreadMessage>>,
    pub arrivals: ChangeSignal,
}

impl ThreadInbox {
    pub fn send(&self, message: ThreadMessage) {
        self.messages.borrow_mut().push_back(message);
        self.arrivals.notify();
    }
}

pub struct GatewayProcess {
    pub number: usize,
    pub clock: Rc<Scheduler>,
    pub control: Rc<ControlPort>,
    pub shared: Arc<GatewayShared>,
    pub threads: Vec<ThreadInbox>,
    /// How many engines have yet to drain after a swap.
    pub draining: Cell<usize>,
    /// Those that are acknowledged.
    pub routes: RefCell<Arc<Routes>>,
    /// Each waiter is a thread, and a client of it.
    pub flushes: RefCell<FlushQueue<(usize, ReplyTo)>>,
    /// Of `draining`, `routes`, `flushes` or the fences that are due.
    pub changes: ChangeSignal,
}

impl GatewayProcess {
    pub fn machine(&self) -> Machine {
        Machine::Gateway(self.number)
    }
}
