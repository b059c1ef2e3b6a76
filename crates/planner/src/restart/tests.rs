//! Drives restarts through a cluster in memory.
