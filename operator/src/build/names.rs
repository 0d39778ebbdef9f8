//! The names of the objects that the operator makes. Users and stored volumes depend on them.

pub const KEYS: &str = "strew-keys";
pub const ADMIN: &str = "strew-admin";
/// The SQLite catalogue's claim. It names no cluster, so that StorageClusters which share a
/// namespace would find the same catalogue.
pub const CATALOGUE: &str = "strew-catalogue";

fn of(cluster: &str, part: &str) -> String {
    format!("strew-{cluster}-{part}")
}

pub fn control(cluster: &str) -> String {
    of(cluster, "control")
}

/// The StatefulSet and the Service of one of a cluster's control nodes. Most clusters have only
/// seat 0.
pub fn control_seat(cluster: &str, seat: usize) -> String {
    match seat {
        0 => control(cluster),
        _ => of(cluster, &format!("control-{seat}")),
    }
}

pub fn control_pod(cluster: &str, seat: usize) -> String {
    format!("{}-0", control_seat(cluster, seat))
}

/// The claim for a control node's replica of the catalogue.
pub fn replica(cluster: &str, seat: usize) -> String {
    of(cluster, &format!("catalogue-{seat}"))
}

pub fn handler(cluster: &str) -> String {
    of(cluster, "handler")
}

pub fn s3(cluster: &str) -> String {
    of(cluster, "s3")
}

pub fn console(cluster: &str) -> String {
    of(cluster, "console")
}

pub fn storage(cluster: &str) -> String {
    of(cluster, "storage")
}

pub fn metrics(cluster: &str) -> String {
    of(cluster, "metrics")
}

pub fn master_key(cluster: &str) -> String {
    of(cluster, "master-key")
}

/// The Secret with what only the control node may have.
pub fn control_secrets(cluster: &str) -> String {
    of(cluster, "control-secrets")
}

/// A pool's StatefulSet, whose pods are thus named as its nodes are.
pub fn pool(cluster: &str, pool: &str) -> String {
    format!("{cluster}-{pool}")
}

/// The Secret with a workload's certificate.
pub fn tls(workload: &str) -> String {
    format!("{workload}-tls")
}

/// The node whose volume a claim is.
pub fn node_of_claim(claim: &str) -> Option<&str> {
    claim.strip_prefix("data-")
}

pub fn ordinal(node: &str) -> Option<u32> {
    node.rsplit_once('-')?.1.parse().ok()
}
