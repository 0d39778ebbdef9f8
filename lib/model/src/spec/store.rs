//! The ObjectStore resource.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What is store-wide.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct ObjectStoreSpec {
    /// How long a storage node may be silent before its pieces are rebuilt elsewhere, such as `10m`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dead_after: Option<String>,
}
