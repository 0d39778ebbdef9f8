//! The storage node, which keeps pieces on one disk.
