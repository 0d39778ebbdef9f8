//! What roles say to each other and what they store, and the plumbing that every role needs.
//!
//! Types here are formats. On the wire a struct is a map, so a field with a default may be added anywhere. In the
//! catalogue it is an array, so such a field goes last, and none is ever removed, reordered or skipped.

pub mod bytes_in;
pub mod codec;
pub mod control;
pub mod envelope;
mod error;
pub mod extent;
pub mod handler;
mod id;
pub mod keys;
pub mod metrics;
pub mod native;
pub mod node;
pub mod piece;
pub mod pki;
pub mod record;
pub mod role;
pub mod rpc;
pub mod serve;
pub mod tls;

pub use error::{Error, Kind, Result};
pub use id::{Fixed, Hash, Id, now_ms, random_u64};
pub use strew_model::placement::NodeId;

/// The version of this build, which each role reports.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
