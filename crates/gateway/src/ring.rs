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
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
    ptr::NonNull,
    slice,
    sync::atomic::{AtomicU16, Ordering, fence},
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
/// The kernel may serve as few as 20 sockets in one call.
const COLLECTING_CALLS: usize = 16;
/// The ring's own marks on a token, whose top two bits the caller leaves clear.
const SEND: u64 = 1 << 63;
const CANCEL: u64 = 1 << 62;

pub struct Ring {
    ring: IoUring,
    /// The eventfd by which the ring wakes tokio. Only its edges count, so it is never read.
    signal: AsyncFd<OwnedFd>,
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
    /// For this thread alone, in a tokio runtime. It needs Linux 6.1.
    pub fn open() -> io::Result<Self> {
        // Deferred, the kernel receives only when asked to, and does not interrupt the thread.
        let ring: IoUring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        // SAFETY: it takes no pointer, and the descriptor that it returns is new.
        let signal: OwnedFd = match unsafe { libc::eventfd(0, libc::EFD_CLOEXEC) } {
            ..0 => return Err(io::Error::last_os_error()),
            fd => unsafe { OwnedFd::from_raw_fd(fd) },
        };
        ring.submitter().register_eventfd(signal.as_raw_fd())?;
        // SAFETY: an `OwnedFd` stays open, and the same, for as long as it is owned.
        let signal = unsafe { AsyncFd::register_with_interest(signal, Interest::READABLE) }?;
        // SAFETY: the layout is not empty.
        let memory = NonNull::new(unsafe { alloc_zeroed(MEMORY) });
        let memory: NonNull<u8> = memory.ok_or(io::ErrorKind::OutOfMemory)?;
        let mut this = Self { ring, signal, memory, provided: 0, undelivered: VecDeque::new() };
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

    /// Has the kernel receive what has arrived. No signal is needed until [`Self::wake_on_events`].
    pub fn collect(&mut self) {
        self.ring.completion().disable_eventfd();
        for _ in 0..COLLECTING_CALLS {
            if self.run_deferred_work() == 0 {
                break;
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
        while let Poll::Ready(Ok(mut signalled)) = self.signal.poll_read_ready(context) {
            signalled.clear_ready();
        }
        self.ring.completion().enable_eventfd();
        // What the kernel deferred before it saw that has sent no signal.
        fence(Ordering::SeqCst);
        if !self.undelivered.is_empty() || self.run_deferred_work() > 0 {
            waker.wake_by_ref();
        }
    }

    /// Gives the number of completions. The kernel's flag can stay set when no work is left, so
    /// only this tells whether there was any.
    fn run_deferred_work(&mut self) -> usize {
        let queue = self.ring.submission();
        assert!(queue.is_empty(), "a ring is not used after a panic");
        let may_have_work: bool = queue.taskrun() || queue.cq_overflow();
        drop(queue);
        if may_have_work { self.call(0, EnterFlags::GETEVENTS, &mut Vec::new()) } else { 0 }
    }

    /// Submits what is queued, takes all completions, and gives their number.
    fn call(
        &mut self,
        awaited: u32,
        flags: EnterFlags,
        sent: &mut Vec<(u64, io::Result<usize>)>,
    ) -> usize {
        let queued = self.ring.submission().len() as u32;
        if let Err(error) = self.enter(queued, awaited, flags) {
            let passing = [libc::EINTR, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
            // No peer can cause any other. The thread is restarted, with a new ring or with none.
            let passes: bool = error.raw_os_error().is_some_and(|code| passing.contains(&code));
            assert!(passes, "io_uring has failed: {error}");
        }
        let completions = self.ring.completion();
        let count: usize = completions.len();
        for completion in completions {
            let (token, result) = (completion.user_data(), completion.result());
            if token & SEND != 0 {
                let failure = |_| io::Error::from_raw_os_error(-result);
                sent.push((token & !SEND, usize::try_from(result).map_err(failure)));
            } else if token & CANCEL == 0 {
                self.undelivered.push_back(completion);
            }
        }
        count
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
        // SAFETY: the entry is within the list. The kernel reads the list only during this thread's
        // calls, and has taken this entry, as the list has one for each buffer.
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
        while self.enter(0, 0, EnterFlags::GETEVENTS).is_ok() && self.ring.completion().count() > 0
        {
        }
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
