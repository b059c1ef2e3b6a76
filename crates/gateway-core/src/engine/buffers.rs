//! Byte buffers that are used again, so that a request allocates nothing and an idle client holds
//! nothing.

use std::mem;

/// The most that a pool keeps, in all and in one buffer.
const POOL_BYTES: usize = 8 << 20;
const POOLED_BUFFER_BYTES: usize = 256 << 10;

/// Bytes that are added at the back and consumed at the front.
#[derive(Default)]
pub struct ByteQueue {
    buffer: Vec<u8>,
    start: usize,
    /// The longest that [`Self::footprint`] has seen this buffer.
    peak: usize,
}

impl ByteQueue {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.buffer.len() - self.start
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The buffer to append to.
    #[inline]
    pub fn back(&mut self) -> &mut Vec<u8> {
        // Moving no more than was consumed keeps the cost for each byte constant.
        if self.start > self.len() {
            self.buffer.drain(..self.start);
            self.start = 0;
        }
        &mut self.buffer
    }

    /// Like [`Self::back`], taking a buffer from `pool` if there is none.
    #[inline]
    pub fn back_from(&mut self, pool: &mut BufferPool) -> &mut Vec<u8> {
        if self.buffer.capacity() == 0 {
            self.buffer = pool.take();
        }
        self.back()
    }

    #[inline]
    pub fn consume(&mut self, length: usize) {
        self.start += length;
        if self.start >= self.buffer.len() {
            self.buffer.clear();
            self.start = 0;
        }
    }

    /// The memory that it takes. Of a large buffer, only what has been written to counts.
    #[inline]
    pub fn footprint(&mut self) -> usize {
        let capacity: usize = self.buffer.capacity();
        self.peak = self.peak.max(self.buffer.len()).max(POOLED_BUFFER_BYTES).min(capacity);
        self.peak
    }

    /// Frees the buffer, if nothing is in it and a burst has left it large.
    pub fn trim(&mut self) {
        if self.buffer.is_empty() && self.buffer.capacity() > 2 * POOLED_BUFFER_BYTES {
            self.buffer = Vec::new();
        }
    }

    /// Gives up the buffer, if nothing is in it.
    #[inline]
    pub fn release(&mut self, pool: &mut BufferPool) {
        if self.buffer.is_empty() {
            pool.give(mem::take(&mut self.buffer));
        }
    }
}

/// Empty buffers. The one given last is taken first, while it is still in the CPU's cache.
#[derive(Default)]
pub struct BufferPool {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

impl BufferPool {
    #[inline]
    pub fn take(&mut self) -> Vec<u8> {
        let buffer = self.buffers.pop().unwrap_or_default();
        self.bytes -= buffer.capacity();
        buffer
    }

    #[inline]
    pub fn give(&mut self, mut buffer: Vec<u8>) {
        let size = buffer.capacity();
        if (1..=POOLED_BUFFER_BYTES).contains(&size) && self.bytes + size <= POOL_BYTES {
            buffer.clear();
            self.bytes += size;
            self.buffers.push(buffer);
        }
    }
}
