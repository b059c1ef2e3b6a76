//! What nodes answer to a sync. The last byte says why it runs.
#![no_main]

use memdeck_protocol::sync::Cause;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some((cause, bytes)) = data.split_last() {
        let causes = [Cause::Written, Cause::Deleted, Cause::Moving];
        memdeck_fuzz::sync_stream(bytes, causes[usize::from(*cause) % causes.len()]);
    }
});
