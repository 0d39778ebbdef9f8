//! The Bucket resource.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DEFAULT_POLICY, Quantity};

/// A bucket, named as the resource is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct BucketSpec {
    /// The UploadPolicy for new objects.
    pub policy: String,
    /// Limits on what the bucket holds, old versions included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quota: Option<Quota>,
}

impl Default for BucketSpec {
    fn default() -> Self {
        Self { policy: DEFAULT_POLICY.to_owned(), quota: None }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Quota {
    /// The most bytes, before coding.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<Quantity>,
    /// The most objects.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub objects: Option<u64>,
}

/// S3's rule for the names of buckets.
pub fn is_bucket_name(name: &str) -> bool {
    (3..=63).contains(&name.len())
        && name.split('.').all(super::is_dns_label)
        && name.parse::<std::net::Ipv4Addr>().is_err()
        && !name.starts_with("xn--")
}
