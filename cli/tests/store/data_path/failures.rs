//! Reads and writes while disks, nodes, clusters and clients fail.

use super::*;

#[tokio::test]
async fn damage_is_read_around_up_to_the_tolerance_and_fails_clearly_past_it() {
    let store = Store::start(&topology(
        &[("paris", 2), ("berlin", 2), ("madrid", 2)],
        FOUR_TWO,
    ))
    .await;
    let paris = store.client("paris");
    let bytes = random_bytes(4, 3 << 20);
    type Damage = fn(&Path);
    let kinds: [(&str, Damage); 4] = [
        ("flipped", |file| flip(file, 300_000)),
        ("cut", |file| {
            std::fs::File::options()
                .write(true)
                .open(file)
                .unwrap()
                .set_len(200_000)
                .unwrap()
        }),
        ("gone", |file| std::fs::remove_file(file).unwrap()),
        // A node that lies, and makes its own hashes agree.
        ("forged", |file| {
            let stored = std::fs::read(file).unwrap();
            let mut hasher = strew_wire::piece::PieceHasher::default();
            let len = strew_wire::piece::check_footer(&stored, stored.len() as u64).unwrap();
            let blocks = random_bytes(9, len as usize);
            blocks.chunks(64 << 10).for_each(|block| hasher.add(block));
            std::fs::write(file, [blocks.as_slice(), &hasher.finish().1].concat()).unwrap();
        }),
    ];
    for (kind, damage) in kinds {
        for (key, rows) in [
            (kind.to_owned(), &[0, 2][..]),
            (format!("{kind} too much"), &[0, 2, 5]),
        ] {
            put(&paris, &key, &bytes).await;
            let files = store.piece_files(&key).await;
            rows.iter().for_each(|&row| damage(&files[row].1));
            if rows.len() == 2 {
                assert_reads(&paris, &key, &bytes).await;
                let named = |status: &strew_wire::control::Status| {
                    status
                        .nodes
                        .iter()
                        .any(|it| it.node.name == files[0].0 && it.audits_failed > 0)
                };
                store.wait_for("the node is named", named).await;
            } else {
                let error = get(&paris, &key).await.unwrap_err();
                assert!(
                    error.kind == Kind::Unreadable
                        && error.message.contains("too many pieces are lost"),
                    "{key}: {error}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_source_that_dies_or_freezes_is_replaced_mid_stream() {
    use futures::TryStreamExt;
    let store = Store::start(&topology(
        &[("paris", 2), ("berlin", 2), ("madrid", 2)],
        FOUR_TWO,
    ))
    .await;
    let paris = store.client("paris");
    let bytes = random_bytes(5, 150 << 20);
    put(&paris, "file", &bytes).await;
    let mut stream = paris
        .get(&name("file"), GetOptions::default())
        .await
        .unwrap()
        .stream;
    let mut read = stream.try_next().await.unwrap().unwrap().to_vec();
    store.kill("paris-disk-0");
    store.signal("paris-disk-1", Signal::STOP);
    while let Some(chunk) = stream.try_next().await.unwrap() {
        read.extend_from_slice(&chunk);
    }
    assert!(read == bytes);
    for reason in ["failed", "slow"] {
        assert!(
            store
                .metric(
                    "paris-handler-0",
                    "strew_read_sources_replaced_total",
                    &[reason]
                )
                .await
                >= 1.0,
            "{reason}"
        );
    }
}

#[tokio::test]
async fn writes_go_on_when_a_cluster_has_just_died() {
    let refuse = resource(
        "UploadPolicy",
        "strict",
        "{code: {reedSolomon: {data: 4, parity: 2}}, whenDegraded: Refuse}",
    );
    for (nodes, degraded_code) in [(3, "reedSolomon 4+2"), (2, "reedSolomon 2+2")] {
        let store = Store::start(
            &(topology(
                &[("paris", nodes), ("berlin", nodes), ("madrid", nodes)],
                FOUR_TWO,
            ) + &refuse),
        )
        .await;
        let paris = store.client("paris");
        let bytes = random_bytes(6, 2 << 20);
        paris.make_bucket("strict", "strict").await.unwrap();
        store.kill_cluster("berlin");
        put(&paris, "large", &bytes).await;
        put(&paris, "small", b"small").await;
        assert_eq!(
            paris
                .stat(&name("large"), None, true)
                .await
                .unwrap()
                .segments[0]
                .code,
            degraded_code
        );
        let error = paris
            .put(
                &Name::new("strict", "k"),
                Source::bytes(bytes.clone()),
                PutOptions::default(),
            )
            .await
            .unwrap_err();
        assert!(
            error.kind == Kind::Unavailable
                && error
                    .message
                    .contains("would not survive the loss of 1 cluster"),
            "{error}"
        );
        store.kill("paris-disk-0");
        assert_reads(&store.client("madrid"), "large", &bytes).await;
        assert_reads(&store.client("madrid"), "small", b"small").await;

        store
            .dev
            .processes
            .iter()
            .filter(|it| it.cluster == "berlin" || it.name == "paris-disk-0")
            .for_each(|it| store.restart(&it.name));
        store
            .wait_for("the degraded writes are completed", |it| {
                it.segments.healthy == 2 && it.repair.queued == 0
            })
            .await;
        assert_eq!(
            paris
                .stat(&name("large"), None, true)
                .await
                .unwrap()
                .segments[0]
                .code,
            "reedSolomon 4+2"
        );
        store.kill_cluster("madrid");
        assert_reads(&paris, "large", &bytes).await;
    }
}

#[tokio::test]
async fn a_client_that_disconnects_leaves_the_old_version_and_no_garbage() {
    let store = Store::start("").await;
    put(&store.client("paris"), "old", b"before").await;
    for key in ["test/old", "test/new"] {
        let mut upload = store
            .cli(&["put", "-", key])
            .stdin(std::process::Stdio::piped())
            .spawn()
            .unwrap();
        upload
            .stdin
            .as_mut()
            .unwrap()
            .write_all(&random_bytes(7, 90 << 20))
            .unwrap();
        upload.kill().unwrap();
        upload.wait().unwrap();
    }
    let piece_files = || {
        store
            .with_role("storagenode")
            .flat_map(|node| files_under(&node.data_dir.join("pieces")))
            .collect::<Vec<_>>()
    };
    assert!(
        !piece_files().is_empty(),
        "each upload's first segment was stored"
    );
    eventually("their pieces are swept", async || {
        Some(piece_files())
            .filter(|files| !files.is_empty())
            .map_or(Ok(()), Err)
    })
    .await;
    assert_reads(&store.client("berlin"), "old", b"before").await;
    assert_eq!(
        get(&store.client("berlin"), "new").await.unwrap_err().kind,
        Kind::NoSuchKey
    );
}

#[tokio::test]
async fn a_full_node_is_passed_over_and_a_full_store_says_so() {
    let pools = "{nodePools: [{name: tiny, replicas: 1, capacity: 1Mi}, {name: disk, replicas: 3, capacity: 8Mi}]}";
    let policy = resource(
        "UploadPolicy",
        "default",
        "{code: {reedSolomon: {data: 2, parity: 1}}, segmentSize: 4Mi}",
    );
    let store = Store::start(&(resource("StorageCluster", "paris", pools) + &policy)).await;
    let client = store.client("paris");
    let bytes = random_bytes(8, 3 << 20);
    let mut stored = 0;
    let error = loop {
        match client
            .put(
                &name(&stored.to_string()),
                Source::bytes(bytes.clone()),
                PutOptions::default(),
            )
            .await
        {
            Ok(_) => stored += 1,
            Err(error) => break error,
        }
    };
    assert!((4..=5).contains(&stored), "{stored} fitted");
    assert!(
        error.message.contains("have room") || error.message.contains("capacity"),
        "{error}"
    );
    assert!(
        store
            .status()
            .await
            .unwrap()
            .nodes
            .iter()
            .all(|it| it.node.used <= it.node.capacity)
    );
    assert_reads(&client, "0", &bytes).await;
    client.delete(&name("0"), None).await.unwrap();
}
