//! Nodes that run outside Kubernetes.

use super::*;

#[tokio::test]
async fn a_self_hosted_node_joins_once_is_vetted_and_is_blocked_when_it_cheats() {
    let manifests = topology(
        &[("paris", 3)],
        "{code: {reedSolomon: {data: 2, parity: 1}}}",
    ) + &resource("StorageCluster", "shed", "{handlers: {replicas: 0}}");
    let store = start(
        &manifests,
        &[("STREW_AUDIT_EVERY", "100ms"), ("STREW_VET_FOR", "8s")],
    )
    .await;
    fill(&store.client("paris"), 6).await;
    let token = store.run(&[
        "nodes",
        "invite",
        "garage",
        "--cluster",
        "shed",
        "--label",
        "media=hdd",
    ]);
    let port = Port::claim();
    let controls = store
        .with_role("control")
        .map(|it| it.address.as_str())
        .collect::<Vec<_>>()
        .join(",");
    let argv = |folder: &str| {
        let folder = store.scratch.path().join(folder).display().to_string();
        let at = port.address;
        let line = format!(
            "storagenode --listen {at} --advertise {at} --metrics-listen 127.0.0.1:0 --capacity 1Gi --control {controls} --tls-dir {folder}/tls --data-dir {folder}/data --join-token {token}"
        );
        [STREW]
            .into_iter()
            .chain(line.split_whitespace())
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    store.spawn("garage", &argv("first"));
    let on_trial = store
        .wait_for("it gets trial pieces", |it| {
            node(it, "garage").is_some_and(|it| it.pieces > 0)
        })
        .await;
    assert_eq!(
        (
            node(&on_trial, "garage").unwrap().node.standing,
            on_trial.clusters[0].pieces
        ),
        (Standing::Vetting, 18)
    );
    assert!(fails(strew().args(&argv("second")[1..]).output().unwrap()).contains("has been used"));

    store
        .wait_for("it is trusted with pieces that count", |it| {
            node(it, "garage").unwrap().node.standing == Standing::Trusted
                && it.clusters[0].pieces == 12
        })
        .await;
    files_under(&store.scratch.path().join("first/data/pieces"))
        .iter()
        .for_each(|file| drop(std::fs::write(file, random_bytes(0, 700_000))));
    let is_blocked = |it: &Status| {
        node(it, "garage").is_some_and(|it| it.node.standing == Standing::Blocked && it.pieces == 0)
    };
    store
        .wait_for("it is blocked, and its pieces are rebuilt", |it| {
            is_blocked(it) && is_settled(it)
        })
        .await;
    assert!(store.run(&["nodes"]).contains("it lost or changed"));
    assert_filled(&store.client("paris"), 6).await;
}

#[tokio::test]
async fn one_disk_in_sections_survives_six_of_them() {
    let cluster = resource(
        "StorageCluster",
        "edge",
        "{nodePools: [{name: disk, replicas: 1, capacity: 1Gi, sections: 16}]}",
    );
    let policy = resource(
        "UploadPolicy",
        "default",
        "{code: {reedSolomon: {data: 10, parity: 6}}, spread: Section}",
    );
    let by_node = resource(
        "UploadPolicy",
        "wide",
        "{code: {reedSolomon: {data: 2, parity: 1}}}",
    );
    let store = Store::start(&format!("{cluster}{policy}")).await;
    store.apply(&format!("{cluster}{policy}{by_node}"));
    store
        .wait_for("other policies count the node once", |it| {
            it.policies.iter().any(|it| {
                it.problem
                    .as_ref()
                    .is_some_and(|it| it.contains("1 eligible node"))
            })
        })
        .await;
    let client = store.client("edge");
    fill(&client, 4).await;
    put(&client, "small", b"small").await;
    for sections in [1..=6, 7..=12] {
        let before = store.status().await.unwrap().nodes[0].audits_failed;
        for section in sections {
            std::fs::remove_dir_all(
                store
                    .process("edge-disk-0")
                    .data_dir
                    .join(format!("pieces/{section}")),
            )
            .or_else(|error| {
                if error.kind() == std::io::ErrorKind::NotFound {
                    Ok(())
                } else {
                    Err(error)
                }
            })
            .unwrap();
        }
        assert_filled(&client, 4).await;
        assert_reads(&client, "small", b"small").await;
        store
            .wait_for("they are repaired", |it| {
                it.nodes[0].audits_failed >= before + 24 && is_settled(it)
            })
            .await;
        eventually("all is healthy", async || {
            store
                .cli(&["check"])
                .output()
                .unwrap()
                .status
                .success()
                .then_some(())
                .ok_or(())
        })
        .await;
    }
}
