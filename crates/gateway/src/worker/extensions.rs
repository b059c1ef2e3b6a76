//! Serves the two commands that memcached lacks: `changes` and `cached`.

use memdeck_model::cached::{Reads, is_name};
use memdeck_protocol::{refusal, request::Style};

use super::{Core, Order, client::Client, limits::denial_by_mode};

impl Client {
    /// Call only when all that the client has asked is answered, so that it has one at a time.
    pub fn await_changes(&mut self, cursor: &[u8], core: &mut Core) {
        let Some(bucket) = &self.session.bucket else { return };
        if let Some(denial) = denial_by_mode(bucket.mode, false) {
            return self.deny(denial, Style::LINE, core);
        } else if !bucket.notifications {
            return self.refuse(Style::LINE, &refusal::NO_NOTIFICATIONS, core);
        }
        let reply = core.shared.inbox.reply(bucket.id, cursor);
        let (orders, client, ticket) = (core.orders.clone(), self.index, self.replies.reserve());
        tokio::spawn(async move {
            let reply: Vec<u8> = reply.await.into_bytes();
            orders.send(Order::Reply { client, ticket, reply }).ok();
        });
    }

    pub fn count_name(&mut self, name: &[u8], counts: [u64; 4], core: &mut Core) {
        let Some(bucket) = &self.session.bucket else { return };
        let [local_hits, hits, misses, load_us] = counts;
        let reads = Reads { local_hits, hits, misses, load_us };
        match str::from_utf8(name).ok().filter(|name| is_name(name)) {
            None => self.refuse(Style::LINE, &refusal::BAD_FORMAT, core),
            Some(name) if core.shared.names.add(bucket.id, name, reads) => {
                self.succeed(Style::LINE, "OK", "", core);
            }
            Some(_) => self.refuse(Style::LINE, &refusal::TOO_MANY_NAMES, core),
        }
    }
}
