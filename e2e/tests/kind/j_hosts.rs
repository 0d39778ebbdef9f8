//! Hosts are drained, in all clusters at once, and then one is lost for good.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use strew_e2e::{Load, Site, Store, engine, eventually};

use crate::LARGE;

const DRAIN: &str = "drain --ignore-daemonsets --delete-emptydir-data";

/// Whether all three of its storage nodes, and its control node, are ready.
async fn is_whole(site: &Site) -> Result<bool> {
    let mut ready = 0;
    for role in ["storagenode", "control"] {
        for pod in site.pods(Some(role)).await? {
            let runs = json!(pod.status)["containerStatuses"][0]["ready"] == true;
            ready += usize::from(runs && pod.metadata.deletion_timestamp.is_none());
        }
    }
    Ok(ready == 4)
}

/// Fails as soon as two clusters lack a pod at once, and otherwise never returns.
async fn watch_tolerance(store: &Store, disturbed: &mut BTreeSet<&'static str>) -> Result<()> {
    loop {
        let whole = futures::future::try_join_all(store.sites().map(is_whole)).await?;
        let sites = store.sites().into_iter().zip(whole);
        let lacking = Vec::from_iter(sites.filter(|(_, whole)| !whole).map(|(site, _)| site.name));
        if lacking.len() > 1 {
            bail!("{lacking:?} lack pods at once");
        }
        disturbed.extend(lacking);
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

/// A cluster of one host has nowhere for a second handler, so its drain never ends. It may take the other pods.
async fn try_to_drain(site: &Site) -> Result<()> {
    let host = site.container();
    let ours = "--pod-selector=app.kubernetes.io/managed-by=strew-operator";
    let drained = site
        .kubectl(&format!("{DRAIN} {host} {ours} --timeout=30s"))
        .await;
    site.kubectl(&format!("uncordon {host}")).await?;
    ensure!(drained.is_err(), "{}'s only handler was evicted", site.name);
    Ok(())
}

async fn drain(site: &Site, host: &str) -> Result<()> {
    site.kubectl(&format!("{DRAIN} {host} --timeout=7m"))
        .await?;
    site.kubectl(&format!("uncordon {host}")).await.map(drop)
}

#[tokio::test]
#[ignore = "needs the clusters that e2e/run makes"]
async fn drains_everywhere_at_once_fail_no_request_and_a_lost_host_is_made_good() -> Result<()> {
    let store = Store::settled().await?;
    let hosts = store
        .berlin
        .kubectl("get nodes -o jsonpath={..metadata.name}")
        .await?;
    let hosts = Vec::from_iter(hosts.split(' '));
    assert_eq!(hosts.len(), 3, "the short run has one host in berlin");
    let [paris, berlin, madrid] = store.photos().await?;
    let berlin = berlin.through(&store.berlin.address().await?);
    paris.put("photos/before-drains", LARGE).await?;

    let load = Load::start(
        &[paris.clone(), berlin.clone(), madrid.clone()],
        "photos/drains",
    );
    let drain_all = async {
        for host in &hosts {
            let others = (try_to_drain(&store.paris), try_to_drain(&store.madrid));
            tokio::try_join!(others.0, others.1, drain(&store.berlin, host))?;
            println!("    drained {host}");
        }
        store.paris.settled().await
    };
    let mut disturbed = BTreeSet::new();
    tokio::select! {
        passed = watch_tolerance(&store, &mut disturbed) => passed?,
        drained = drain_all => drained?,
    }
    println!("    pods were evicted, one cluster at a time, in {disturbed:?}");
    assert!(disturbed.contains("berlin"));
    load.finish().await?;

    let load = Load::start(&[paris, madrid], "photos/lost-host");
    lose_a_host(&store).await?;
    load.finish().await?;
    berlin.verify("photos/before-drains", LARGE).await
}

async fn lose_a_host(store: &Store) -> Result<()> {
    let berlin = &store.berlin;
    store
        .paris
        .edit("ObjectStore", "strew", json!({"deadAfter": "30s"}))
        .await?;
    // The voter's host, unless that is also the API server's.
    let mut pods = berlin.pods(Some("control")).await?;
    pods.extend(berlin.pods(Some("storagenode")).await?);
    let mut hosts = pods
        .iter()
        .filter_map(|pod| pod.spec.as_ref()?.node_name.as_ref());
    let host = hosts
        .find(|host| **host != berlin.container())
        .context("no pod is on a worker")?;
    engine(&["kill", host]).await?;
    // Kubernetes alone would leave them there for as long as the Node is.
    eventually("its stateful pods are deleted", async || {
        let selection =
            format!("--field-selector spec.nodeName={host} -l statefulset.kubernetes.io/pod-name");
        let left = berlin
            .kubectl(&format!("get pods -o name {selection}"))
            .await?;
        ensure!(left.trim().is_empty(), "{left}");
        Ok(())
    })
    .await?;
    berlin.kubectl(&format!("delete node {host}")).await?;
    eventually("no claim is left on that host", async || {
        let claims = berlin.kubectl("get pvc -o json").await?;
        ensure!(!claims.contains(&format!("{host:?}")));
        ensure!(is_whole(berlin).await?);
        Ok(())
    })
    .await?;
    store.paris.settled().await?;
    let events = store
        .paris
        .kubectl("events --for storagecluster/berlin")
        .await?;
    assert!(events.contains("PodReplaced"), "{events}");
    for line in events.lines().filter(|line| line.contains("Replaced")) {
        println!("    {line}");
    }
    let status = store.paris.get("ObjectStore", "strew").await?["status"].take();
    assert_eq!(status["voters"], "3/3");
    store
        .paris
        .edit("ObjectStore", "strew", json!({"deadAfter": null}))
        .await
}
