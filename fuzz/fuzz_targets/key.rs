//! Clients' keys, and the keys that are found on a node.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some((bytes, epoch)) = data.split_last_chunk() {
        memdeck_fuzz::key(bytes, u32::from_le_bytes(*epoch));
    }
});
