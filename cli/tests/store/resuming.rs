//! Large and piped transfers that are cut short, and go on.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::time::Duration;

use futures::StreamExt;
use rustix::process::{Pid, Signal, kill_process};
use strew_client::Kind;

use crate::commands::small_store;
use crate::harness::*;

const MIB: u64 = 1 << 20;
/// With a part size of 5Mi, these are three parts and a bit.
const LARGE: usize = 16 << 20;
/// The flags for an object that is not encrypted, and for one that is.
const BOTH_WAYS: [&[&str]; 2] = [&["--part-size=5Mi", "--plain"], &["--part-size=5Mi"]];

fn assert_holds(store: &Store, address: &str, bytes: &[u8]) {
    let output = store.cli(&["cat", address]).output().unwrap();
    assert!(
        output.status.success() && output.stdout == bytes,
        "{address} differs: {:?}",
        String::from_utf8_lossy(&output.stderr)
    );
}

/// Checks that no upload has left a part or a bookmark behind.
async fn assert_tidy(store: &Store) {
    assert_eq!(store.run(&["find", BUCKET, "--name", ".strew-*"]), "");
    let versions = store.client("paris").walk(BUCKET, "", true);
    let listed: u64 = versions
        .fold(0, async |sum, it| sum + it.unwrap().size)
        .await;
    store
        .wait_for("only objects take up room", |it| {
            it.buckets[0].bytes == listed
        })
        .await;
    assert_eq!(files_under(&store.scratch.path().join("state")).len(), 0);
}

#[tokio::test]
async fn a_put_that_was_killed_resumes_unless_its_file_has_changed() {
    let store = small_store().await;
    let url = &store.dev.s3["paris"];
    let file = store.scratch.path().join("file");
    for (flags, changes) in [
        (BOTH_WAYS[0], false),
        (BOTH_WAYS[1], false),
        (BOTH_WAYS[1], true),
    ] {
        let mut bytes = random_bytes(1, LARGE);
        std::fs::write(&file, &bytes).unwrap();
        put(&store.client("paris"), "a b/é+", b"before").await;
        let through = |relay: &Relay| {
            let mut command = store.cli(&["put", "file", "test/a b/é+", "--endpoint", &relay.url]);
            command.args(flags).args(["--content-type", "text/csv"]);
            command
        };
        let breaking = Relay::start(url, 12 * MIB);
        let mut upload = through(&breaking).stderr(Stdio::null()).spawn().unwrap();
        eventually("the third part is cut off", async || {
            (breaking.passed() > 12 * MIB).then_some(()).ok_or(())
        })
        .await;
        upload.kill().unwrap();
        upload.wait().unwrap();
        assert_holds(&store, "test/a b/é+", b"before");

        if changes {
            bytes[0] ^= 1;
            std::fs::write(&file, &bytes).unwrap();
        }
        let sound = Relay::start(url, u64::MAX);
        succeeds(through(&sound).output().unwrap());
        assert_eq!(
            sound.passed() / MIB,
            if changes { 16 } else { 6 },
            "{flags:?}"
        );
        assert_holds(&store, "test/a b/é+", &bytes);
        let found = store
            .client("paris")
            .stat(&name("a b/é+"), None, false)
            .await
            .unwrap()
            .object;
        assert_eq!(found.meta.headers["content-type"], "text/csv");
        assert_eq!(found.content.envelope.is_none(), flags.contains(&"--plain"));
        assert_tidy(&store).await;
    }
}

#[tokio::test]
async fn a_large_put_keeps_its_condition_and_makes_one_version() {
    let store = small_store().await;
    let bytes = random_bytes(1, 11 << 20);
    std::fs::write(store.scratch.path().join("file"), &bytes).unwrap();
    store.run(&["bucket", BUCKET, "--versioning", "enabled"]);
    for (flags, key) in BOTH_WAYS.into_iter().zip(["test/plain", "test/secret"]) {
        let stored = store.json(&[&["put", "file", key], flags].concat());
        let listed = store.json(&["ls", "--versions", key]);
        assert!(
            stored["etag"].as_str().unwrap().contains('-'),
            "it went in parts"
        );
        assert_eq!(
            [&stored["version"], &stored["etag"]],
            [&listed[0]["version"], &listed[0]["etag"]]
        );
        assert_holds(&store, key, &bytes);
        let again = store
            .cli(&["put", "file", key, "--if-absent"])
            .args(flags)
            .output();
        assert!(fails(again.unwrap()).contains("condition"));
    }
    store.run(&["bucket", BUCKET, "--versioning", "suspended"]);
    store.run(&["put", "file", "test/unversioned", "--part-size=5Mi"]);
    assert_holds(&store, "test/unversioned", &bytes);
    assert_eq!(
        store
            .json(&["ls", "--versions", BUCKET])
            .as_array()
            .unwrap()
            .len(),
        3
    );
    assert_tidy(&store).await;
}

#[tokio::test]
async fn a_get_that_broke_off_resumes_unless_the_object_or_its_start_has_changed() {
    let store = small_store().await;
    let here = store.scratch.path();
    let url = &store.dev.s3["paris"];
    let upload = |flags: &[&str], seed| {
        let bytes = random_bytes(seed, 10 << 20);
        std::fs::write(here.join("file"), &bytes).unwrap();
        store.run(&[&["put", "file", "test/k"], flags].concat());
        bytes
    };
    let through = |relay: &Relay| {
        store
            .cli(&["get", "test/k", "out/", "--endpoint", &relay.url])
            .output()
            .unwrap()
    };
    for (flags, meanwhile) in [
        (BOTH_WAYS[0], ""),
        (BOTH_WAYS[1], ""),
        (BOTH_WAYS[1], "damage"),
        (BOTH_WAYS[0], "replace"),
    ] {
        let mut bytes = upload(flags, 1);
        assert!(
            fails(through(&Relay::start(url, 19 * MIB / 2))).contains("the same command resumes")
        );
        let [partial] = &files_under(&here.join("out"))[..] else {
            panic!("one file is left")
        };
        assert!(!partial.ends_with("k"));
        match meanwhile {
            "damage" => std::fs::write(partial, vec![0; 9 << 20]).unwrap(),
            "replace" => bytes = upload(flags, 2),
            _ => {}
        }
        let output = through(&Relay::start(url, u64::MAX));
        let has_resumed = String::from_utf8_lossy(&output.stderr).contains("resuming");
        succeeds(output);
        assert_eq!(has_resumed, meanwhile.is_empty(), "{meanwhile}");
        assert!(std::fs::read(here.join("out/k")).unwrap() == bytes);
        assert_eq!(files_under(&here.join("out")).len(), 1);
        assert_tidy(&store).await;
        std::fs::remove_file(here.join("out/k")).unwrap();
    }
}

#[tokio::test]
async fn a_piped_upload_survives_its_handlers_restart() {
    let store = small_store().await;
    let bytes = random_bytes(1, 22 << 20);
    // Cut off within its first request, with and without parts after that, and then within the parts.
    let cases = [
        ("short", BOTH_WAYS[1], 6, 8),
        ("early", BOTH_WAYS[0], 6, 12),
        ("late", BOTH_WAYS[0], 18, 22),
        ("secret", BOTH_WAYS[1], 18, 22),
    ];
    let mut uploads = Vec::new();
    for (key, flags, cut, _) in cases {
        let mut command = store.cli(&["put", "-", &format!("test/{key}")]);
        let command = command
            .args(flags)
            .stdin(Stdio::piped())
            .stdout(Stdio::null());
        let mut upload = command.stderr(Stdio::piped()).spawn().unwrap();
        upload
            .stdin
            .as_mut()
            .unwrap()
            .write_all(&bytes[..cut << 20])
            .unwrap();
        assert_eq!(
            get(&store.client("paris"), key).await.unwrap_err().kind,
            Kind::NoSuchKey
        );
        uploads.push(upload);
    }
    store.kill("paris-handler-0");
    store.restart("paris-handler-0");
    for (mut upload, (key, _, cut, end)) in uploads.into_iter().zip(cases) {
        let written = upload
            .stdin
            .as_mut()
            .unwrap()
            .write_all(&bytes[cut << 20..end << 20]);
        succeeds(upload.wait_with_output().unwrap());
        written.unwrap();
        assert_holds(&store, &format!("test/{key}"), &bytes[..end << 20]);
    }
    assert_tidy(&store).await;
}

#[tokio::test]
async fn a_slow_producers_output_waits_for_a_handler_that_is_down() {
    let store = small_store().await;
    store.kill("paris-handler-0");
    let start = |size: usize| {
        let mut command = store.cli(&["put", "-", &format!("test/{size}")]);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped());
        (command.spawn().unwrap(), random_bytes(1, size))
    };
    let mut uploads = [1_000, 1_100_000].map(start);
    tokio::time::sleep(Duration::from_secs(6)).await;
    for (upload, bytes) in &mut uploads {
        upload.stdin.take().unwrap().write_all(bytes).unwrap();
        let errors = BufReader::new(upload.stderr.as_mut().unwrap());
        let mut lines = errors.lines().map(Result::unwrap);
        assert!(lines.any(|line| line.contains("trying again")));
    }
    store.restart("paris-handler-0");
    for (upload, bytes) in uploads {
        succeeds(upload.wait_with_output().unwrap());
        assert_holds(&store, &format!("test/{}", bytes.len()), &bytes);
    }
}

#[tokio::test]
async fn a_piped_upload_that_is_interrupted_stores_nothing() {
    let store = small_store().await;
    for flags in BOTH_WAYS {
        let mut command = store.cli(&["put", "-", "test/k"]);
        let command = command
            .args(flags)
            .stdin(Stdio::piped())
            .stderr(Stdio::piped());
        let mut upload = command.spawn().unwrap();
        upload
            .stdin
            .as_mut()
            .unwrap()
            .write_all(&random_bytes(1, 18 << 20))
            .unwrap();
        kill_process(Pid::from_child(&upload), Signal::INT).unwrap();
        // This closes the pipe, as a producer that got the same Ctrl-C would.
        assert!(fails(upload.wait_with_output().unwrap()).contains("interrupted"));
        assert_eq!(store.json(&["du"])[0]["objects"], 0);
        assert_tidy(&store).await;
    }
}
