//! Drains and rebalancing.

use super::*;

#[tokio::test]
async fn a_drain_moves_pieces_first_and_waits_if_it_would_break_a_policy() {
    let with = |nodes: &[u32], policy: &str| {
        topology(
            &["paris", "berlin", "madrid", "oslo"]
                .into_iter()
                .zip(nodes.iter().copied())
                .collect::<Vec<_>>(),
            policy,
        )
    };
    let policy = "{code: {reedSolomon: {data: 4, parity: 2}}, tolerate: {clusters: 1}}";
    let store = Store::start(&with(&[3, 2, 2, 2], policy)).await;
    fill(&store.client("paris"), 6).await;
    store.apply(&with(&[2, 2, 2], policy));
    let leaving = ["paris-disk-2", "oslo-disk-0", "oslo-disk-1"];
    store
        .wait_for("they drain", |it| {
            assert_eq!(it.segments.unavailable, 0);
            it.clusters.len() == 3
                && is_settled(it)
                && leaving.iter().all(|name| node(it, name).unwrap().drained)
        })
        .await;
    leaving
        .into_iter()
        .chain(["oslo-handler-0"])
        .for_each(|name| store.kill(name));
    assert_healed(&store, 6).await;

    // First the policy itself cannot be met; then it can, but the objects that were written under the old one cannot.
    for (policy, why) in [
        (policy, "needs 6 nodes"),
        (
            "{code: {reedSolomon: {data: 2, parity: 2}}}",
            "strew migrate",
        ),
    ] {
        store.apply(&with(&[2, 2], policy));
        let status = store
            .wait_for("the drain says why it waits", |it| {
                it.repair
                    .drain_blocked
                    .as_ref()
                    .is_some_and(|it| it.contains(why))
            })
            .await;
        assert_eq!(
            (
                status.clusters[2].pieces,
                status.clusters[2].draining,
                status.segments.healthy
            ),
            (12, true, 6)
        );
    }
    assert_eq!(store.json(&["migrate", BUCKET])["segments"], 6);
    assert_eq!(store.json(&["migrate", BUCKET])["segments"], 0);
    store
        .wait_for("madrid drains", |it| {
            it.clusters.len() == 2 && is_settled(it)
        })
        .await;
    ["madrid", "berlin"]
        .into_iter()
        .for_each(|cluster| store.kill_cluster(cluster));
    assert_filled(&store.client("paris"), 6).await;
}

#[tokio::test]
async fn an_upload_whose_nodes_drain_under_it_is_refused() {
    use std::io::Write;
    let with = |pool: &str| {
        let pools = format!("{{nodePools: [{pool}{{name: new, replicas: 3, capacity: 1Gi}}]}}");
        let prefer = "prefer: [{weight: 100, selector: {matchLabels: {age: old}}}]";
        let policy = format!(
            "{{code: {{reedSolomon: {{data: 2, parity: 1}}}}, segmentSize: 1Mi, {prefer}}}"
        );
        resource("StorageCluster", "paris", &pools) + &resource("UploadPolicy", "default", &policy)
    };
    let store = Store::start(&with(
        "{name: old, replicas: 3, capacity: 1Gi, labels: {age: old}}, ",
    ))
    .await;
    let piped = std::process::Stdio::piped;
    let mut upload = store
        .cli(&["put", "-", "test/long"])
        .stdin(piped())
        .stderr(piped())
        .spawn()
        .unwrap();
    upload
        .stdin
        .as_mut()
        .unwrap()
        .write_all(&random_bytes(1, 40 << 20))
        .unwrap();
    store.apply(&with(""));
    store
        .wait_for("the old pool counts as drained", |it| {
            it.nodes.iter().filter(|it| it.drained).count() == 3
        })
        .await;
    assert!(fails(upload.wait_with_output().unwrap()).contains("send it again"));
    assert_eq!(
        get(&store.client("paris"), "long").await.unwrap_err().kind,
        strew_client::Kind::NoSuchKey
    );
}

#[tokio::test]
async fn new_capacity_takes_its_share() {
    let policy = "{code: {reedSolomon: {data: 2, parity: 2}}}";
    let mut store = Store::start(&topology(&[("paris", 2), ("berlin", 2)], policy)).await;
    fill(&store.client("paris"), 12).await;
    store
        .reopen(Some(&topology(
            &[("paris", 4), ("berlin", 2), ("madrid", 1)],
            policy,
        )))
        .await;
    let pieces = |status: &Status, name: &str| node(status, name).unwrap().pieces;
    store
        .wait_for("the new cluster and nodes fill", |it| {
            pieces(it, "madrid-disk-0") == 12
                && pieces(it, "paris-disk-2").min(pieces(it, "paris-disk-3")) >= 2
        })
        .await;
    assert_filled(&store.client("madrid"), 12).await;
}
