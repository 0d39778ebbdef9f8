//! The StorageCluster resource.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Labels, Quantity};

/// One site: its handlers, its storage nodes and its links to other sites.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct StorageClusterSpec {
    /// The Secret with this cluster's kubeconfig. Omitted: the operator's own cluster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kubeconfig_secret_ref: Option<SecretRef>,
    /// The pool of handlers, which serve clients and move data.
    #[serde(default)]
    pub handlers: Handlers,
    /// Groups of like storage nodes.
    #[serde(default)]
    pub node_pools: Vec<NodePool>,
    /// Links to other clusters. A link works both ways at its cost unless the other end declares its own.
    /// Where no cluster declares links, all pairs are linked at cost 1.
    #[serde(default)]
    pub links: Vec<Link>,
    /// Networks, in CIDR form, whose clients are nearest to this cluster.
    #[serde(default)]
    pub client_networks: Vec<String>,
}

/// Names a Secret in the store's namespace.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SecretRef {
    /// The Secret's name.
    pub name: String,
    /// The entry to read, where it is not the usual one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Handlers {
    /// How many handlers run. With 0, a neighbour's handler reaches this cluster's nodes directly.
    #[serde(default = "one")]
    pub replicas: u32,
}

impl Default for Handlers {
    fn default() -> Self {
        Self { replicas: one() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NodePool {
    /// The pool's name. Its nodes are named CLUSTER-POOL-0, CLUSTER-POOL-1 and so on.
    pub name: String,
    /// How many storage nodes the pool has. Lowering it drains the last ones first.
    pub replicas: u32,
    /// The most that each node stores.
    pub capacity: Quantity,
    /// Properties of these nodes, for a policy's `nodeSelector` and `prefer`. They add to the cluster's labels.
    #[serde(default)]
    pub labels: Labels,
    /// Divides each node's disk into this many sections, for policies with `spread: Section`.
    #[serde(default)]
    pub sections: u8,
}

impl NodePool {
    pub fn node_name(&self, cluster: &str, ordinal: u32) -> String {
        format!("{cluster}-{}-{ordinal}", self.name)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Link {
    /// The StorageCluster at the other end.
    pub to: String,
    /// The price of sending over this link, in any unit that all links share, such as cents per GB.
    #[serde(default = "unit_cost")]
    pub cost: f64,
}

fn one() -> u32 {
    1
}

fn unit_cost() -> f64 {
    1.0
}
