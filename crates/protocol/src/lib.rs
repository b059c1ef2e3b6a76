//! memcached's wire formats. No I/O: bytes in, messages and bytes consumed out.

<<<<<<< HEAD
pub mod admin;
=======
pub mod binary;
pub mod decoder;
pub mod keys;
pub mod meta;
pub mod node;
pub mod refusal;
pub mod reply;
pub mod request;
mod text;
mod words;
>>>>>>> 0baea04 (Read and write memcached's three protocols, and define the stored key)
