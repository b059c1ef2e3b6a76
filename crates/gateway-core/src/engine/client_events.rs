//! What a client connection does when bytes arrive, when bytes leave, and when its time is up.

use std::{mem, sync::atomic::Ordering::Relaxed, time::Duration};

use memdeck_protocol::{binary::Opcode, decoder::KeyBuffer, refusal, request::Style};

use super::{
    client::{ClientConn, ClientPhase},
    context::{Context, RequestPause},
    forward::Taken,
};
use crate::{messages::EngineOutput, metrics::CounterKind};

/// The largest value before a login, which is itself a value.
const MAX_LOGIN_BYTES: usize = 1024;
/// How long a client that is still sending gets to read its last reply.
const LINGER: Duration = Duration::from_secs(1);

impl ClientConn {
    /// Serves as many requests as there is room for, of those kept and then of `new`.
    pub fn take_requests(&mut self, new: &[u8], cx: &mut Context, key: &mut KeyBuffer) {
        self.stalled = false;
        if !self.input.is_empty() {
            let mut input = mem::take(&mut self.input);
            if !new.is_empty() {
                input.back().extend_from_slice(new);
            }
            input.consume(self.decode(input.bytes(), cx, key));
            input.release(&mut cx.pool);
            self.input = input;
        } else if !new.is_empty()
            && let rest @ [_, ..] = &new[self.decode(new, cx, key)..]
        {
            self.input.back_from(&mut cx.pool).extend_from_slice(rest);
        }
        if cx.stop_by.is_some() && self.input.is_empty() && !self.decoder.is_mid_request() {
            self.end();
        }
    }

    /// Serves the requests in `input`, and returns how much of it they were.
    fn decode(&mut self, input: &[u8], cx: &mut Context, key: &mut KeyBuffer) -> usize {
        let mut at: usize = 0;
        while at < input.len() && self.phase == ClientPhase::Serving {
            self.stalled = self.flushing
                || !self.replies.has_capacity()
                || (cx.pause == RequestPause::All && !self.is_amid_refusal());
            if self.stalled {
                break;
            }
            let has_bucket =
                self.session.bucket.is_some() || self.session.fallback(&cx.router.routes).is_some();
            let max_value = if has_bucket { cx.limits.max_value_bytes } else { MAX_LOGIN_BYTES };
            let mut step = self.decoder.step(&input[at..], max_value, key);
            if !has_bucket {
                step = step.before_login();
            }
            self.stalled = step.request.as_ref().is_some_and(|r| self.serve(r, cx) == Taken::Later);
            if self.stalled {
                break;
            }
            self.decoder = step.next;
            if step.consumed == 0 {
                break;
            }
            at += step.consumed;
        }
        self.session.count(CounterKind::BytesIn, at);
        at
    }

    /// Whether to write to it now. If not, it is closed, or its replies wait for their batch.
    #[inline]
    pub fn prepare_write(&mut self, cx: &mut Context) -> bool {
        if !self.is_open() {
            if mem::replace(&mut self.phase, ClientPhase::Closed) == ClientPhase::Closing {
                cx.outputs.push_back(EngineOutput::CloseClient(self.index));
            }
            self.replies.output.consume(self.replies.output.len());
            self.replies.output.release(&mut cx.pool);
        } else if self.replies.output.is_empty() || self.replies.is_worth_writing() {
            return true;
        } else if !mem::replace(&mut self.listed.corked, true) {
            cx.corked.push(self.index);
        }
        false
    }

    #[inline]
    pub fn written(&mut self, length: usize, is_flushed: bool, cx: &mut Context) {
        // A large value may have been written already, straight from its node's buffer.
        if length > 0 || self.replies.output.is_empty() {
            self.active_at = cx.now;
        }
        self.replies.output.consume(length);
        self.session.count(CounterKind::BytesOut, length);
        if self.stalled && length > 0 {
            cx.outputs.push_back(EngineOutput::WakeClient(self.index));
        }
        if !is_flushed {
            return;
        }
        self.replies.output.release(&mut cx.pool);
        self.replies.start_batch();
        if self.phase != ClientPhase::Serving && self.replies.all_answered() {
            if self.phase == ClientPhase::Ending {
                self.phase = ClientPhase::Lingering(cx.now + LINGER);
                cx.review_by(cx.now + LINGER);
            }
            cx.outputs.push_back(EngineOutput::ShutDownClient(self.index));
        }
    }

    /// Acts on a deadline that has passed, and says whether one had. Others are noted in `cx`.
    pub fn check_deadlines(&mut self, cx: &mut Context) -> bool {
        if let Some(timeout) = cx.limits.idle_timeout.filter(|_| self.is_open()) {
            if self.is_inactive(timeout, cx.now) {
                cx.shared.metrics.idle_closed.fetch_add(1, Relaxed);
                self.close();
                return true;
            }
            cx.review_by(self.active_at + timeout);
        }
        let deadline = match self.phase {
            ClientPhase::Lingering(until) => Some(until),
            _ => self.session.deadline(&cx.router.routes, cx.now, cx.time),
        };
        let Some(deadline) = deadline.filter(|_| self.is_open()) else { return false };
        if deadline > cx.now {
            cx.review_by(deadline);
            return false;
        }
        if self.phase == ClientPhase::Serving && self.session.bucket.is_none() {
            let binary = Style::Binary { opcode: Opcode::LOGIN, opaque: 0 };
            let style = if self.decoder.is_binary() { binary } else { Style::LINE };
            self.refuse(style, &refusal::LATE_LOGIN, &mut cx.pool);
            // One that does not read its refusal is closed at the next review.
            cx.review_by(cx.now + LINGER);
        } else {
            self.close();
        }
        true
    }
}
