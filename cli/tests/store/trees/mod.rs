//! Folders, snapshots, collections, shares and in-place updates.

mod collections;
mod model;

use std::collections::BTreeMap;
use std::io::Write;
use std::process::{Child, Stdio};
use std::time::Duration;

use fastrand::Rng;
use futures::{StreamExt, TryStreamExt, stream};
use strew_client::{
    ByteRange, Client, Config, GetOptions, Identity, Kind, Name, PutOptions, Source, Token,
    UpdateOptions, plain_size,
};
use strew_wire::control::MAX_DEPTH;

use crate::harness::*;

async fn read(client: &Client, bucket: &str, key: &str) -> strew_client::Result<Vec<u8>> {
    client
        .get(&Name::new(bucket, key), GetOptions::default())
        .await?
        .bytes()
        .await
}

async fn keys(client: &Client, bucket: &str) -> Vec<String> {
    client
        .walk(bucket, "", false)
        .map_ok(|entry| entry.key)
        .try_collect()
        .await
        .unwrap()
}

/// The bytes of pieces that all nodes have been sent.
async fn written(store: &Store) -> f64 {
    let mut total = 0.0;
    for node in store.with_role("storagenode") {
        total += store
            .metric(&node.name, "strew_node_bytes_total", &["write"])
            .await;
    }
    total
}

async fn change_a_mebibyte_within(size: u64) {
    let store = Store::start("").await;
    let here = store.scratch.path();
    let patch = random_bytes(1, 1 << 20);
    let at = size / 2 + 12_345;
    std::fs::File::create(here.join("big"))
        .unwrap()
        .set_len(size)
        .unwrap();
    std::fs::write(here.join("patch"), &patch).unwrap();
    for (key, how) in [("test/plain", &["--plain"][..]), ("test/encrypted", &[])] {
        store.run(&[&["put", "big", key], how].concat());
        let before = written(&store).await;
        store.run(&["write", "--offset", &at.to_string(), "patch", key]);
        let uploaded = (written(&store).await - before) / 1.5;
        println!("{key}: {uploaded} bytes were uploaded");
        assert!(((1 << 20) as f64..(1 << 20) as f64 * 1.01).contains(&uploaded));
        store.run(&["get", key, "back"]);
        let mut expected = vec![0; size as usize];
        expected[at as usize..][..patch.len()].copy_from_slice(&patch);
        assert!(std::fs::read(here.join("back")).unwrap() == expected);
    }
}

async fn snapshot_outlives_its_originals(objects: usize) {
    let store = Store::start("").await;
    let client = store.client("paris");
    let key = |index: usize| format!("{}/{index}", index % 37);
    stream::iter(0..objects)
        .for_each_concurrent(64, async |index| {
            put(
                &client,
                &format!("live/{}", key(index)),
                &index.to_le_bytes(),
            )
            .await
        })
        .await;
    put(&client, "lively", b"not in the folder").await;
    store
        .wait_for("the writes are whole", |it| it.repair.queued == 0)
        .await;
    let before = written(&store).await;
    let root = store.run(&["snapshot", "test/live"]).trim().to_owned();
    store.run(&["cp", "-r", "test/live", "test/copy"]);
    store.run(&["mv", "test/copy", "test/moved"]);
    assert_eq!(
        store.json(&["rm", "-r", BUCKET])["deleted"],
        2 * objects + 1
    );
    assert_eq!(written(&store).await, before);
    store
        .wait_for("what the snapshot lacks is swept", |it| {
            it.segments.healthy == objects as u64
        })
        .await;
    let check = async |index: usize| {
        assert_eq!(
            read(&client, &root, &key(index)).await.unwrap(),
            index.to_le_bytes()
        )
    };
    stream::iter(0..objects)
        .for_each_concurrent(64, check)
        .await;
    assert_eq!(store.json(&["ls", &root]).as_array().unwrap().len(), 37);
    assert!(
        store
            .run(&["tree", &format!("{root}/36")])
            .contains("─ 36  8 B\n")
    );
    assert_eq!(
        store.json(&["restore", &format!("{root}/2/2")])["objects"],
        1
    );
    assert_eq!(keys(&client, BUCKET).await, ["live/2/2"]);
    assert_eq!(store.json(&["restore", &root])["objects"], objects);
    assert_reads(&client, "live/1/38", &38usize.to_le_bytes()).await;
}

#[tokio::test]
async fn an_offset_write_uploads_only_its_bytes() {
    change_a_mebibyte_within(16 << 20).await;
}

#[tokio::test]
async fn a_snapshot_moves_no_bytes_and_outlives_its_originals() {
    snapshot_outlives_its_originals(1_100).await;
}

#[tokio::test]
#[ignore = "slow: a 1 GiB object and 10,000 small ones"]
async fn slow_updates_and_snapshots_at_size() {
    change_a_mebibyte_within(1 << 30).await;
    snapshot_outlives_its_originals(10_000).await;
}

#[tokio::test]
async fn an_update_that_remembers_a_deleted_plain_object_makes_an_encrypted_one() {
    let store = Store::start(&topology(&[("paris", 1)], "{}")).await;
    let client = store
        .client("paris")
        .with_identity(Some(Identity::generate_classic()));
    put(&store.client("paris"), "log", b"public").await;
    client
        .append(
            &name("log"),
            Source::bytes(" too"),
            UpdateOptions::default(),
        )
        .await
        .unwrap();
    client.delete(&name("log"), None).await.unwrap();
    client
        .append(
            &name("log"),
            Source::bytes("secret"),
            UpdateOptions::default(),
        )
        .await
        .unwrap();
    assert!(
        client
            .stat(&name("log"), None, false)
            .await
            .unwrap()
            .object
            .content
            .envelope
            .is_some()
    );
    assert_reads(&client, "log", b"secret").await;
}

#[tokio::test]
async fn piped_appends_that_race_to_make_an_encrypted_object_all_land() {
    let store = Store::start(&topology(&[("paris", 1)], "{}")).await;
    let start = |_| {
        store
            .cli(&["append", "-", "test/log"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap()
    };
    let mut appends: Vec<Child> = (0..8).map(start).collect();
    for append in &mut appends {
        append.stdin.take().unwrap().write_all(b"line\n").unwrap();
    }
    for mut append in appends {
        assert!(append.wait().unwrap().success());
    }
    assert_eq!(store.run(&["get", "test/log", "-"]), "line\n".repeat(8));
}

#[tokio::test]
async fn a_read_gets_the_version_that_it_names_or_began_with() {
    let store = Store::start(&topology(&[("paris", 1)], "{}")).await;
    store.run(&["bucket", BUCKET, "--versioning", "enabled"]);
    let client = store
        .client("paris")
        .with_identity(Some(Identity::generate_classic()));
    let mut bytes = random_bytes(1, 4 << 20);
    put(&client, "file", &bytes).await;
    let first = client
        .stat(&name("file"), None, false)
        .await
        .unwrap()
        .object
        .version();
    client
        .write_at(
            &name("file"),
            3 << 20,
            Source::bytes("x"),
            UpdateOptions::default(),
        )
        .await
        .unwrap();
    bytes[3 << 20] = b'x';
    let root = client.snapshot(&name("")).await.unwrap().key;

    // The patch lies after all the other stored bytes, so it takes a request of its own.
    let download = client
        .get(&name("file"), GetOptions::default())
        .await
        .unwrap();
    put(&client, "file", b"replaced").await;
    assert!(download.bytes().await.unwrap() == bytes);
    assert!(read(&client, &root, "file").await.unwrap() == bytes);
    assert_eq!(
        client
            .stat(&Name::new(&root, "file"), Some(first), false)
            .await
            .unwrap_err()
            .kind,
        Kind::NoSuchVersion
    );
    let mut beyond = GetOptions::default();
    beyond.range = ByteRange::From {
        start: 1 << 20,
        end: None,
    };
    assert!(
        client
            .get(&name("file"), beyond)
            .await
            .err()
            .unwrap()
            .message
            .contains("only 8 bytes")
    );
}
