//! Replaces a pod whose host is dead, and a claim whose volume went with its host. `hosts` decides when.

use std::time::Duration;

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use strew_model::spec::DEFAULT_DEAD_AFTER;

use super::Pass;
use crate::Result;
use crate::build::{COMPONENT_LABEL, CONTROL, DATA_VOLUME, STORAGE_NODE};
use crate::cluster::hosts::{self, Host};
use crate::cluster::pods;
use crate::control::View;
use crate::kubernetes::{ObjectExt, kind};
use crate::layout::Catalogue;

/// On a claim: the host that its pod last ran on.
const LAST_HOST_ANNOTATION: &str = "strew.dev/last-host";
/// Kubernetes notes on a claim the host that its volume was made for. A network volume may have left that long ago.
const FIRST_HOST_ANNOTATION: &str = "volume.kubernetes.io/selected-node";

impl Pass<'_> {
    pub(super) async fn replace_stranded(&mut self) -> Result<()> {
        if !self.member.sees_hosts() {
            return Ok(());
        }
        let dead_after = self.site.store.dead_after.as_deref();
        let dead_after = dead_after.unwrap_or(DEFAULT_DEAD_AFTER);
        // A control node refuses such a spec, and the ObjectStore's status says so.
        let Ok(dead_after) = humantime::parse_duration(dead_after) else {
            return Ok(());
        };
        let caches = &self.member.caches;
        for pod in caches.all::<Pod>()? {
            let claim = self.data_claim(&pod)?;
            if let Some(host) = pod.spec.as_ref().and_then(|it| it.node_name.as_deref()) {
                if let Some(claim) = &claim {
                    self.note_host(claim, host).await?;
                }
                self.leave_dead_host(&pod, host, dead_after).await?;
            } else if let Some(claim) = claim.filter(|it| self.can_give_up(it, &pod, dead_after)) {
                caches.delete(&claim).await?;
                caches.delete(&pod).await?;
                let message = format!(
                    "replacing {}, whose volume went with its host",
                    claim.name()
                );
                self.event("ClaimReplaced", message).await;
            }
        }
        Ok(())
    }

    fn data_claim(&self, pod: &Pod) -> Result<Option<PersistentVolumeClaim>> {
        let mut volumes = pod.spec.iter().flat_map(|it| it.volumes.iter().flatten());
        let data = volumes.find(|it| it.name == DATA_VOLUME);
        let source = data.and_then(|it| it.persistent_volume_claim.as_ref());
        source.map_or(Ok(None), |it| self.member.caches.get(&it.claim_name))
    }

    async fn note_host(&self, claim: &PersistentVolumeClaim, host: &str) -> Result<()> {
        if claim.annotation(LAST_HOST_ANNOTATION) == Some(host) {
            return Ok(());
        }
        let mut changes = PersistentVolumeClaim::default();
        let note = (LAST_HOST_ANNOTATION.to_owned(), host.to_owned());
        changes.metadata.annotations = Some([note].into());
        match self.member.caches.patch(claim, &changes).await {
            // Kubernetes writes to a new claim too, and the next pass sees that.
            Err(error) if error.is_conflict() || error.is_not_found() => Ok(()),
            patched => patched.map(drop),
        }
    }

    /// A StatefulSet makes no new pod until the old one is gone, which a dead host never confirms. The two cannot share
    /// a volume, which is attached to one host at a time. Kubernetes itself deletes the pods of a Node that is gone.
    async fn leave_dead_host(&self, pod: &Pod, host: &str, dead_after: Duration) -> Result<()> {
        let is_dead = matches!(self.member.host(host), Host::Down(time) if time >= dead_after);
        let is_given_up = match pod.label(COMPONENT_LABEL) {
            // If it is the only one, there is nobody to ask.
            Some(CONTROL) => true,
            Some(STORAGE_NODE) => self.view.is_some_and(|view| !view.expects(pod.name())),
            _ => false,
        };
        if is_dead && is_given_up {
            let pods = self.member.caches.of(kind::POD);
            pods.force_delete(&pod.metadata).await?;
            let message = format!("replacing {}, whose host {host} is dead", pod.name());
            self.event("PodReplaced", message).await;
        }
        Ok(())
    }

    fn can_give_up(&self, claim: &PersistentVolumeClaim, pod: &Pod, dead_after: Duration) -> bool {
        let Some((view, since)) = self.view.zip(pods::stranded_since(pod)) else {
            return false;
        };
        let host =
            last_host(view, claim, pod.name()).map_or(Host::Unknown, |it| self.member.host(it));
        let is_safe = match pod.label(COMPONENT_LABEL) {
            Some(STORAGE_NODE) => hosts::can_give_up_node(view, pod.name(), host),
            _ => {
                self.catalogue == Catalogue::Replicated
                    && hosts::elapsed(since) >= dead_after
                    && hosts::can_give_up_replica(view, self.site.name)
            }
        };
        host.is_dead(dead_after) && is_safe
    }
}

fn last_host<'a>(
    view: &'a View,
    claim: &'a PersistentVolumeClaim,
    pod: &'a str,
) -> Option<&'a str> {
    let reported = view.nodes_named(pod).last();
    claim
        .annotation(LAST_HOST_ANNOTATION)
        .or(reported.map(|it| it.node.host.as_str()))
        .or(claim.annotation(FIRST_HOST_ANNOTATION))
        .filter(|host| !host.is_empty())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::control::samples::{node, view};
    use crate::kubernetes::sample;

    #[test]
    fn a_volume_that_has_moved_is_not_taken_to_be_on_its_first_host() {
        let mut view = view(vec![node("paris-ssd-0", 9)]);
        view.status.nodes[0].node.host = "reported".to_owned();
        let host = |annotations, pod| {
            let claim = sample(json!({"metadata": {"annotations": annotations}}));
            last_host(&view, &claim, pod).unwrap().to_owned()
        };
        let unseen = json!({FIRST_HOST_ANNOTATION: "first"});
        let seen = json!({FIRST_HOST_ANNOTATION: "first", LAST_HOST_ANNOTATION: "last"});
        assert_eq!(host(seen, "voter"), "last");
        assert_eq!(host(unseen.clone(), "paris-ssd-0"), "reported");
        assert_eq!(host(unseen, "voter"), "first");
    }
}
