//! An application cache on a Memdeck bucket.
