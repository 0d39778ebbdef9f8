//! Tests of the operator on real kind clusters.
