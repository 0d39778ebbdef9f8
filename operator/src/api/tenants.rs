//! Who may have Buckets outside the store's namespace, and the AccessKey resource.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use strew_model::spec::{Access, DEFAULT_POLICY, Quota};

/// Names the ObjectStore that a resource is for.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
pub struct StoreRef {
    /// The ObjectStore's name.
    pub name: String,
    /// Its namespace, in the operator's cluster. Omitted: named as this resource's is.
    pub namespace: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tenant {
    /// The StorageCluster in whose Kubernetes cluster the namespace is.
    #[schemars(length(max = 30))]
    pub cluster: String,
    /// The namespace.
    #[schemars(length(max = 63), pattern("^[a-z0-9]([a-z0-9-]*[a-z0-9])?$"))]
    pub namespace: String,
    /// The UploadPolicies that its Buckets may name.
    #[serde(default = "only_default_policy")]
    pub policies: Vec<String>,
    /// The most that its buckets' quotas may come to together. Each Bucket must then have one.
    pub quota: Option<Quota>,
    /// The most buckets that it may own, retained ones included.
    #[serde(default = "hundred")]
    pub max_buckets: usize,
    /// The most AccessKeys that it may have.
    #[serde(default = "hundred")]
    pub max_keys: usize,
    /// What its buckets' names must start with, unless it adopts them. Omitted: it may take any free name.
    #[serde(default)]
    #[schemars(length(max = 63))]
    pub bucket_prefix: Option<String>,
    /// Existing buckets that become this namespace's when it declares them.
    #[serde(default)]
    pub adopt: Vec<String>,
}

impl Tenant {
    /// What the catalogue knows it by.
    pub fn id(&self) -> String {
        format!("{}/{}", self.cluster, self.namespace)
    }

    pub fn adopts(&self, bucket: &str) -> bool {
        self.adopt.iter().any(|name| name == bucket)
    }
}

fn only_default_policy() -> Vec<String> {
    vec![DEFAULT_POLICY.to_owned()]
}

fn hundred() -> usize {
    100
}

/// A key for several buckets, in a Secret. It reaches only the buckets that its own namespace owns.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct AccessKeySpec {
    /// The store. It is needed in any namespace but the store's own.
    pub store_ref: Option<StoreRef>,
    /// Rights on whole buckets.
    #[schemars(length(max = 1000))]
    pub buckets: Vec<BucketRight>,
    /// More rights, or denials, as a policy in Amazon's JSON.
    #[schemars(length(max = 20480))]
    pub policy: Option<String>,
    /// The Secret to make. Omitted: NAME-key.
    #[schemars(length(max = 253), pattern("^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$"))]
    pub secret_name: Option<String>,
    /// Other names for the Secret's entries, such as `AWS_ACCESS_KEY_ID: accessKey`.
    pub rename_entries: BTreeMap<String, String>,
    /// When the key is replaced.
    pub rotation: Rotation,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BucketRight {
    /// A bucket's name. One that ends in `*` stands for all of this namespace's that start so.
    #[schemars(length(min = 1, max = 63))]
    pub name: String,
    /// `Read` gets and lists, `Write` also puts and deletes, and `Owner` also configures.
    #[serde(default)]
    pub access: Access,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rotation {
    /// The age at which it is replaced, such as 720h; at least 1m. Omitted: never.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub every: Option<String>,
    /// How long the old key goes on working. Omitted: 24h.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overlap: Option<String>,
    /// Changing this number replaces the key now.
    pub revision: u32,
}
