//! What a control node is given when it starts.

use std::sync::Arc;
use std::time::Duration;

use strew_model::resources::Resources;
use strew_model::spec::Quantity;
use strew_wire::Result;
use strew_wire::keyring::Keyring;
use strew_wire::pki::Authority;
use strew_wire::rpc::Peers;

use crate::replication::Whereabouts;
use crate::storage::Database;

/// Something that is read afresh for each use, since its file may change.
pub type Source<T> = Arc<dyn Fn() -> Result<T> + Send + Sync>;

/// All that a control node takes from outside itself.
pub struct Setup {
    pub cluster: String,
    pub keyring: Keyring,
    pub peers: Peers,
    pub database: Arc<dyn Database>,
    /// Every control node's address, this one's too. Absent unless the catalogue is replicated, or may come to be.
    pub control_nodes: Option<Source<Vec<String>>>,
    pub whereabouts: Arc<Whereabouts>,
    pub timing: Timing,
    /// Absent where the operator applies them.
    pub manifests: Option<Source<Resources>>,
    /// Absent if self-hosted nodes may not join.
    pub authority: Option<Source<Authority>>,
}

#[derive(Clone, Debug, clap::Args)]
pub struct Timing {
    /// How long a node may be silent before its pieces are rebuilt. An ObjectStore's `deadAfter` overrides it.
    #[arg(long, env = "STREW_DEAD_AFTER", default_value = strew_model::spec::DEFAULT_DEAD_AFTER, value_parser = humantime::parse_duration, value_name = "DURATION")]
    pub dead_after: Duration,
    /// How long unused pieces are kept. It must outlast a few heartbeats, so that their readers are known.
    #[arg(long, env = "STREW_SWEEP_AFTER", default_value = "5m", value_parser = humantime::parse_duration, value_name = "DURATION")]
    pub sweep_after: Duration,
    /// How often to ask some node to prove a block.
    #[arg(long, env = "STREW_AUDIT_EVERY", default_value = "10s", value_parser = humantime::parse_duration, value_name = "DURATION")]
    pub audit_every: Duration,
    /// How long a self-hosted node is on trial, at the least.
    #[arg(long, env = "STREW_VET_FOR", default_value = "24h", value_parser = humantime::parse_duration, value_name = "DURATION")]
    pub vet_for: Duration,
    /// The length of a day in lifecycle rules, for trying them out.
    #[arg(long, env = "STREW_LIFECYCLE_DAY", default_value = "24h", value_parser = humantime::parse_duration, value_name = "DURATION")]
    pub lifecycle_day: Duration,
    /// How long a site that is cut off goes on serving buckets with `reads: Local`, and so keys that may have been revoked.
    #[arg(long, env = "STREW_LOCAL_READS_FOR", default_value = "5m", value_parser = humantime::parse_duration, value_name = "DURATION")]
    pub local_reads_for: Duration,
    /// The least of its log that a replica keeps. One that falls further behind is sent the whole catalogue.
    #[arg(
        long,
        env = "STREW_LOG_KEPT",
        default_value = "64Mi",
        value_name = "SIZE"
    )]
    pub log_kept: Quantity,
}
