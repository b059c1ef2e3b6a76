//! One engine's turns: gives it the time and what has arrived, and does what it asks.

use std::{
    collections::BTreeMap,
    future::poll_fn,
    net::Ipv4Addr,
    rc::Rc,
    task::{Context, Poll},
};

use futures::{FutureExt, future::LocalBoxFuture};
use memdeck_gateway_core::{
    engine::Engine,
    messages::{EngineOutput, Ingress, NewClient},
    routing::Incarnation,
};
use rand::RngExt;

use super::{
    dial::dial,
    process::{GatewayProcess, ThreadMessage},
};
use crate::world::ByteStream;

enum SimulatedLink {
    Dialling(LocalBoxFuture<'static, Option<(ByteStream, Option<Incarnation>)>>),
    Open(ByteStream),
}

struct EngineThread {
    gateway: Rc<GatewayProcess>,
    number: usize,
    engine: Engine,
    /// By the engine's numbers.
    clients: BTreeMap<usize, ByteStream>,
    links: BTreeMap<usize, SimulatedLink>,
}

pub async fn run_thread(gateway: Rc<GatewayProcess>, number: usize) {
    let (clock, shared) = (Rc::clone(&gateway.clock), gateway.shared.clone());
    let seed: u64 = clock.dice().random();
    let engine = Engine::new(shared, number, seed, clock.now(), clock.wall());
    let (clients, links) = Default::default();
    let mut thread = EngineThread { gateway, number, engine, clients, links };
    loop {
        let tick = thread.engine.next_tick().saturating_duration_since(clock.now());
        let turns = poll_fn(|context| {
            thread.turn(context);
            Poll::<()>::Pending
        });
        clock.within(tick, turns).await;
    }
}

impl EngineThread {
    fn turn(&mut self, context: &mut Context<'_>) {
        let gateway: Rc<GatewayProcess> = Rc::clone(&self.gateway);
        let (now, inbox) = (gateway.clock.now(), &gateway.threads[self.number]);
        self.engine.set_time(now, gateway.clock.wall());
        inbox.arrivals.register(context);
        for message in inbox.messages.take() {
            match message {
                ThreadMessage::Command(command) => self.engine.apply(command),
                ThreadMessage::Wake(client) => self.engine.wake_client(client),
                ThreadMessage::Accept(stream) => {
                    let client: usize = self.engine.accept(NewClient {
                        ingress: Ingress::SharedPort,
                        peer: Ipv4Addr::LOCALHOST.into(),
                        login_by: now + gateway.shared.settings.limits.login_timeout,
                        permit: gateway.shared.admit().expect("clients are few"),
                    });
                    self.clients.insert(client, stream);
                }
            }
        }
        self.read_nodes(context);
        self.read_clients(context);
        if now >= self.engine.next_tick() {
            self.engine.tick();
        }
        while let Some(output) = self.engine.poll() {
            self.perform(output, context);
        }
    }

    fn read_nodes(&mut self, context: &mut Context<'_>) {
        let engine: &mut Engine = &mut self.engine;
        self.links.retain(|&number, link| {
            if let SimulatedLink::Dialling(dial) = link
                && let Poll::Ready(dialled) = dial.poll_unpin(context)
            {
                let Some((stream, incarnation)) = dialled else {
                    engine.dial_failed(number, "It did not answer.");
                    return false;
                };
                engine.node_connected(number, incarnation);
                *link = SimulatedLink::Open(stream);
            }
            while let SimulatedLink::Open(stream) = link
                && let Poll::Ready(packet) = stream.poll_read(context)
            {
                let Some((packet, input)) = packet.zip(engine.node_buffer(number)) else {
                    engine.node_closed(number, "It closed the connection.");
                    return false;
                };
                input.extend(packet);
                engine.node_received(number, |_, _| 0);
            }
            true
        });
    }

    fn read_clients(&mut self, context: &Context<'_>) {
        self.clients.retain(|&client, stream| {
            while let Poll::Ready(packet) = stream.poll_read(context) {
                self.engine.wake_client(client);
                let Some(packet) = packet else {
                    self.engine.client_closed(client);
                    return false;
                };
                self.engine.client_received(client, &packet);
            }
            true
        });
    }

    fn perform(&mut self, output: EngineOutput, context: &Context<'_>) {
        let Self { gateway, engine, clients, links, .. } = self;
        match output {
            EngineOutput::WriteClient(client) => {
                let bytes: &[u8] = engine.client_output(client);
                clients.get(&client).inspect(|stream| stream.write(bytes));
                engine.client_written(client, bytes.len(), true);
            }
            EngineOutput::WakeClient(client) => {
                gateway.threads[self.number].send(ThreadMessage::Wake(client));
            }
            EngineOutput::ShutDownClient(client) => engine.client_closed(client),
            EngineOutput::CloseClient(client) => drop(clients.remove(&client)),
            EngineOutput::Dial(link, node) => {
                let gateway: Rc<GatewayProcess> = Rc::clone(gateway);
                let limit = gateway.shared.settings.limits.node_timeout;
                let dial = async move { dial(&gateway, &node, limit).await };
                links.insert(link, SimulatedLink::Dialling(dial.boxed_local()));
                context.waker().wake_by_ref();
            }
            EngineOutput::WriteNode(link) => {
                if let Some(SimulatedLink::Open(stream)) = links.get(&link) {
                    let bytes: &[u8] = engine.node_output(link);
                    stream.write(bytes);
                    let length: usize = bytes.len();
                    engine.node_written(link, length, true);
                }
            }
            EngineOutput::HangUp(link) => drop(links.remove(&link)),
            EngineOutput::Drained => {
                gateway.draining.update(|engines| engines - 1);
                gateway.changes.notify();
            }
            EngineOutput::Flush(to, job) => {
                gateway.flushes.borrow_mut().add(job, (self.number, to));
                gateway.changes.notify();
            }
            EngineOutput::FenceWrites | EngineOutput::FenceNodes => gateway.changes.notify(),
            // It has been given all that has arrived.
            EngineOutput::ReadClient(_) => {}
            EngineOutput::PublishChanges
            | EngineOutput::Sweep(_)
            | EngineOutput::Dump(..)
            | EngineOutput::Changes(..) => {
                panic!("no bucket here has a change feed or a full quota")
            }
        }
    }
}
