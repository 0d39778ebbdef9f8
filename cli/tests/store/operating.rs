//! What the roles do for an operator: `strew doctor`, declared settings, and finding a control node that has moved.

use strew_wire::control::{ConfigureBucket, GetCatalogue, GetSettings, Setting};
use strew_wire::record::{CorsRule, Versioning};

use crate::harness::*;
use strew_wire::control::{Liveness, NodeStatus};

#[tokio::test]
async fn the_doctor_tries_each_link_both_ways_and_names_what_is_wrong() {
    let store = Store::start(DEFAULT_MANIFESTS).await;
    let doctor = || store.cli(&["doctor"]).output().unwrap();
    let healthy = eventually("all is well", async || {
        let output = doctor();
        output
            .status
            .success()
            .then(|| output.clone())
            .ok_or(output)
    });
    let report = succeeds(healthy.await);
    for line in [
        "paris -> berlin's handler",
        "berlin -> paris's handler",
        "madrid -> the control node",
        "clocks",
        "certificates",
        "versions",
    ] {
        assert!(report.contains(&format!("ok    {line}")), "{report}");
    }

    // It reports to the leader, and nobody can reach it where it says.
    let handler = store.process("madrid-handler-0");
    let nowhere = Port::claim();
    let mut argv = handler.argv.clone();
    set_flag(&mut argv, "--advertise", nowhere.address.to_string());
    store.kill(&handler.name);
    store.spawn(&handler.name, &argv);
    eventually("the link is named", async || {
        let output = doctor();
        let report = String::from_utf8_lossy(&output.stdout).into_owned();
        let is_named = report.contains(&format!(
            "FAIL  paris -> madrid's handler at {}",
            nowhere.address
        ));
        (is_named && output.status.code() == Some(1))
            .then_some(())
            .ok_or(report)
    })
    .await;
}

#[tokio::test]
async fn the_doctor_names_a_node_long_after_it_was_given_up() {
    let impatient = resource("ObjectStore", "store", "{deadAfter: 5s}");
    let store = Store::start(&(topology(&[("paris", 3)], "{}") + &impatient)).await;
    store.kill("paris-disk-2");
    let is_dead =
        |it: &NodeStatus| it.node.name == "paris-disk-2" && it.node.liveness == Liveness::Dead;
    store
        .wait_for("it is dead", |status| status.nodes.iter().any(is_dead))
        .await;
    let output = store.cli(&["doctor"]).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("FAIL  paris-disk-2"), "{report}");
}

#[tokio::test]
async fn what_a_bucket_declares_is_kept_so_and_the_rest_is_left_alone() {
    let spec = "{storeRef: {name: strew}, objectLock: {defaultRetention: {mode: Compliance, days: 1}}, \
                lifecycle: [{prefix: tmp/, expireAfterDays: 3}]}";
    let store = Store::start(&format!(
        "{DEFAULT_MANIFESTS}{}",
        resource("Bucket", "vault", spec)
    ))
    .await;
    let client = store.any_client();
    let bucket = async || {
        let buckets = client
            .call(&strew_wire::native::ListBuckets {})
            .await
            .unwrap();
        buckets.into_iter().find(|it| it.name == "vault").unwrap()
    };
    let is_declared = async || {
        let rules = bucket().await.lifecycle;
        let days = Vec::from_iter(rules.iter().map(|rule| rule.expire_days));
        (days == [Some(3)]).then_some(()).ok_or(rules)
    };
    eventually("it has its rule", is_declared).await;
    let settings = client.call(&GetSettings::of("vault")).await.unwrap();
    assert!(settings.object_lock.unwrap().default_retention.is_some());
    assert_eq!(bucket().await.versioning, Versioning::Enabled);

    for setting in [
        Setting::Cors(vec![CorsRule::default()]),
        Setting::Lifecycle(Vec::new()),
    ] {
        let name = "vault".to_owned();
        client
            .call(&ConfigureBucket { name, setting })
            .await
            .unwrap();
    }
    eventually("it has its rule again", is_declared).await;
    assert_eq!(bucket().await.cors.len(), 1);
}

#[tokio::test]
async fn control_nodes_that_move_are_found_though_every_list_is_stale() {
    let options = Options {
        manifests: DEFAULT_MANIFESTS.to_owned(),
        ..Options::default()
    };
    let store = Store::start_on(Catalogue::Replicated, options).await;
    let controls = Vec::from_iter(store.with_role("control"));
    let start_at = |control: &Process, address: String| {
        let mut argv = control.argv.clone();
        set_flag(&mut argv, "--listen", address.clone());
        argv.push(format!("--advertise={address}"));
        store.spawn(&control.name, &argv);
    };
    let ports = [Port::claim(), Port::claim()];
    for (control, port) in controls.iter().zip(&ports) {
        store.kill(&control.name);
        start_at(control, port.address.to_string());
        eventually("the leader knows where it is", async || {
            let catalogue = store.any_client().call(&GetCatalogue::default()).await;
            let replicas = catalogue.map(|it| it.replicas).unwrap_or_default();
            let is_known = replicas
                .iter()
                .any(|it| it.address == port.address.to_string());
            (is_known && replicas.iter().all(|it| it.up))
                .then_some(())
                .ok_or(replicas)
        })
        .await;
    }

    // Only the third is where the lists say, and one of the others is to lead.
    let leader = &controls[0].cluster;
    let spec = format!("{{catalogue: {{replicated: {{preferredLeader: {leader}}}}}}}");
    store.apply(&format!(
        "{DEFAULT_MANIFESTS}{}",
        resource("ObjectStore", "strew", &spec)
    ));
    store
        .wait_for("one that has moved leads", |it| it.leader == *leader)
        .await;
    put(&store.client("berlin"), "moved", b"found").await;
    assert_reads(&store.client("madrid"), "moved", b"found").await;
}
