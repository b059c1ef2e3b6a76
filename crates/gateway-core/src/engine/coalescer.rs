//! Lets concurrent gets of one key share a trip to its node, in the buckets that ask for that.
//!
//! A get only joins a trip that is still *waiting*: one that is in no link's queue yet. So the node
//! reads the item after the get arrived, and no write that was acknowledged before, through any
//! gateway, can be missed. A trip waits for the end of the turn, and for the key's trip before it.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    ops::Range,
};

use memdeck_model::names::NodeId;
use memdeck_protocol::{
    coalescing::{GetForm, OwnedHit},
    keys::KeyPrefix,
    reply::ReplyContext,
    request::{KeyAction, Style, Verb},
};
use slab::Slab;

use super::{
    in_flight::{Continuation, KeyRequest, NodeRequest, Origin},
    router::{NodeTarget, Router},
};

/// A trip with so many gets goes at once. This bounds the work that one reply can cause.
const MAX_TRIP_GETS: usize = 256;
/// With so many gets in its trips, an engine sends further ones singly, where links bound them.
const MAX_GETS: usize = 16_384;

/// What the gets of a trip have in common, with a hash for their key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct TripKey {
    hash: u64,
    link: usize,
    namespace: u64,
    form: GetForm,
}

#[derive(Default)]
struct KeyTrips {
    waiting: Option<usize>,
    in_flight: usize,
}

/// One client's get in a trip.
pub struct CoalescedGet {
    pub origin: Origin,
    style: Style,
    /// Where its meta flags are in [`SharedTrip::notes`].
    flags: Range<usize>,
}

/// One command to a node, and the gets that it is for.
pub struct SharedTrip {
    id: TripKey,
    target: NodeTarget,
    pub node: NodeId,
    pub place: KeyPrefix,
    verb: Verb,
    /// Whether any of its classic or binary gets needs the CAS value.
    wants_cas: bool,
    /// The clients' key, and then each get's meta flags.
    notes: Vec<u8>,
    key_length: usize,
    /// Never empty. The command is the first one's.
    pub gets: Vec<CoalescedGet>,
    /// How many of them have had the answer.
    pub answered: usize,
}

impl SharedTrip {
    pub fn key(&self) -> &[u8] {
        &self.notes[..self.key_length]
    }

    pub fn asked(&self, get: &CoalescedGet) -> ReplyContext<'_> {
        let (key, meta_flags) = (self.key(), &self.notes[get.flags.clone()]);
        ReplyContext { verb: self.verb, style: get.style, key, meta_flags, epoch: self.place.epoch }
    }
}

#[derive(Default)]
pub struct Coalescer {
    trips: Slab<SharedTrip>,
    keys: BTreeMap<TripKey, KeyTrips>,
    /// The waiting trip that a client has gets in, by the client and the hash of their key.
    joined: BTreeMap<(usize, u64), usize>,
    /// The gets in `trips`.
    gets: usize,
    /// The keys whose waiting trip may go at the end of this turn.
    due: Vec<TripKey>,
    /// Trips whose node failed while they waited.
    pub stranded: Vec<usize>,
    /// Answered trips whose value has yet to be copied for some of their gets, in this turn.
    pub backlog: VecDeque<(SharedTrip, OwnedHit)>,
    /// The bytes that were copied for followers since the memory budget was last enforced.
    pub copied: usize,
}

impl Coalescer {
    /// Takes `job` if it is a get that can share a trip. If not, the caller must queue it, and it
    /// will then overtake none of its client's gets. `hash` is that of its key.
    #[inline(never)]
    pub fn take(
        &mut self,
        router: &mut Router,
        target: NodeTarget,
        job: &NodeRequest<'_>,
        hash: u64,
    ) -> bool {
        let NodeRequest { origin, request: KeyRequest { key, action, style }, place, .. } = *job;
        let (client, now) = (origin.client, origin.asked_at);
        let Some(form) = action.get_form().filter(|_| self.gets < MAX_GETS) else {
            let own = (client, 0)..=(client, u64::MAX);
            while let Some((_, &trip)) = self.joined.range(own.clone()).next() {
                self.send(trip, router, now);
            }
            return false;
        };
        let id = TripKey { hash, link: target.link, namespace: place.namespace, form };
        // A client's gets of one key run in their order, also if they differ in form.
        if let Some(&earlier) = self.joined.get(&(client, hash))
            && self.trips[earlier].id != id
        {
            self.send(earlier, router, now);
        }
        let waiting: Option<usize> = self.keys.get(&id).and_then(|trips| trips.waiting);
        let index: usize = match waiting {
            Some(it) if self.trips[it].key() == key && self.trips[it].place == place => it,
            collision => {
                collision.into_iter().for_each(|other| self.send(other, router, now));
                self.begin(SharedTrip {
                    id,
                    target,
                    node: router.replica(target).node,
                    place,
                    verb: action.verb(),
                    wants_cas: false,
                    notes: key.to_vec(),
                    key_length: key.len(),
                    gets: Vec::new(),
                    answered: 0,
                })
            }
        };
        let trip: &mut SharedTrip = &mut self.trips[index];
        let start: usize = trip.notes.len();
        trip.notes.extend_from_slice(action.meta_flags());
        trip.gets.push(CoalescedGet { origin, style, flags: start..trip.notes.len() });
        trip.wants_cas |= matches!(action, KeyAction::Get { cas: true });
        self.joined.insert((client, hash), index);
        self.gets += 1;
        if trip.gets.len() >= MAX_TRIP_GETS {
            self.send(index, router, now);
        }
        true
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        !(self.due.is_empty() && self.stranded.is_empty())
    }

    /// Call when all clients have been read. `now` is the engine's clock in microseconds.
    pub fn send_due(&mut self, router: &mut Router, now: u32) {
        let mut due: Vec<TripKey> = mem::take(&mut self.due);
        for id in due.drain(..) {
            if let Some(&KeyTrips { waiting: Some(trip), in_flight: 0 }) = self.keys.get(&id) {
                self.send(trip, router, now);
            }
        }
        self.due = due;
    }

    /// Call before a swap. It then waits for these gets as for any in flight, and no trip has gets
    /// of two snapshots.
    pub fn send_all(&mut self, router: &mut Router, now: u32) {
        while let Some((_, &trip)) = self.joined.first_key_value() {
            self.send(trip, router, now);
        }
    }

    /// Gives up a trip that has been answered or has failed, and lets its key's next one go.
    pub fn finish(&mut self, index: usize) -> Option<SharedTrip> {
        let trip: SharedTrip = self.trips.try_remove(index)?;
        self.gets -= trip.gets.len();
        let trips: &mut KeyTrips = self.keys.get_mut(&trip.id)?;
        trips.in_flight -= 1;
        match *trips {
            KeyTrips { in_flight: 0, waiting: Some(_) } => self.due.push(trip.id),
            KeyTrips { in_flight: 0, waiting: None } => _ = self.keys.remove(&trip.id),
            _ => {}
        }
        Some(trip)
    }

    fn begin(&mut self, trip: SharedTrip) -> usize {
        let trips: &mut KeyTrips = self.keys.entry(trip.id).or_default();
        if trips.in_flight == 0 {
            self.due.push(trip.id);
        }
        *trips.waiting.insert(self.trips.insert(trip))
    }

    /// Closes a waiting trip to further gets, and queues its command.
    fn send(&mut self, index: usize, router: &mut Router, now: u32) {
        let trip: &SharedTrip = &self.trips[index];
        let trips: &mut KeyTrips = self.keys.entry(trip.id).or_default();
        (trips.waiting, trips.in_flight) = (None, trips.in_flight + 1);
        for get in &trip.gets {
            self.joined.remove(&(get.origin.client, trip.id.hash));
        }
        if !router.can_use(trip.target) {
            router.links[trip.target.link].node.metrics.count_error(false);
            return self.stranded.push(index);
        }
        let first: &CoalescedGet = &trip.gets[0];
        let action: &KeyAction<'_> = &match trip.verb {
            Verb::Get => KeyAction::Get { cas: trip.wants_cas },
            _ => trip.asked(first).read_again(0),
        };
        let continuation = Continuation::Coalesced(index);
        let origin = Origin { continuation, sent_at: now, ..first.origin };
        let request = KeyRequest { key: trip.key(), action, style: first.style };
        router.queue(trip.target, &NodeRequest { origin, request, place: trip.place });
    }
}
