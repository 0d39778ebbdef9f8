//! Decides which cluster may have pods evicted, and how many.
//!
//! Kubernetes counts evictions only within a cluster. So all the budgets are closed, but for those of one cluster at a
//! time: one where a drain waits, and only while the store can spare what would go. They stay as they are while the
//! operator is away.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use strew_wire::control::Liveness;
use strew_wire::pki::Role;

use crate::control::View;

/// A cluster that has not used its turn gives it up after this long, if another waits.
const TURN: Duration = Duration::from_secs(30);

/// How many pods may go.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Allowance {
    pub nodes: usize,
    pub controls: usize,
}

impl Allowance {
    pub fn is_any(self) -> bool {
        self != Self::default()
    }
}

/// What a cluster's pass has seen.
#[derive(Clone, Copy, Debug, Default)]
pub struct Request {
    /// What a drain here could use, and the store can spare.
    pub wanted: Allowance,
    /// Its API server may still allow an eviction.
    pub is_open: bool,
    /// A pod that the store counts on is not ready.
    pub is_disturbed: bool,
    /// The rollout is about to restart a pod here.
    pub is_restarting: bool,
    /// No control node answers, as when the drain has just taken the leader.
    pub is_blind: bool,
}

#[derive(Default)]
struct Standing {
    request: Request,
    granted: Allowance,
    /// How many storage nodes it was allowed when the store could last be asked.
    nodes_begun: usize,
    turn_began: Option<Instant>,
}

/// By cluster.
#[derive(Default)]
pub struct Evictions(BTreeMap<String, Standing>);

impl Evictions {
    /// What `cluster` may allow now, or the cluster that it waits for. Each of `others` must have been heard from.
    pub fn ask(
        &mut self,
        cluster: &str,
        others: &[&str],
        request: Request,
        now: Instant,
    ) -> Result<Allowance, String> {
        let own = self.0.remove(cluster).unwrap_or_default();
        let has_turn = own.granted.is_any();
        let is_in_the_way = |name: &&&str| {
            let Some(other) = self.0.get(**name) else {
                return true;
            };
            let Request {
                wanted,
                is_open,
                is_disturbed,
                is_restarting,
                ..
            } = other.request;
            let is_owed = wanted.is_any() && other.turn_began < own.turn_began;
            let must_yield = !has_turn || own.turn_began.is_some_and(|began| now - began >= TURN);
            other.granted.is_any()
                || is_open
                || is_disturbed
                || is_restarting
                // A drain that has begun here is let finish, or its pods would never return.
                || (is_owed && must_yield && !request.is_disturbed)
        };
        let answer = match others.iter().find(is_in_the_way) {
            _ if request.is_restarting => Err(cluster.to_owned()),
            Some(other) => Err((*other).to_owned()),
            None => Ok(request.wanted),
        };
        let granted = answer.clone().unwrap_or_default();
        let turn_began = if granted.is_any() && !has_turn {
            Some(now)
        } else {
            own.turn_began
        };
        self.0.insert(
            cluster.to_owned(),
            Standing {
                request,
                granted,
                nodes_begun: match request.is_blind {
                    true => own.nodes_begun,
                    false => granted.nodes,
                },
                turn_began,
            },
        );
        answer
    }

    pub fn nodes_begun(&self, cluster: &str) -> usize {
        self.0.get(cluster).map_or(0, |it| it.nodes_begun)
    }

    /// Whether a pod could be evicted in any of these clusters.
    pub fn any_open(&self, clusters: &[&str]) -> bool {
        let is_open = |it: &Standing| it.granted.is_any() || it.request.is_open;
        clusters
            .iter()
            .any(|name| self.0.get(*name).is_none_or(is_open))
    }

    /// Notes that a cluster's budgets can be neither read nor changed. If they were open, they stay in the way.
    pub fn note_unreachable(&mut self, cluster: &str) {
        let standing = self.0.entry(cluster.to_owned()).or_default();
        standing.request = Request {
            is_open: standing.request.is_open || standing.granted.is_any(),
            ..Request::default()
        };
        standing.granted = Allowance::default();
        standing.nodes_begun = 0;
    }

    pub fn forget(&mut self, cluster: &str) {
        self.0.remove(cluster);
    }
}

/// How many of a cluster's storage nodes the store can spare, or why none.
///
/// `on_one_host` is the most that a drained host there has, with those that have gone already. `granted` is what the
/// cluster was last allowed.
pub fn nodes_to_spare(
    view: &View,
    cluster: &str,
    on_one_host: usize,
    granted: usize,
) -> Result<usize, String> {
    let status = &view.status;
    if status.needs_recovery.is_some() {
        return Err("the store waits for `strew recover`".to_owned());
    }
    // A local volume's pod returns only with its host, so a drain must be able to take all of that host's together.
    let outlasts_cluster = status.policies.iter().all(|it| it.tolerates.clusters > 0);
    let counted = || {
        status
            .nodes
            .iter()
            .filter(|it| it.node.identity.role == Role::StorageNode && !it.drained)
    };
    let away = || counted().filter(|it| it.node.liveness == Liveness::Suspect);
    if let Some(first) = away().next() {
        let is_midway =
            granted > 1 && outlasts_cluster && away().all(|it| it.node.cluster() == cluster);
        return is_midway
            .then_some(granted)
            .ok_or(format!("the node {} is down", first.node.name));
    }
    let lacking = status.segments.degraded + status.segments.unavailable;
    if lacking == 0 {
        return Ok(if outlasts_cluster {
            on_one_host.max(1)
        } else {
            1
        });
    }
    // A dead disk whose pieces have nowhere to go must not hold up every drain until it is replaced.
    let is_stuck = !view.is_repairing
        && counted().any(|it| it.node.liveness == Liveness::Dead && it.pieces > 0);
    match is_stuck && status.segments.unavailable == 0 && view.least_margin >= Some(1) {
        true => Ok(1),
        false => Err(format!("{lacking} segments wait for repair")),
    }
}

/// Whether the catalogue can spare a control node, or why not.
///
/// The only one is no safer later, so it may go too. But it goes last: while it is away no other budget can open, and on
/// a local volume it is away until the drain has ended.
pub fn controls_to_spare(view: &View, others_wait: bool) -> Result<usize, String> {
    if view.voters().count() < 2 && others_wait {
        return Err("the control node goes after the other pods on its host".to_owned());
    }
    if let Some(down) = view.voters().find(|voter| !voter.up) {
        return Err(format!("the voter in {} is down", down.cluster));
    }
    let is_settled = view.catalogue.as_ref().is_some_and(|it| it.is_settled);
    match is_settled || view.voters().count() < 2 {
        true => Ok(1),
        false => Err("the voters are catching up".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use strew_wire::control::PolicyStatus;

    use super::*;
    use crate::control::samples::{node, view, with_voters};

    const ONE: Allowance = Allowance {
        nodes: 1,
        controls: 0,
    };

    #[test]
    fn clusters_take_turns_and_never_overlap() {
        let start = Instant::now();
        let mut evictions = Evictions::default();
        let mut ask = |cluster, request, seconds| {
            let other = if cluster == "a" { "b" } else { "a" };
            evictions
                .ask(
                    cluster,
                    &[other],
                    request,
                    start + Duration::from_secs(seconds),
                )
                .is_ok()
        };
        let wants = Request {
            wanted: ONE,
            ..Request::default()
        };
        let open = Request {
            is_open: true,
            ..wants
        };
        assert!(!ask("a", wants, 0), "b may be open from before");
        assert!(ask("b", wants, 0));
        assert!(!ask("a", wants, 1));
        assert!(ask("b", open, 29));
        assert!(
            ask(
                "b",
                Request {
                    is_disturbed: true,
                    ..open
                },
                31
            ),
            "it is midway"
        );
        assert!(!ask("b", open, 32));
        assert!(!ask("a", wants, 33), "b's API server has yet to close");
        assert!(!ask("b", wants, 34));
        assert!(ask("a", wants, 35));
        assert!(!ask(
            "a",
            Request {
                is_restarting: true,
                ..wants
            },
            36
        ));
        assert!(!ask("b", wants, 37));
    }

    #[test]
    fn a_drain_that_took_the_leader_goes_on_once_there_is_another() {
        let mut evictions = Evictions::default();
        let mut begun_after = |nodes, is_blind| {
            let request = Request {
                wanted: Allowance { nodes, controls: 0 },
                is_blind,
                ..Request::default()
            };
            evictions.ask("a", &[], request, Instant::now()).unwrap();
            evictions.nodes_begun("a")
        };
        assert_eq!(begun_after(3, false), 3);
        assert_eq!(begun_after(0, true), 3);
        assert_eq!(begun_after(0, false), 0, "the store has said no");
    }

    #[test]
    fn the_only_control_node_leaves_its_host_last() {
        let alone = with_voters(&["paris"]);
        assert!(controls_to_spare(&alone, true).is_err());
        assert_eq!(controls_to_spare(&alone, false), Ok(1));
        let mut three = with_voters(&["berlin", "madrid", "paris"]);
        three.catalogue.as_mut().unwrap().is_settled = true;
        assert_eq!(controls_to_spare(&three, true), Ok(1));
    }

    #[test]
    fn a_dead_disk_holds_drains_only_while_it_is_being_rebuilt_or_leaves_no_margin() {
        let mut view = view(vec![node("berlin-ssd-0", 9)]);
        let spare = |view: &View| nodes_to_spare(view, "paris", 1, 0).ok();
        view.status.nodes[0].node.liveness = Liveness::Suspect;
        assert_eq!(spare(&view), None);
        view.status.nodes[0].node.liveness = Liveness::Dead;
        assert_eq!(spare(&view), Some(1));
        view.status.segments.degraded = 9;
        view.least_margin = Some(1);
        assert_eq!(spare(&view), Some(1));
        view.is_repairing = true;
        assert_eq!(spare(&view), None);
        view.is_repairing = false;
        view.least_margin = Some(0);
        assert_eq!(spare(&view), None);
    }

    #[test]
    fn a_whole_host_goes_only_if_every_policy_outlasts_a_cluster() {
        let mut view = view(vec![node("paris-ssd-0", 9)]);
        view.status.policies = vec![PolicyStatus::default()];
        assert_eq!(nodes_to_spare(&view, "paris", 3, 0), Ok(1));
        view.status.policies[0].tolerates.clusters = 1;
        assert_eq!(nodes_to_spare(&view, "paris", 3, 0), Ok(3));
        view.status.nodes[0].node.liveness = Liveness::Suspect;
        assert_eq!(nodes_to_spare(&view, "paris", 2, 3), Ok(3));
        assert!(nodes_to_spare(&view, "berlin", 2, 3).is_err());
    }
}
