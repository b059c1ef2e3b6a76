//! What a client sends, in any of the three protocols. The last byte says how it is cut.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some((chunk, bytes)) = data.split_last() {
        memdeck_fuzz::client_stream(bytes, usize::from(*chunk));
    }
});
