//! The handler, which serves clients and moves data between clusters.
