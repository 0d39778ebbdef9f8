//! The UploadPolicy resource.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Quantity, Selector};

/// How objects are coded, and where their pieces may go.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct UploadPolicySpec {
    /// The erasure code. Omitted: the one that meets `tolerate` on the least disk.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<CodeSpec>,
    /// The failures to survive, all at once. Omitted: what the code gives.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tolerate: Option<Tolerance>,
    /// The only clusters that may store, relay, accept or serve this policy's data.
    pub cluster_selector: Selector,
    /// The only nodes that may store this policy's data.
    pub node_selector: Selector,
    /// Nodes to favour among those that are allowed.
    pub prefer: Vec<Preference>,
    /// What links carry. `Auto` sends the least; `Pieces` and `Original` always send that form.
    pub forwarding: Forwarding,
    /// When `tolerate` cannot be met, `Write` accepts a write that would survive one more node loss and queues its
    /// repair; `Refuse` answers 503.
    pub when_degraded: WhenDegraded,
    /// Objects under this size are stored as whole copies. At most 1Mi.
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "quantity(string(self)).compareTo(quantity('1Mi')) <= 0",
        "message": "write a size of at most 1Mi",
    }]))]
    pub small_object_limit: Quantity,
    /// Objects are cut into segments of this size, each placed by itself. From 64Ki to 1Gi.
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "quantity(string(self)).asInteger() >= 65536 && quantity(string(self)).asInteger() <= 1073741824",
        "message": "write a size from 64Ki to 1Gi",
    }]))]
    pub segment_size: Quantity,
    /// `Node` puts at most one piece on a node; `Section` at most one in each section of a node's disk.
    pub spread: Spread,
}

impl Default for UploadPolicySpec {
    fn default() -> Self {
        Self {
            code: None,
            tolerate: None,
            cluster_selector: Selector::default(),
            node_selector: Selector::default(),
            prefer: Vec::new(),
            forwarding: Forwarding::Auto,
            when_degraded: WhenDegraded::Write,
            small_object_limit: Quantity(128 << 10),
            segment_size: Quantity(64 << 20),
            spread: Spread::Node,
        }
    }
}

/// Exactly one of the codes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.reedSolomon) != has(self.layered)",
    "message": "a policy has exactly one code: keep either reedSolomon or layered",
}]))]
pub struct CodeSpec {
    /// Any `data` of the pieces rebuild the object. This uses the least disk.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reed_solomon: Option<Pieces>,
    /// One code across clusters and one within each, so that a lost disk is rebuilt inside its cluster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layered: Option<Layers>,
}

/// The size of a Reed-Solomon code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.data + self.parity <= 256",
    "message": "a code has at most 256 pieces, data and parity together",
}]))]
pub struct Pieces {
    /// How many are needed to read.
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self >= 1",
        "message": "data must be at least 1: it is the number of pieces needed to read an object",
    }]))]
    pub data: u16,
    /// How many more are stored.
    pub parity: u16,
}

impl Pieces {
    pub fn total(self) -> usize {
        usize::from(self.data) + usize::from(self.parity)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(self.acrossClusters.data + self.acrossClusters.parity) \
             * (self.withinCluster.data + self.withinCluster.parity) <= 256",
    "message": "a layered code has at most 256 pieces: those across clusters times those within each",
}]))]
pub struct Layers {
    /// The code over clusters: it uses `data` plus `parity` of them.
    pub across_clusters: Pieces,
    /// The code over the nodes of each cluster.
    pub within_cluster: Pieces,
}

/// Failures that happen all at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Tolerance {
    /// Any this many whole clusters.
    pub clusters: u16,
    /// And any this many further nodes, or sections under `spread: Section`.
    pub nodes: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Preference {
    /// A matching node's chance of being drawn is multiplied by one plus this.
    pub weight: u8,
    /// The nodes to favour.
    pub selector: Selector,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Forwarding {
    Auto,
    Pieces,
    Original,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum WhenDegraded {
    Write,
    Refuse,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Spread {
    Node,
    Section,
}
