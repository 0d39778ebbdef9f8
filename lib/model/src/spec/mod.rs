//! The specs of the `strew.dev/v1alpha1` resources. Their doc comments are what `kubectl explain` prints.

mod access;
mod bucket;
mod cluster;
mod declared;
mod kubernetes;
mod policy;
mod quantity;
mod replication;
mod savings;
mod selector;
mod store;

pub use access::*;
pub use bucket::*;
pub use cluster::*;
pub use declared::*;
pub use kubernetes::*;
pub use policy::*;
pub use quantity::Quantity;
pub use replication::*;
pub use savings::*;
pub use selector::*;
use serde::{Deserialize, Serialize};
pub use store::*;

pub const API_VERSION: &str = "strew.dev/v1alpha1";

/// The policy of a bucket that names none.
pub const DEFAULT_POLICY: &str = "default";
/// An ObjectStore's `deadAfter`, where it has none.
pub const DEFAULT_DEAD_AFTER: &str = "10m";

/// A spec, with the parts of its metadata that Strew reads.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Named<S> {
    pub name: String,
    #[serde(default)]
    pub labels: Labels,
    pub spec: S,
}

/// Whether `name` is a DNS label, as the names of clusters and pools must be: they go into certificates and pod names.
pub fn is_dns_label(name: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    (1..=63).contains(&name.len())
        && name.bytes().all(allowed)
        && !name.starts_with('-')
        && !name.ends_with('-')
}
