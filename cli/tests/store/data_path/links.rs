//! Links carry what the plan says.

use super::*;

fn plan(file: &Path, from: &str, size: usize) -> serde_json::Value {
    let args = [
        "plan",
        "--from",
        from,
        "--size",
        &size.to_string(),
        "-o",
        "json",
        "-f",
    ];
    serde_json::from_str(&succeeds(strew().args(args).arg(file).output().unwrap())).unwrap()
}

fn expected() -> BTreeMap<String, serde_json::Value> {
    serde_json::from_slice(&std::fs::read(example("expected.json")).unwrap()).unwrap()
}

#[test]
fn plan_gives_the_best_known_costs() {
    assert_eq!(expected().len(), 6);
    for (topology, expected) in expected() {
        let plan = plan(
            &example(&format!("{topology}.yaml")),
            expected["from"].as_str().unwrap(),
            64 << 20,
        );
        for field in ["cost", "costSendingPieces"] {
            assert_near(
                &format!("{topology} {field}"),
                plan[field].as_f64().unwrap(),
                expected[field].as_f64().unwrap(),
                0.01,
            );
        }
    }
}

/// Writes through the first cluster, and holds each link's bytes and each handler's work to the plan.
async fn assert_follows_plan(manifests: &str) -> Store {
    let store = Store::start(manifests).await;
    let bytes = random_bytes(1, 10_000_000);
    let plan = plan(
        &store.dir().join("manifests.yaml"),
        store.first_cluster(),
        bytes.len(),
    );
    put(&store.client(store.first_cluster()), "file", &bytes).await;
    let mut planned_total = 0.0;
    for hop in plan["hops"].as_array().unwrap() {
        let labels = ["from", "to", "payload"].map(|label| format!("{label}={}", hop[label]));
        let handler = format!("{}-handler-0", hop["from"].as_str().unwrap());
        let sent = store
            .metric(
                &handler,
                "strew_link_bytes_total",
                &[&labels[0], &labels[1], &labels[2], "purpose=\"write\""],
            )
            .await;
        assert_near(
            &labels.join(" "),
            sent,
            hop["bytes"].as_f64().unwrap(),
            0.02,
        );
        planned_total += hop["bytes"].as_f64().unwrap();
    }
    assert_near(
        "all links",
        store.link_bytes("write").await,
        planned_total,
        0.02,
    );

    let mut hops = vec![&plan["tree"]];
    while let Some(hop) = hops.pop() {
        let rows = |hop: &serde_json::Value, field: &str| hop[field].as_array().unwrap().clone();
        let next = hop["next"].as_array().unwrap();
        let needed = rows(hop, "store")
            .into_iter()
            .chain(next.iter().flat_map(|next| rows(next, "rows")));
        let needed = needed
            .filter(|row| !rows(hop, "rows").contains(row))
            .count();
        if hop["direct"] == false {
            let handler = format!("{}-handler-0", hop["cluster"].as_str().unwrap());
            assert_eq!(
                store
                    .metric(&handler, "strew_pieces_encoded_total", &[])
                    .await,
                needed as f64,
                "{handler}"
            );
        }
        hops.extend(next);
    }
    for cluster in store.dev.s3.keys() {
        assert_reads(&store.client(cluster), "file", &bytes).await;
    }
    store
}

#[tokio::test]
async fn links_carry_what_the_plan_says() {
    for topology in expected().keys() {
        assert_follows_plan(
            &std::fs::read_to_string(example(&format!("{topology}.yaml"))).unwrap(),
        )
        .await;
    }
}

#[tokio::test]
async fn two_sites_send_the_original_where_pieces_would_be_half_as_much_again() {
    let pieces = resource(
        "UploadPolicy",
        "pieces",
        "{code: {reedSolomon: {data: 10, parity: 20}}, forwarding: Pieces}",
    );
    let store = assert_follows_plan(
        &(std::fs::read_to_string(example("two-sites.yaml")).unwrap() + &pieces),
    )
    .await;
    assert_near("Auto", store.link_bytes("write").await, 10e6, 0.002);
    assert_near(
        "avoided",
        store
            .metric("paris-handler-0", "strew_link_bytes_avoided_total", &[])
            .await,
        5e6,
        0.002,
    );
    assert_eq!(
        store.link_bytes("read").await,
        0.0,
        "each site can decode by itself"
    );

    let client = store.client("paris");
    let other = Name::new("pieces", "file");
    client.make_bucket("pieces", "pieces").await.unwrap();
    client
        .put(
            &other,
            Source::bytes(random_bytes(1, 10_000_000)),
            PutOptions::default(),
        )
        .await
        .unwrap();
    assert_near(
        "Pieces",
        store.link_bytes("write").await - 10e6,
        15e6,
        0.002,
    );
    assert_eq!(
        store
            .metric("berlin-handler-0", "strew_pieces_encoded_total", &[])
            .await,
        15.0,
        "none the second time"
    );
    let rows = async |name: &Name| {
        let description = client.stat(name, None, true).await.unwrap();
        description.segments[0]
            .pieces
            .iter()
            .map(|piece| (piece.row, piece.cluster.clone()))
            .collect::<Vec<_>>()
    };
    assert_eq!(rows(&name("file")).await, rows(&other).await);
    // Whoever made them, the far pieces are the same rows of the same code: they alone give the file back.
    store.kill_cluster("paris");
    for name in [name("file"), other] {
        let bytes = store
            .client("berlin")
            .get(&name, GetOptions::default())
            .await
            .unwrap()
            .bytes()
            .await
            .unwrap();
        assert!(bytes == random_bytes(1, 10_000_000));
    }
}

#[tokio::test]
async fn a_basis_is_relayed_and_a_cluster_with_no_handler_gets_pieces() {
    let pool = "nodePools: [{name: disk, replicas: 3, capacity: 1Gi}]";
    let layered = "{acrossClusters: {data: 3, parity: 1}, withinCluster: {data: 2, parity: 1}}";
    let manifests = [
        resource(
            "StorageCluster",
            "paris",
            &format!("{{{pool}, links: [{{to: hub, cost: 5}}]}}"),
        ),
        resource(
            "StorageCluster",
            "hub",
            "{links: [{to: berlin}, {to: madrid}]}",
        ),
        resource("StorageCluster", "berlin", &format!("{{{pool}}}")),
        resource(
            "StorageCluster",
            "madrid",
            &format!("{{{pool}, links: [{{to: shed}}]}}"),
        ),
        resource(
            "StorageCluster",
            "shed",
            &format!("{{{pool}, handlers: {{replicas: 0}}}}"),
        ),
        resource(
            "UploadPolicy",
            "default",
            &format!("{{code: {{layered: {layered}}}}}"),
        ),
    ];
    let store = assert_follows_plan(&manifests.concat()).await;
    let sent = async |handler, labels: [&str; 2]| {
        store
            .metric(
                handler,
                "strew_link_bytes_total",
                &[labels[0], labels[1], "\"write\""],
            )
            .await
    };
    assert_near(
        "basis",
        sent("hub-handler-0", ["to=\"madrid\"", "basis"]).await,
        10e6 * 4.0 / 6.0,
        0.01,
    );
    assert_near(
        "pieces",
        sent("madrid-handler-0", ["to=\"shed\"", "pieces"]).await,
        10e6 * 3.0 / 6.0,
        0.01,
    );
    store.kill_cluster("berlin");
    assert_reads(&store.client("paris"), "file", &random_bytes(1, 10_000_000)).await;
}
