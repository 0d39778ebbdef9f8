//! Collections and shares.

use super::*;

#[tokio::test]
async fn sixteen_clients_lose_no_entry_and_no_append() {
    let store = Store::start("").await;
    let identity = Some(Identity::generate_classic());
    let clusters = ["paris", "berlin", "madrid"];
    let first = store.client("paris").with_identity(identity.clone());
    put(&first, "target", b"target").await;
    let root = first.create_collection(BUCKET).await.unwrap().key;
    let work = async |worker: u8| {
        let client = store
            .client(clusters[usize::from(worker) % 3])
            .with_identity(identity.clone());
        for step in 0..5 {
            client
                .add_to_collection(
                    &Name::new(&root, &format!("{step}/{worker}")),
                    &name("target"),
                )
                .await
                .unwrap();
            client
                .append(
                    &name("log"),
                    Source::bytes(vec![worker, step]),
                    UpdateOptions::default(),
                )
                .await
                .unwrap();
        }
    };
    futures::future::join_all((0..16).map(work)).await;
    assert_eq!(keys(&first, &root).await.len(), 80);
    let (log, stamp) = (
        get(&first, "log").await.unwrap(),
        first
            .stat(&name("log"), None, false)
            .await
            .unwrap()
            .object
            .stamp,
    );
    for worker in 0..16 {
        assert_eq!(
            log.chunks(2)
                .filter(|record| record[0] == worker)
                .map(|record| record[1])
                .collect::<Vec<_>>(),
            [0, 1, 2, 3, 4]
        );
    }
    let compacted = eventually("the appends are compacted", async || {
        Some(first.stat(&name("log"), None, true).await.unwrap())
            .filter(|it| it.segments.len() < 16)
            .ok_or(())
    });
    assert_eq!(compacted.await.object.stamp, stamp);
    assert_reads(&first, "log", &log).await;
    let mut pinned = UpdateOptions::default();
    pinned.if_stamp = Some(stamp);
    first
        .append(&name("log"), Source::bytes("once"), pinned.clone())
        .await
        .unwrap();
    assert_eq!(
        first
            .append(&name("log"), Source::bytes("twice"), pinned)
            .await
            .unwrap_err()
            .kind,
        Kind::Conflict
    );
}

#[tokio::test]
async fn collections_refuse_cycles_depth_and_changes_to_snapshots() {
    let store = Store::start(
        &(topology(&[("paris", 3)], "{}")
            + &resource(
                "UploadPolicy",
                "wide",
                "{code: {reedSolomon: {data: 1, parity: 2}}}",
            )),
    )
    .await;
    let client = store.client("paris");
    let refused = |args: &[&str]| fails(store.cli(args).output().unwrap());
    put(&client, "dir/file", b"frozen").await;
    let root_key = |args: &[&str]| store.run(args).trim().to_owned();
    let snapshot = root_key(&["snapshot", BUCKET]);
    let a = root_key(&["collection", "create", BUCKET]);
    let b = root_key(&["collection", "create", BUCKET]);
    put(&client, "dir/file", b"changed").await;
    store.run(&["collection", "add", &a, "test/dir/file"]);
    store.run(&[
        "collection",
        "add",
        &format!("{a}/old"),
        &format!("{snapshot}/dir"),
    ]);
    store.run(&["collection", "add", &format!("{b}/x/a"), &a]);
    assert_eq!(keys(&client, &b).await, ["x/a/file", "x/a/old/file"]);
    for target in [&a, &b] {
        assert!(refused(&["collection", "add", &format!("{a}/loop"), target]).contains("cycle"));
    }
    assert!(
        refused(&[
            "collection",
            "add",
            &format!("{a}/old/more"),
            "test/dir/file"
        ])
        .contains("snapshot cannot be changed")
    );
    let deep = |levels: u32| format!("{a}/{}file", "d/".repeat(levels as usize));
    assert!(
        refused(&["collection", "add", &deep(MAX_DEPTH - 2), "test/dir/file"])
            .contains("at most 128 levels")
    );
    store.run(&["collection", "add", &deep(MAX_DEPTH - 3), "test/dir/file"]);
    store.run(&["collection", "remove", &format!("{a}/d")]);
    [&snapshot, &a]
        .into_iter()
        .for_each(|root| drop(store.run(&["collection", "drop", root])));
    assert!(refused(&["ls", &a]).contains("dropped"));

    // Between policies the bytes are stored again.
    store.run(&["mb", "wide", "--policy", "wide"]);
    assert_eq!(
        store.json(&["restore", &format!("{b}/x/a"), "wide"])["recoded"],
        true
    );
    assert_eq!(
        store.json(&["mv", "wide/old", "test/back"])["recoded"],
        true
    );
    assert_eq!(
        (
            keys(&client, "wide").await,
            get(&client, "back/file").await.unwrap()
        ),
        (vec!["file".to_owned()], b"frozen".to_vec())
    );
    assert!(refused(&["ln", "wide/file", "test/link"]).contains("different policies"));

    put(&client, "large", &random_bytes(1, 1 << 20)).await;
    assert!(!store.run(&["locate", "test/large"]).contains("DIFFERS"));
    let (node, file) = store.piece_files("large").await.remove(0);
    std::fs::rename(
        &file,
        file.with_file_name(format!(
            "{}00000000",
            &file.file_name().unwrap().to_str().unwrap()[..38]
        )),
    )
    .unwrap();
    let located = store.run(&["locate", "test/large"]);
    assert!(
        located
            .lines()
            .any(|line| line.contains(&node) && line.contains("on the node, not in the catalogue")),
        "{located}"
    );
}

#[tokio::test]
async fn a_share_opens_one_thing_until_it_expires_or_is_revoked() {
    let store = Store::start("").await;
    for file in ["shared", "sibling"] {
        std::fs::write(store.scratch.path().join(file), file).unwrap();
        store.run(&["put", file, "test/dir/"]);
    }
    let share = |args: &[&str]| store.run(&[&["share"], args].concat()).trim().to_owned();
    // The holder has no key, no endpoint and no identity.
    let holder = |args: &[&str]| {
        strew()
            .args(args)
            .current_dir(store.scratch.path())
            .output()
            .unwrap()
    };
    let token = share(&["test/dir/shared"]);
    let root = store.run(&["snapshot", BUCKET]).trim().to_owned();
    assert_eq!(succeeds(holder(&["get", &token, "-"])), "shared");

    assert!(succeeds(holder(&["stat", &token])).contains("test/dir/shared"));
    let parsed: Token = token.parse().unwrap();
    let client = Client::open_share(&parsed, parsed.config()).await.unwrap();
    let refusals = [
        get(&client, "dir/sibling").await.err(),
        read(&client, &root, "dir/shared").await.err(),
        client.stat(&name("dir/sibling"), None, false).await.err(),
        client.walk(BUCKET, "", false).next().await.unwrap().err(),
        client.walk(&root, "", false).next().await.unwrap().err(),
        client
            .put(
                &name("dir/shared"),
                Source::bytes("x"),
                PutOptions::default(),
            )
            .await
            .err(),
        client.delete(&name("dir/shared"), None).await.err(),
        client
            .copy(&name("dir/sibling"), &name("dir/shared"), false)
            .await
            .err(),
        client
            .share(&name("dir/shared"), Duration::from_secs(999))
            .await
            .err(),
        client.make_bucket("mine", "default").await.err(),
    ];
    assert_eq!(
        refusals.map(|error| error.map(|error| error.kind)),
        [Some(Kind::Denied); 10]
    );
    assert!(
        client.buckets().await.unwrap().is_empty()
            && client.roots().await.unwrap().is_empty()
            && client.shares().await.unwrap().is_empty()
    );
    store.run(&["share", "--revoke", &token]);
    assert!(fails(holder(&["get", &token, "-"])).contains("revoked"));
    assert_eq!(
        get(&client, "dir/shared").await.unwrap_err().kind,
        Kind::Denied
    );

    let tree = share(&[&root]);
    succeeds(holder(&["get", "-r", &tree, "out"]));
    assert_eq!(
        std::fs::read(store.scratch.path().join("out/dir/sibling")).unwrap(),
        b"sibling"
    );
    assert_eq!(
        succeeds(holder(&["get", &format!("{tree}/dir/shared"), "-"])),
        "shared"
    );
    let brief = share(&["test/dir/shared", "--expires", "1s"]);
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert!(fails(holder(&["get", &brief, "-"])).contains("expired"));
    assert!(fails(holder(&["get", &tree[..tree.len() - 9], "-"])).contains("cut short"));
}

#[tokio::test]
async fn a_reader_cannot_keep_a_view_of_a_collection_that_changes() {
    let store = Store::start(&topology(&[("paris", 1)], "{}")).await;
    let owner = store.client("paris");
    put(&owner, "file", b"bytes").await;
    let live = owner.create_collection(BUCKET).await.unwrap();
    let frozen = owner.snapshot(&name("")).await.unwrap();
    store.run(&["mb", "own"]);
    let made = store.json(&["key", "create", "guest", "--read", BUCKET, "--write", "own"]);
    let [id, secret] = ["accessKey", "secretKey"].map(|field| made[field].as_str().unwrap());
    let guest = Client::new(Config::new(&store.dev.s3["paris"], id, secret)).unwrap();
    let entry = Name::new(&guest.create_collection("own").await.unwrap().key, "view");
    assert_eq!(
        guest
            .add_to_collection(&entry, &Name::new(&live.key, ""))
            .await
            .unwrap_err()
            .kind,
        Kind::Denied
    );
    guest
        .add_to_collection(&entry, &Name::new(&frozen.key, ""))
        .await
        .unwrap();
}
