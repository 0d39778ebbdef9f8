//! The fields of a StorageCluster that fit its pods and Services to the cluster that they run in.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Platform {
    /// `Platform` leaves the pods' user and group to the cluster, as OpenShift requires. Omitted: 65532.
    pub run_as: Option<RunAs>,
    /// The ports that the roles listen on.
    pub ports: Ports,
    /// The cluster's address families, its main one first. Omitted: IPv4.
    #[schemars(length(min = 1, max = 2))]
    pub ip_families: Option<Vec<IpFamily>>,
    pub handlers: RoleOverrides,
    pub control: RoleOverrides,
    pub s3: ServiceOnly,
    pub node_pools: Vec<PoolOverrides>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
pub enum RunAs {
    Fixed,
    Platform,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum IpFamily {
    #[serde(rename = "IPv4")]
    V4,
    #[serde(rename = "IPv6")]
    V6,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Ports {
    /// For calls between roles. Omitted: 7400.
    #[schemars(range(min = 1024))]
    pub peer: u16,
    /// For metrics and probes. Omitted: 7401.
    #[schemars(range(min = 1024))]
    pub metrics: u16,
    /// For clients. Omitted: 9000.
    #[schemars(range(min = 1024))]
    pub s3: u16,
    /// For browsers. Omitted: 9001, or no console if `s3` is not 9000.
    #[schemars(range(min = 1024))]
    pub console: Option<u16>,
}

impl Ports {
    /// Where a handler serves its console, if it does. Unless it is told, it decides as this does.
    pub fn console(&self) -> Option<u16> {
        let has_default = self.s3 == Self::default().s3;
        self.console.or(has_default.then_some(9001))
    }
}

impl Default for Ports {
    fn default() -> Self {
        Self {
            peer: 7400,
            metrics: 7401,
            s3: 9000,
            console: None,
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct RoleOverrides {
    pub service: ServiceOverrides,
    pub pods: PodOverrides,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct ServiceOnly {
    pub service: ServiceOverrides,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct PoolOverrides {
    pub name: String,
    pub pods: PodOverrides,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct PodOverrides {
    /// Part of a pod template, laid over the operator's. Lists are merged by `name`, and the container is named
    /// `handler`, `control` or `storagenode`.
    #[schemars(extend("type" = "object", "x-kubernetes-preserve-unknown-fields" = true))]
    pub template: Option<Value>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ServiceOverrides {
    /// The Service's port. Omitted: the one that the pods listen on.
    #[schemars(range(min = 1))]
    pub port: Option<u16>,
    /// Labels to put on the Service.
    pub labels: Option<BTreeMap<String, String>>,
    /// As in a Service's spec.
    pub load_balancer_class: Option<String>,
    /// As in a Service's spec.
    pub load_balancer_source_ranges: Option<Vec<String>>,
    /// As in a Service's spec.
    pub external_traffic_policy: Option<String>,
    /// As in a Service's spec.
    pub traffic_distribution: Option<String>,
}

impl Platform {
    pub fn has_ipv6(&self) -> bool {
        self.ip_families
            .iter()
            .flatten()
            .any(|it| *it == IpFamily::V6)
    }

    /// Whether a pod's and a host's main addresses are IPv6.
    pub fn prefers_ipv6(&self) -> bool {
        self.ip_families.iter().flatten().next() == Some(&IpFamily::V6)
    }

    pub fn control_port(&self) -> u16 {
        self.control.service.port.unwrap_or(self.ports.peer)
    }

    pub fn s3_port(&self) -> u16 {
        self.s3.service.port.unwrap_or(self.ports.s3)
    }

    /// Absent if the pool is not in the spec.
    pub fn pool(&self, name: &str) -> Option<&PodOverrides> {
        let pool = self.node_pools.iter().find(|pool| pool.name == name)?;
        Some(&pool.pods)
    }
}
