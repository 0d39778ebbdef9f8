//! The Rust client for Strew, with encryption.
