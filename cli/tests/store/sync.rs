//! `strew sync`.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use futures::{StreamExt, TryStreamExt};
use strew_client::Entry;

use crate::harness::*;

const NOTHING: [&str; 0] = [];

async fn start() -> Store {
    Store::start(&topology(&[("paris", 1)], "{}")).await
}

fn write(folder: &Path, path: &str, text: &str) {
    let file = folder.join(path);
    std::fs::create_dir_all(file.parent().unwrap()).unwrap();
    std::fs::write(file, text).unwrap();
}

fn contents(folder: &Path) -> BTreeMap<String, String> {
    let read = |file: std::path::PathBuf| {
        let path = file.strip_prefix(folder).unwrap().to_str().unwrap();
        (path.to_owned(), std::fs::read_to_string(&file).unwrap())
    };
    files_under(folder).into_iter().map(read).collect()
}

/// Runs it with these words, and gives what it changed, in order.
fn sync(store: &Store, words: &str) -> Vec<String> {
    let args: Vec<_> = ["sync"].into_iter().chain(words.split(' ')).collect();
    let report = store.json(&args);
    let line = |it: &serde_json::Value| {
        format!(
            "{} {}",
            it["action"].as_str().unwrap(),
            it["path"].as_str().unwrap()
        )
    };
    let mut changes: Vec<_> = report["changes"]
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect();
    changes.sort();
    changes
}

fn refused(store: &Store, words: &str) -> String {
    fails(
        store
            .cli(&["sync"])
            .args(words.split(' '))
            .output()
            .unwrap(),
    )
}

#[tokio::test]
async fn both_directions_move_only_what_differs() {
    let store = start().await;
    for (name, flag) in [("secret", ""), ("plain", " --plain")] {
        let from = store.scratch.path().join(name);
        let to = store.scratch.path().join(format!("{name}-copy"));
        let up = format!("{name} s3://test/{name} --delete{flag}");
        let down = format!("s3://test/{name} {name}-copy --delete");
        // A walk by folders would put `a/b` before `a.b`, and the store lists it after.
        for path in ["a/b", "a.b", "a0", "gone/deep/file", "é ü+%\n.txt"] {
            write(&from, path, "first");
        }
        write(&from, "empty", "");
        put(&store.client("paris"), &format!("{name}-beside"), b"kept").await;
        assert_eq!(sync(&store, &format!("{up} --dry-run")).len(), 6);
        assert_eq!(sync(&store, &up).len(), 6);
        assert_eq!(sync(&store, &format!("{down} --dry-run")).len(), 6);
        assert!(!to.exists());
        assert_eq!(sync(&store, &down).len(), 6);
        assert_eq!(contents(&to), contents(&from));
        for again in [
            &up,
            &down,
            &format!("s3://test/{name} {name}"),
            &format!("{up} --checksum"),
        ] {
            assert_eq!(sync(&store, again), NOTHING, "{again}");
        }

        // An older file of the same size replaces one.
        write(&from, "a.b", "other");
        let file = std::fs::File::open(from.join("a.b")).unwrap();
        let long_ago = UNIX_EPOCH + Duration::from_secs(1_000);
        file.set_modified(long_ago).unwrap();
        std::fs::remove_dir_all(from.join("gone")).unwrap();
        let changes = ["delete gone/deep/file", "upload a.b"];
        assert_eq!(sync(&store, &format!("{up} -n")), changes);
        assert_eq!(sync(&store, &up), changes);
        assert_eq!(
            sync(&store, &down.replace(" --delete", "")),
            ["download a.b"]
        );
        assert_eq!(sync(&store, &down), ["delete gone/deep/file"]);
        assert!(contents(&to) == contents(&from) && !to.join("gone").exists());
        assert_reads(&store.client("paris"), &format!("{name}-beside"), b"kept").await;

        // A change that keeps the size and the time shows only in the bytes.
        write(&from, "a.b", "third");
        file.set_modified(long_ago).unwrap();
        assert_eq!(sync(&store, &up), NOTHING);
        assert_eq!(sync(&store, &format!("{up} --checksum")), ["upload a.b"]);

        // A write in place keeps the object's size and its metadata.
        write(store.scratch.path(), "patch", "F");
        store.run(&["write", "--offset=0", "patch", &format!("test/{name}/a0")]);
        assert_eq!(
            sync(&store, &format!("s3://test/{name} {name}")),
            ["download a0"]
        );
        assert_eq!(contents(&from)["a0"], "First");
    }
}

#[tokio::test]
async fn a_file_that_is_renamed_over_one_of_its_size_and_time_is_uploaded() {
    let store = start().await;
    let client = store.client("paris");
    // Writes that are committed together have one time.
    let twins = eventually("two objects share a millisecond", async || {
        futures::stream::iter(10..74)
            .for_each_concurrent(64, async |n| put(&client, &n.to_string(), &[n]).await)
            .await;
        let mut all: Vec<Entry> = client.walk(BUCKET, "", false).try_collect().await.unwrap();
        all.sort_by_key(|it| it.modified_ms);
        let twins = all
            .windows(2)
            .find(|it| it[0].modified_ms == it[1].modified_ms);
        twins
            .map(|it| [it[0].key.clone(), it[1].key.clone()])
            .ok_or(())
    });
    let [moved, replaced] = twins.await;
    sync(&store, "s3://test copy");
    let folder = store.scratch.path().join("copy");
    std::fs::rename(folder.join(&moved), folder.join(&replaced)).unwrap();
    assert_eq!(
        sync(&store, "copy s3://test --delete --plain"),
        [format!("delete {moved}"), format!("upload {replaced}")]
    );
}

#[tokio::test]
async fn filters_choose_what_is_copied_and_what_is_deleted() {
    let store = start().await;
    let from = store.scratch.path().join("in");
    for path in [
        "a.jpg",
        "b.tmp",
        "cache/c.jpg",
        "d/e.jpg",
        ".strew-partial-x",
    ] {
        write(&from, path, "x");
    }
    for (flags, paths) in [
        ("--include *.jpg", "a.jpg cache/c.jpg d/e.jpg"),
        ("--exclude cache --exclude *.tmp", "a.jpg d/e.jpg"),
        (
            "--exclude * --include *.jpg --exclude d/",
            "a.jpg cache/c.jpg",
        ),
        (
            "--exclude cache/* --include */c.jpg --exclude ?.*",
            "cache/c.jpg d/e.jpg",
        ),
    ] {
        let copied = sync(&store, &format!("in s3://test -n {flags}"));
        assert_eq!(copied.join(" ").replace("upload ", ""), paths, "{flags}");
    }
    for key in ["old.tmp", "old.jpg"] {
        put(&store.client("paris"), key, b"x").await;
    }
    assert_eq!(
        sync(&store, "in s3://test --delete --include *.tmp"),
        ["delete old.tmp", "upload b.tmp"]
    );
    // An object that another client stored has no time of its file's, and is compared by its checksum.
    write(&from, "old.jpg", "x");
    assert_eq!(sync(&store, "in s3://test --include old.jpg"), NOTHING);
}

#[tokio::test]
async fn nothing_is_deleted_if_the_folder_could_not_be_read_whole() {
    let store = start().await;
    let from = store.scratch.path().join("in");
    write(&from, "file", "x");
    for key in ["extra", "linked/file"] {
        put(&store.client("paris"), key, b"x").await;
    }
    assert!(refused(&store, "typo s3://test --delete").contains("cannot read typo"));
    assert!(refused(&store, "in test --delete").contains("s3://BUCKET"));

    symlink("not-mounted", from.join("linked")).unwrap();
    let error = refused(&store, "in s3://test --delete");
    assert!(
        error.contains("in/linked") && error.contains("nothing was deleted"),
        "{error}"
    );
    std::fs::remove_file(from.join("linked")).unwrap();
    if std::fs::write(from.join(OsStr::from_bytes(b"\xff")), "x").is_ok() {
        assert!(refused(&store, "in s3://test --delete").contains("not UTF-8"));
    }
    assert_eq!(store.json(&["du"])[0]["objects"], 3);

    // A link to a folder is not followed, so what the store has under its name stays.
    symlink("..", from.join("linked")).unwrap();
    assert_eq!(
        sync(&store, "in s3://test --delete --exclude ?"),
        ["delete extra"]
    );
}

#[tokio::test]
async fn nothing_is_deleted_if_the_bucket_could_not_be_read_whole() {
    let store = start().await;
    let client = store.client("paris");
    let to = store.scratch.path().join("out");
    write(&to, "extra", "x");
    assert!(refused(&store, "s3://test/typo out --delete").contains("no folder test/typo/"));
    assert!(refused(&store, "s3://typo out --delete").contains("no bucket"));

    // The listing breaks off in its second page, when the extra file has long been passed.
    put(&client, "first", b"x").await;
    futures::stream::iter(0..1_001)
        .for_each_concurrent(32, async |n| put(&client, &format!("many/{n}"), b"").await)
        .await;
    let through = |relay: &Relay| {
        format!(
            "s3://test out --delete --exclude many --endpoint {}",
            relay.url
        )
    };
    store.run(&["sync", "s3://test", "out", "--exclude=many"]);
    let sound = Relay::start(&store.dev.s3["paris"], u64::MAX);
    assert_eq!(sync(&store, &(through(&sound) + " -n")), ["delete extra"]);
    let breaking = Relay::start(&store.dev.s3["paris"], sound.passed() - 100);
    assert!(refused(&store, &through(&breaking)).contains("nothing was deleted: cannot list"));

    put(&client, "../escaped", b"x").await;
    assert!(refused(&store, &through(&sound)).contains("cannot be a file's name"));
    assert!(to.join("extra").exists() && !store.scratch.path().join("escaped").exists());
}

#[tokio::test]
async fn more_files_than_are_sorted_in_memory_still_meet_their_objects() {
    let store = start().await;
    let from = store.scratch.path().join("in");
    write(&from, "0", "");
    for n in 1..17_000 {
        std::fs::hard_link(from.join("0"), from.join(n.to_string())).unwrap();
    }
    for n in (0..18_000).step_by(500) {
        put(&store.client("paris"), &n.to_string(), b"").await;
    }
    let totals = &store.json(&["sync", "in", "s3://test", "--delete", "-nq"])["totals"];
    assert_eq!(
        [&totals["copied"], &totals["unchanged"], &totals["deleted"]],
        [16_966, 34, 2]
    );
}
