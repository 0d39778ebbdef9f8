//! What `strew doctor` makes of the roles' reports.

use std::collections::{BTreeMap, BTreeSet};

use strew_wire::control::{CatalogueStatus, Liveness, Standing, Symptom};

use super::clock::Time;
use crate::catalogue::StoreView;

/// As in the chart's alert.
const RENEW_WITHIN_SECONDS: i64 = 7 * 86_400;

pub struct Report {
    pub name: String,
    pub version: String,
    /// In seconds since 1970. Zero if it has not said.
    pub certificate_expires: i64,
}

/// The roles that should report and do not, and so have no links to try.
pub fn absent(view: &StoreView, catalogue: &CatalogueStatus) -> Vec<Symptom> {
    let start = Some("check that it runs and reaches the control nodes; its log says why not");
    let silent = |check: &str| Symptom::new(check, "silent".to_owned(), start);
    let mut symptoms = Vec::new();
    for site in &view.directory.topology.sites {
        let is_heard = view
            .roster
            .handlers
            .iter()
            .any(|it| it.cluster == site.name);
        if site.has_handler && !is_heard {
            symptoms.push(silent(&format!("{}'s handlers", site.name)));
        }
    }
    // A disk that was replaced stays listed beside its successor, under the same name.
    let nodes = || view.roster.nodes.values();
    let up = nodes().filter(|node| node.liveness == Liveness::Up);
    let up = BTreeSet::from_iter(up.map(|node| &node.name));
    let wanted = nodes()
        .filter(|node| node.liveness == Liveness::Suspect || node.standing != Standing::Draining);
    let wanted = BTreeSet::from_iter(wanted.map(|node| &node.name));
    symptoms.extend(wanted.difference(&up).map(|name| silent(name)));
    for replica in catalogue.replicas.iter().filter(|it| !it.leads) {
        let check = format!("the leader -> {}'s control node", replica.cluster);
        symptoms.push(match replica.up {
            true => Symptom::new(&check, "it answers".to_owned(), None),
            false => silent(&check),
        });
    }
    symptoms
}

pub fn clocks(time: &Time) -> Symptom {
    let fix = Some("set those hosts' clocks, and run NTP there");
    let wrong = time.wrong.iter();
    let wrong = Vec::from_iter(wrong.map(|(name, ahead)| format!("{name} is {ahead:+} s off")));
    match (time.is_disputed, wrong.is_empty()) {
        (true, _) => Symptom::new("clocks", "no majority agrees".to_owned(), fix),
        (false, false) => Symptom::new("clocks", wrong.join("; "), fix),
        (false, true) => Symptom::new("clocks", "they agree within 30 s".to_owned(), None),
    }
}

pub fn certificates(roles: &[Report], now_ms: u64) -> Symptom {
    let known = roles.iter().filter(|role| role.certificate_expires > 0);
    let Some(first) = known.min_by_key(|role| role.certificate_expires) else {
        return Symptom::new("certificates", "no role has said".to_owned(), None);
    };
    let left = first
        .certificate_expires
        .saturating_sub((now_ms / 1000) as i64);
    let found = format!(
        "the first to expire has {} days left: {}",
        left / 86_400,
        first.name
    );
    let fix = "renew it; on Kubernetes, check that the operator runs and reaches that cluster";
    Symptom::new(
        "certificates",
        found,
        (left < RENEW_WITHIN_SECONDS).then_some(fix),
    )
}

pub fn versions(roles: &[Report]) -> Symptom {
    let examples: BTreeMap<_, _> = roles.iter().map(|it| (&it.version, &it.name)).collect();
    if let [version] = Vec::from_iter(examples.keys())[..] {
        return Symptom::new("versions", format!("all run {version}"), None);
    }
    let each = examples
        .iter()
        .map(|(version, name)| format!("{name} runs {version}"));
    let fix =
        "finish the upgrade; each StorageCluster's Upgrading condition says what it waits for";
    Symptom::new("versions", Vec::from_iter(each).join("; "), Some(fix))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn role(name: &str, version: &str, days_left: i64) -> Report {
        Report {
            name: name.to_owned(),
            version: version.to_owned(),
            certificate_expires: days_left * 86_400,
        }
    }

    #[test]
    fn the_role_that_needs_attention_is_named() {
        let sound = [
            role("a", "1", 30),
            role("b", "1", 8),
            role("silent", "1", 0),
        ];
        assert_eq!(certificates(&sound, 0).fix, None);
        assert_eq!(versions(&sound).found, "all run 1");

        let mixed = [role("a", "1", 30), role("b", "2", 6)];
        let expiring = certificates(&mixed, 0);
        assert!(expiring.fix.is_some() && expiring.found.ends_with("6 days left: b"));
        assert_eq!(versions(&mixed).found, "a runs 1; b runs 2");

        let time = Time {
            wrong: vec![("b".to_owned(), -90)],
            ..Time::default()
        };
        assert_eq!(clocks(&time).found, "b is -90 s off");
    }
}
