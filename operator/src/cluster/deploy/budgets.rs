//! Sets the disruption budgets of a cluster's storage nodes and control nodes. `evictions` decides what they allow.

use std::collections::BTreeMap;
use std::time::Instant;

use k8s_openapi::api::policy::v1::PodDisruptionBudget;

use super::Pass;
use crate::Result;
use crate::build::{CONTROL, HANDLER, STORAGE_NODE, names};
use crate::cluster::evictions::{Allowance, Request, controls_to_spare, nodes_to_spare};
use crate::cluster::hosts::Host;
use crate::cluster::pods::{self, PodSummary};
use crate::cluster::rollout::Step;

impl Pass<'_> {
    pub(super) async fn budgets(&mut self) -> Result<()> {
        let cluster = self.site.name;
        let clusters = self.layout.clusters.iter().filter(|it| !it.is_lost());
        let others: Vec<&str> = clusters
            .map(|it| it.name())
            .filter(|name| *name != cluster)
            .collect();
        let ready = |name: &str| {
            self.seen
                .pods
                .iter()
                .any(|pod| pod.name == name && pod.ready)
        };
        // A node that the store has given up, or has never seen, is not waited for.
        let is_counted =
            |name: &&String| ready(name) || self.view.is_none_or(|view| view.expects(name));
        let nodes = self.seen.nodes.iter().filter(is_counted).count();
        let controls = self.seen.expected_controls;

        let drained_nodes = self.most_on_a_drained_host(STORAGE_NODE);
        let drained_controls = self.most_on_a_drained_host(CONTROL);
        let granted = self.context.evictions.lock().nodes_begun(cluster);
        // The store hears of an eviction later than this pass does, and the allowance must not shrink meanwhile.
        let gone = nodes.saturating_sub(self.seen.ready(STORAGE_NODE));
        let view = self.view.ok_or("no control node answers".to_owned());
        let spare_nodes = view
            .clone()
            .and_then(|it| nodes_to_spare(it, cluster, drained_nodes + gone, granted));
        let others_wait = drained_nodes + self.most_on_a_drained_host(HANDLER) > 0;
        let spare_controls = view.and_then(|it| controls_to_spare(it, others_wait));
        // A cluster whose drains cannot be seen may always have one, and a store's only cluster has no turn to wait for.
        let always = !self.member.sees_hosts() || others.is_empty();
        let wanted = |drained: usize, spare: &Result<usize, String>| {
            spare
                .clone()
                .ok()
                .filter(|_| always || drained > 0)
                .unwrap_or(0)
        };
        let mut request = Request {
            wanted: Allowance {
                nodes: wanted(drained_nodes, &spare_nodes).min(nodes),
                controls: wanted(drained_controls, &spare_controls).min(controls),
            },
            is_open: false,
            is_disturbed: self.seen.ready(STORAGE_NODE) < nodes
                || self.seen.ready(CONTROL) < controls,
            is_restarting: matches!(self.seen.step, Some(Step::Restart(_) | Step::CloseBudgets)),
            is_blind: self.view.is_none(),
        };
        for name in [names::storage(cluster), names::control(cluster)] {
            let budget = self.member.caches.get::<PodDisruptionBudget>(&name)?;
            request.is_open |= budget.as_ref().is_some_and(may_allow);
            request.is_disturbed |= budget.as_ref().is_some_and(is_short);
        }
        let answer = self
            .context
            .evictions
            .lock()
            .ask(cluster, &others, request, Instant::now());

        let allowed = answer.clone().unwrap_or_default();
        let refusals = [
            (drained_nodes, spare_nodes),
            (drained_controls, spare_controls),
        ];
        let mut waiting = refusals.into_iter().filter(|(drained, _)| *drained > 0);
        self.seen.evictions_held = waiting.find_map(|(_, spare)| match (spare, &answer) {
            (Err(why), _) => Some(why),
            (Ok(_), Err(other)) => Some(format!("waiting for the pods in {other} to be at rest")),
            (Ok(_), Ok(_)) => None,
        });
        if !self.seen.nodes.is_empty() {
            let name = names::storage(cluster);
            self.apply(
                self.site
                    .budget_keeping(&name, STORAGE_NODE, nodes - allowed.nodes),
            )
            .await?;
        }
        if controls > 0 {
            let name = names::control(cluster);
            self.apply(
                self.site
                    .budget_keeping(&name, CONTROL, controls - allowed.controls),
            )
            .await?;
        }
        Ok(())
    }

    pub(super) fn is_on_drained_host(&self, pod: &PodSummary) -> bool {
        let host = pod.host.as_deref().filter(|_| !pod.terminating);
        host.is_some_and(|host| self.member.host(host) == Host::Cordoned)
    }

    fn most_on_a_drained_host(&self, component: &str) -> usize {
        let mut counts = BTreeMap::<_, usize>::new();
        for pod in pods::of(&self.seen.pods, component).filter(|pod| self.is_on_drained_host(pod)) {
            *counts.entry(&pod.host).or_default() += 1;
        }
        counts.into_values().max().unwrap_or(0)
    }
}

/// Until its controller has seen its spec, an eviction that was allowed just before may not show yet.
fn may_allow(budget: &PodDisruptionBudget) -> bool {
    budget.status.as_ref().is_none_or(|status| {
        status.observed_generation < budget.metadata.generation || status.disruptions_allowed > 0
    })
}

fn is_short(budget: &PodDisruptionBudget) -> bool {
    let status = budget.status.as_ref();
    status.is_some_and(|status| status.current_healthy < status.desired_healthy)
}
