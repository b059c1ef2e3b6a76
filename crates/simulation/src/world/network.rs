//! Byte streams between machines. They delay and split what is sent, and never reorder or lose a
//! part of it. A path can hold everything back, to deliver it late, and can break its connections.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet, VecDeque},
    future::poll_fn,
    io,
    rc::{Rc, Weak},
    task::{Context, Poll},
    time::Duration,
};

use super::{
    scheduler::{Machine, Scheduler},
    signal::ChangeSignal,
};

/// How often a write arrives in two parts.
const SPLIT_CHANCE: f64 = 0.05;
/// How often a packet is late by much more than a round trip, so that others overtake it.
const LAG_CHANCE: f64 = 0.03;

/// From one machine to another.
type NetworkPath = (Machine, Machine);
type AcceptHandler = Rc<dyn Fn(ByteStream)>;

struct SimulatedPacket {
    sent: Duration,
    arrival: Duration,
    /// None is the end of the stream.
    bytes: Option<Vec<u8>>,
}

/// One direction of a connection.
struct StreamHalf {
    path: NetworkPath,
    packets: RefCell<VecDeque<SimulatedPacket>>,
    /// When the packet that was read last had been sent.
    last_sent: Cell<Duration>,
    is_closed: Cell<bool>,
    /// The arrival for which its reader has a timer.
    awaited: Cell<Duration>,
    arrivals: ChangeSignal,
}

pub struct Network {
    clock: Rc<Scheduler>,
    listeners: RefCell<BTreeMap<Machine, AcceptHandler>>,
    halves: RefCell<Vec<Weak<StreamHalf>>>,
    /// A path is there once for each fault that holds it.
    held: RefCell<Vec<NetworkPath>>,
    slow: RefCell<BTreeSet<NetworkPath>>,
    releases: ChangeSignal,
}

impl Network {
    pub fn new(clock: &Rc<Scheduler>) -> Self {
        let (listeners, halves, held, slow, releases) = Default::default();
        Self { clock: Rc::clone(clock), listeners, halves, held, slow, releases }
    }

    pub fn listen(&self, machine: Machine, accept: impl Fn(ByteStream) + 'static) {
        self.listeners.borrow_mut().insert(machine, Rc::new(accept));
    }

    pub fn stop_listening(&self, machine: Machine) {
        self.listeners.borrow_mut().remove(&machine);
    }

    pub fn shut_down(&self) {
        drop(self.listeners.take());
    }

    /// Nothing arrives by `path` until it is released, and then everything does.
    pub fn hold(&self, path: NetworkPath) {
        self.held.borrow_mut().push(path);
    }

    pub fn release(&self, path: NetworkPath) {
        let mut held = self.held.borrow_mut();
        if let Some(index) = held.iter().position(|other| *other == path) {
            held.remove(index);
        }
        self.releases.notify();
    }

    /// A slow path takes tens of milliseconds, which is within every time-out.
    pub fn set_slow(&self, path: NetworkPath, is_slow: bool) {
        let mut slow = self.slow.borrow_mut();
        _ = if is_slow { slow.insert(path) } else { slow.remove(&path) };
    }

    /// Breaks the connections between two machines, as a proxy can: `caller` loses the replies on
    /// their way, and what it had sent still arrives.
    pub fn reset(&self, caller: Machine, callee: Machine) {
        for half in self.halves.borrow().iter().filter_map(Weak::upgrade) {
            if half.path == (callee, caller) {
                let now: Duration = self.clock.elapsed();
                let end = SimulatedPacket { sent: now, arrival: now, bytes: None };
                *half.packets.borrow_mut() = [end].into();
                half.is_closed.set(true);
                half.arrivals.notify();
            } else if half.path == (caller, callee) {
                self.send(&half, None);
            }
        }
    }

    fn delay(&self, path: NetworkPath) -> Duration {
        match () {
            () if self.slow.borrow().contains(&path) => self.clock.millis(5..80),
            () if self.clock.chance(LAG_CHANCE) => self.clock.millis(1..15),
            () => self.clock.micros(50..400),
        }
    }

    fn is_held(&self, path: NetworkPath) -> bool {
        self.held.borrow().contains(&path)
    }

    /// Takes as long as one message takes by `path`.
    pub async fn cross(&self, path: NetworkPath) {
        self.clock.sleep(self.delay(path)).await;
        self.releases.until(|| (!self.is_held(path)).then_some(())).await;
    }

    /// None if nothing listens at `to`. As a kernel does, a paused machine still accepts.
    pub async fn connect(self: &Rc<Self>, from: Machine, to: Machine) -> Option<ByteStream> {
        self.cross((from, to)).await;
        self.cross((to, from)).await;
        let accept: AcceptHandler = self.listeners.borrow().get(&to).cloned()?;
        let [out, back] = [(from, to), (to, from)].map(|path| {
            let (packets, last_sent, is_closed, awaited, arrivals) = Default::default();
            Rc::new(StreamHalf { path, packets, last_sent, is_closed, awaited, arrivals })
        });
        self.halves.borrow_mut().retain(|half| half.strong_count() > 0);
        self.halves.borrow_mut().extend([&out, &back].map(Rc::downgrade));
        let end = |sent: &Rc<StreamHalf>, received: &Rc<StreamHalf>| ByteStream {
            network: Rc::clone(self),
            sent: Rc::clone(sent),
            received: Rc::clone(received),
        };
        accept(end(&back, &out));
        Some(end(&out, &back))
    }

    fn send(&self, half: &StreamHalf, packet: Option<Vec<u8>>) {
        if !half.is_closed.get() {
            half.is_closed.set(packet.is_none());
            let sent: Duration = self.clock.elapsed();
            let arrival: Duration = sent + self.delay(half.path);
            half.packets.borrow_mut().push_back(SimulatedPacket { sent, arrival, bytes: packet });
            half.arrivals.notify();
        }
    }
}

/// One end of a connection. Dropping it closes the connection, and what it had sent still arrives.
pub struct ByteStream {
    network: Rc<Network>,
    sent: Rc<StreamHalf>,
    received: Rc<StreamHalf>,
}

impl ByteStream {
    pub fn write(&self, bytes: &[u8]) {
        let clock: &Scheduler = &self.network.clock;
        let is_split: bool = !bytes.is_empty() && clock.chance(SPLIT_CHANCE);
        let (head, tail) = bytes.split_at(if is_split { clock.below(bytes.len()) } else { 0 });
        for part in [head, tail].into_iter().filter(|part| !part.is_empty()) {
            self.network.send(&self.sent, Some(part.to_vec()));
        }
    }

    /// The next packet, or None at the end of the stream.
    pub fn poll_read(&self, context: &Context<'_>) -> Poll<Option<Vec<u8>>> {
        let (network, half) = (&self.network, &self.received);
        let mut packets = half.packets.borrow_mut();
        match packets.front() {
            None => {}
            Some(SimulatedPacket { arrival, .. }) if *arrival > network.clock.elapsed() => {
                let is_new: bool = half.awaited.replace(*arrival) != *arrival;
                if is_new {
                    network.clock.wake_at(*arrival, context);
                }
            }
            // A reset comes from within the path, so the caller hears of it while the path is held.
            Some(SimulatedPacket { bytes: None, .. })
                if !network.is_held(half.path) || self.sent.is_closed.get() =>
            {
                return Poll::Ready(None);
            }
            Some(_) if network.is_held(half.path) => network.releases.register(context),
            Some(SimulatedPacket { sent, .. }) => {
                half.last_sent.set(*sent);
                let packet: Option<Vec<u8>> = packets.pop_front().and_then(|packet| packet.bytes);
                network.clock.trace((half.path, &packet));
                return Poll::Ready(packet);
            }
        }
        half.arrivals.register(context);
        Poll::Pending
    }

    /// Appends the next packet to `input`. None at the end of the stream.
    pub async fn read(&self, input: &mut Vec<u8>) -> Option<()> {
        poll_fn(|context| self.poll_read(context)).await.map(|packet| input.extend(packet))
    }

    /// Reads until `parse` has enough, and takes that off `input`.
    pub async fn parse<T>(
        &self,
        input: &mut Vec<u8>,
        parse: impl Fn(&mut &[u8]) -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            let mut rest: &[u8] = input;
            match parse(&mut rest) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    self.read(input).await.ok_or(error)?;
                }
                parsed => {
                    input.drain(..input.len() - rest.len());
                    return parsed;
                }
            }
        }
    }

    /// Who sent the packet that was read last, and when.
    pub fn last_sender(&self) -> (Machine, Duration) {
        (self.received.path.0, self.received.last_sent.get())
    }

    /// Whether the other end has closed the connection, or lost it.
    pub fn is_abandoned(&self) -> bool {
        self.received.is_closed.get()
    }
}

impl Drop for ByteStream {
    fn drop(&mut self) {
        self.network.send(&self.sent, None);
    }
}
