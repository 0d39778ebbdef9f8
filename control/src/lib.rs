//! The control node, which keeps the catalogue and directs repair.
