//! The loop for one StorageCluster. It has its own connection and its own pace, so it delays no
//! other.
//!
//! What one cluster needs to know of another, it reads from that cluster's status, which outlives
//! the operator.

mod deploy;
mod drain;
mod evictions;
mod hosts;
mod member;
mod pods;
mod report;
mod rollout;
mod teardown;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

pub use self::evictions::Evictions;
use self::member::Member;
pub use self::rollout::Turn;
pub use self::teardown::STOPPED;
use self::teardown::{may_go, take_down};
use crate::api::{ClusterStatus, LOST_ANNOTATION, REACHABLE, StorageCluster, UPGRADING};
use crate::context::Context;
use crate::publish::{Finding, has_finalizer};
use crate::requeue::Requeue;
use crate::{Error, Result, metrics};

const RESYNC: Duration = Duration::from_secs(5);

struct Worker {
    context: Arc<Context>,
    name: String,
    member: Option<Member>,
    /// Signalled when one of this cluster's objects changes.
    changed: watch::Sender<()>,
}

pub async fn run(context: Arc<Context>, name: String) {
    let mut in_namespace = context.changed.subscribe();
    let mut view = context.view.subscribe();
    let (changed, mut in_member) = watch::channel(());
    let mut worker = Worker {
        context,
        name,
        member: None,
        changed,
    };
    let mut requeue = Requeue::default();
    loop {
        match metrics::measured("cluster", worker.pass()).await {
            Ok(()) => {
                let change = async {
                    tokio::select! {
                        _ = in_namespace.changed() => {}
                        _ = in_member.changed() => {}
                        _ = view.changed() => {}
                    }
                };
                requeue.after_success(RESYNC, change).await;
                // The next pass sees whatever changed while this one waited.
                for receiver in [&mut in_namespace, &mut in_member] {
                    receiver.mark_unchanged();
                }
            }
            Err(error) => {
                tracing::warn!(store = worker.context.home.namespace, cluster = worker.name, %error);
                requeue.after_failure().await;
            }
        }
    }
}

impl Worker {
    async fn pass(&mut self) -> Result<()> {
        let context = self.context.clone();
        let layout = context.layout()?;
        let Some(cluster) = layout.cluster(&self.name) else {
            return Ok(());
        };
        let may_go = cluster.is_terminating() && may_go(&context, &layout, cluster);
        // There is no API server left to clean up in.
        if may_go && cluster.is_lost() {
            return context.home.remove_finalizer(cluster).await;
        }
        let connected = Member::connect(self.member.take(), &context, cluster, &self.changed).await;
        metrics::REACHABLE
            .with_label_values(&[&context.home.namespace, &self.name, &self.name])
            .set(connected.is_ok().into());
        let member = match connected {
            Ok(member) => self.member.insert(member),
            Err(error) => return self.report_unreachable(cluster, error).await,
        };
        // Until now nothing was made there, so a StorageCluster that never connected is deleted at
        // once.
        if !has_finalizer(&cluster.object) {
            return context.home.add_finalizer(cluster).await;
        }
        let outcome = match layout.store() {
            _ if may_go => take_down(&context, &layout, cluster, member).await,
            Ok(store) if store.is_terminating() => {
                take_down(&context, &layout, cluster, member).await
            }
            _ => deploy::reconcile(&context, &layout, cluster, member).await,
        };
        match outcome {
            Ok(report) => {
                let findings = [report.findings, vec![reachable()]].concat();
                context
                    .home
                    .publish(cluster, report.details, &findings)
                    .await?;
                report.fault.map_or(Ok(()), Err)
            }
            Err(error @ Error::Unreachable { .. }) => self.report_unreachable(cluster, error).await,
            // The pass read something stale, which is nothing to report.
            Err(error) if error.is_conflict() => Err(error),
            Err(error) => {
                context.turn.lock().release(&self.name);
                context.evictions.lock().note_unreachable(&self.name);
                let details = cluster.status.details.clone();
                let mut findings = vec![Finding::failed(&error), reachable()];
                findings.extend(interrupted_upgrade(cluster));
                context.home.publish(cluster, details, &findings).await?;
                // What only a person can mend shows up as a change, so there is nothing to retry.
                if matches!(error, Error::Blocked { .. }) {
                    Ok(())
                } else {
                    Err(error)
                }
            }
        }
    }

    /// Keeps the addresses in the status: the pods there may well be running.
    async fn report_unreachable(&mut self, cluster: &StorageCluster, error: Error) -> Result<()> {
        self.member = None;
        self.context.evictions.lock().note_unreachable(&self.name);
        self.context.turn.lock().release(&self.name);
        let hint = match cluster.is_terminating() {
            true => format!(
                "; if it is gone for good, annotate this resource with {LOST_ANNOTATION}=true"
            ),
            false => String::new(),
        };
        let mut findings = vec![
            Finding::not_ready(error.reason(), format!("{error}{hint}")),
            Finding::new(REACHABLE, false, error.reason(), &error),
        ];
        findings.extend(interrupted_upgrade(cluster));
        let details = ClusterStatus {
            handlers: None,
            nodes: None,
            ..cluster.status.details.clone()
        };
        self.context
            .home
            .publish(cluster, details, &findings)
            .await
            .and(Err(error))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.context.turn.lock().release(&self.name);
        self.context.evictions.lock().forget(&self.name);
        let _never_set = metrics::REACHABLE.remove_label_values(&[
            &self.context.home.namespace,
            &self.name,
            &self.name,
        ]);
    }
}

fn reachable() -> Finding {
    Finding::new(REACHABLE, true, "Connected", "its API server answers")
}

/// A pass that failed has not seen the old pods go, so the store must not turn Ready.
fn interrupted_upgrade(cluster: &StorageCluster) -> Option<Finding> {
    let message = "pods waited to be replaced when it was last seen";
    (cluster.status.is(UPGRADING) && !cluster.is_lost())
        .then(|| Finding::new(UPGRADING, true, "Interrupted", message))
}
