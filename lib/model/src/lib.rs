//! Resource specs, topology, placement and planners.
