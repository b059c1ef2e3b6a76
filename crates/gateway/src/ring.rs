//! One thread's io_uring, behind calls that are safe. This is the only unsafe code in Memdeck.
//!
//! The compiler cannot see the kernel use memory, so two rules stand in for it:
//!
//! - A caller's bytes and descriptors are used only within [`Ring::submit`], which borrows them.
//!   It leaves nothing in the submission queue, and waits for each send's result. A send never
//!   waits for room. Operations that last longer hold their socket by the kernel's own count.
//! - Input goes to buffers that the ring owns. The kernel has each from `provide` until a
//!   completion names it, and they are freed only once the kernel has given them all up.
#![allow(unsafe_code)]

use std::{
    alloc::{Layout, alloc_zeroed, dealloc},
    collections::VecDeque,
    io,
    os::fd::{AsRawFd, RawFd},
    ptr::NonNull,
    slice,
    sync::atomic::{AtomicU16, Ordering},
    task::{Context, Poll, Waker},
};

use io_uring::{
    EnterFlags, IoUring, cqueue, opcode, squeue,
    types::{BufRingEntry, CancelBuilder, Fd},
};
use nix::libc;
use tokio::io::{Interest, unix::AsyncFd};

use crate::ring_ops::{RingEvent, RingOp};

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 2048;
/// Their sum is the most input that one turn gets.
const BUFFERS: u16 = 256;
/// Most requests fill only a buffer's start. At a power of two, those would share few cache sets.
const BUFFER_BYTES: usize = 2048 + 64;
const BUFFER_GROUP: u16 = 0;
/// The list of the buffers that the kernel has comes first, and must start a page of any size.
const LIST_BYTES: usize = BUFFERS as usize * size_of::<BufRingEntry>();
const MEMORY: Layout =
    match Layout::from_size_align(LIST_BYTES + BUFFERS as usize * BUFFER_BYTES, 64 << 10) {
        Ok(layout) => layout,
        Err(_) => panic!("the alignment is a power of two"),
    };
/// The ring's own marks on a token, whose top two bits the caller leaves clear.
const SEND: u64 = 1 << 63;
const CANCEL: u64 = 1 << 62;

pub struct Ring {
    /// The ring's descriptor, which is readable when there are completions. It is dropped first.
    watched: AsyncFd<RawFd>,
    ring: IoUring,
    /// Laid out as [`MEMORY`].
    memory: NonNull<u8>,
    /// How many buffers have been put on the list. It wraps.
    provided: u16,
    /// At most one for each buffer, and two for each socket.
    undelivered: VecDeque<cqueue::Entry>,
}

// SAFETY: nothing else points at `memory`. On another thread the kernel refuses the ring's calls.
unsafe impl Send for Ring {}

impl Ring {
    /// For this thread alone, in a tokio runtime. It needs Linux 6.0.
    pub fn open() -> io::Result<Self> {
        // Cooperative: the kernel receives when the thread leaves a system call, and interrupts
        // nothing but its sleep. Deferred work would need an eventfd to wake tokio, and some
        // kernels signal that many milliseconds late.
        let ring: IoUring = IoUring::builder()
            .setup_single_issuer()
            .setup_coop_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        // SAFETY: `ring` keeps the descriptor open, and outlives `watched`.
        let watched =
            unsafe { AsyncFd::register_with_interest(ring.as_raw_fd(), Interest::READABLE) }?;
        // SAFETY: the layout is not empty.
        let memory = NonNull::new(unsafe { alloc_zeroed(MEMORY) });
        let memory: NonNull<u8> = memory.ok_or(io::ErrorKind::OutOfMemory)?;
        let mut this = Self { watched, ring, memory, provided: 0, undelivered: VecDeque::new() };
        let list = memory.as_ptr().expose_provenance() as u64;
        // SAFETY: the list has so many entries, and `drop` frees it only once it is unregistered.
        unsafe {
            this.ring.submitter().register_buf_ring_with_flags(list, BUFFERS, BUFFER_GROUP, 0)?;
        }
        (0..BUFFERS).for_each(|buffer| this.provide(buffer));
        // A seccomp filter can allow a ring to be made, and not to be used.
        this.enter(0, 0, EnterFlags::GETEVENTS)?;
        Ok(this)
    }

    /// Starts `operations`, each under a token, and adds the results of the sends to `sent`.
    pub fn submit<'a>(
        &mut self,
        operations: impl Iterator<Item = (u64, RingOp<'a>)>,
        sent: &mut Vec<(u64, io::Result<usize>)>,
    ) {
        assert!(self.ring.submission().is_empty(), "a ring is not used after a panic");
        let mut all_sent: usize = sent.len();
        for (token, operation) in operations {
            all_sent += usize::from(matches!(operation, RingOp::Send(..)));
            let entry: squeue::Entry = entry_for(token & !(SEND | CANCEL), &operation);
            // SAFETY: what the entry points at outlives this call, which awaits its last use.
            while unsafe { self.ring.submission().push(&entry) }.is_err() {
                self.call(0, EnterFlags::empty(), sent);
            }
        }
        while !self.ring.submission().is_empty() {
            self.call(0, EnterFlags::empty(), sent);
        }
        // Only a full completion queue holds back the result of a send.
        while sent.len() < all_sent {
            self.call(1, EnterFlags::GETEVENTS, sent);
        }
    }

    /// Takes the completions of all that has arrived, mostly with no system call.
    pub fn collect(&mut self) {
        loop {
            let queue = self.ring.submission();
            assert!(queue.is_empty(), "a ring is not used after a panic");
            let (has_work, has_overflowed) = (queue.taskrun(), queue.cq_overflow());
            drop(queue);
            self.take_completions(&mut Vec::new());
            if has_work || has_overflowed {
                self.call(0, EnterFlags::GETEVENTS, &mut Vec::new());
            }
            if !has_overflowed {
                return;
            }
        }
    }

    /// Passes on what has been collected, in order: all of it, or `only` that of one token.
    pub fn deliver(&mut self, only: Option<u64>, mut to: impl FnMut(u64, RingEvent<'_>)) {
        for _ in 0..self.undelivered.len() {
            let Some(completion) = self.undelivered.pop_front() else { break };
            let (token, flags) = (completion.user_data(), completion.flags());
            if only.is_some_and(|only| only != token) {
                self.undelivered.push_back(completion);
                continue;
            }
            if let Some(buffer) = cqueue::buffer_select(flags) {
                let length = usize::try_from(completion.result()).unwrap_or(0).min(BUFFER_BYTES);
                // SAFETY: the buffer is initialized, and off the kernel's list until `provide`.
                let bytes = unsafe { slice::from_raw_parts(self.buffer(buffer), length) };
                to(token, RingEvent::Received(bytes));
                self.provide(buffer);
            }
            if !cqueue::more(flags) {
                to(token, RingEvent::Ended);
            }
        }
    }

    /// Wakes `waker` once there is something to collect or to deliver.
    pub fn wake_on_events(&mut self, waker: &Waker) {
        let context = &mut Context::from_waker(waker);
        while let Poll::Ready(Ok(mut readable)) = self.watched.poll_read_ready(context) {
            readable.clear_ready();
        }
        let has_overflowed: bool = self.ring.submission().cq_overflow();
        if has_overflowed || !(self.undelivered.is_empty() && self.ring.completion().is_empty()) {
            waker.wake_by_ref();
        }
    }

    /// Submits what is queued, and takes the completions.
    fn call(&mut self, awaited: u32, flags: EnterFlags, sent: &mut Vec<(u64, io::Result<usize>)>) {
        let queued = self.ring.submission().len() as u32;
        if let Err(error) = self.enter(queued, awaited, flags) {
            let passing = [libc::EINTR, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
            // No peer can cause any other. The thread is restarted, with a new ring or with none.
            let passes: bool = error.raw_os_error().is_some_and(|code| passing.contains(&code));
            assert!(passes, "io_uring has failed: {error}");
        }
        self.take_completions(sent);
    }

    fn take_completions(&mut self, sent: &mut Vec<(u64, io::Result<usize>)>) {
        for completion in self.ring.completion() {
            let (token, result) = (completion.user_data(), completion.result());
            if token & SEND != 0 {
                let failure = |_| io::Error::from_raw_os_error(-result);
                sent.push((token & !SEND, usize::try_from(result).map_err(failure)));
            } else if token & CANCEL == 0 {
                self.undelivered.push_back(completion);
            }
        }
    }

    fn enter(&self, queued: u32, awaited: u32, flags: EnterFlags) -> io::Result<usize> {
        // SAFETY: it has no argument, and `queued` is zero outside `submit`.
        unsafe { self.ring.submitter().enter::<()>(queued, awaited, flags.bits(), None) }
    }

    fn buffer(&self, buffer: u16) -> *mut u8 {
        let offset: usize = LIST_BYTES + usize::from(buffer % BUFFERS) * BUFFER_BYTES;
        self.memory.as_ptr().wrapping_add(offset)
    }

    /// Gives the kernel a buffer that it does not have.
    fn provide(&mut self, buffer: u16) {
        let list: *mut BufRingEntry = self.memory.as_ptr().cast();
        let address = self.buffer(buffer).expose_provenance() as u64;
        // SAFETY: the entry is within the list. The kernel has taken it, as the list has one for
        // each buffer, and does not look at it again before the tail has moved.
        let entry = unsafe { &mut *list.add(usize::from(self.provided % BUFFERS)) };
        entry.set_addr(address);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(buffer);
        self.provided = self.provided.wrapping_add(1);
        // SAFETY: the tail is an aligned field of the first entry, which no reference covers here.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(list).cast_mut()) };
        tail.store(self.provided, Ordering::Release);
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // Sockets close at once, and not when the kernel gets round to clearing the ring away.
        self.ring.submitter().register_sync_cancel(None, CancelBuilder::any()).ok();
        if self.ring.submitter().unregister_buf_ring(BUFFER_GROUP).is_ok() {
            // SAFETY: it was allocated with this layout, and the kernel has no buffer left.
            unsafe { dealloc(self.memory.as_ptr(), MEMORY) };
        }
    }
}

fn entry_for(token: u64, operation: &RingOp<'_>) -> squeue::Entry {
    match *operation {
        RingOp::Receive(fd) => {
            opcode::RecvMulti::new(Fd(fd.as_raw_fd()), BUFFER_GROUP).build().user_data(token)
        }
        RingOp::Send(fd, bytes) => {
            let length: u32 = bytes.len().min(i32::MAX as usize) as u32;
            opcode::Send::new(Fd(fd.as_raw_fd()), bytes.as_ptr(), length)
                .flags(libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL)
                .build()
                .user_data(token | SEND)
        }
        RingOp::AwaitRoom(fd) => {
            opcode::PollAdd::new(Fd(fd.as_raw_fd()), libc::POLLOUT as u32).build().user_data(token)
        }
        RingOp::Cancel => opcode::AsyncCancel::new(token).build().user_data(CANCEL),
    }
}
