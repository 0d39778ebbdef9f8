//! The command line, as a user drives it.

mod connecting;
mod dev;

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use serde_json::json;

use crate::harness::*;

#[test]
fn commands_that_need_no_store_work_and_the_others_say_what_is_missing() {
    let plan = succeeds(
        strew()
            .args(["plan", "--from", "paris", "--size", "10M", "-f"])
            .arg(example("shared-trunk.yaml"))
            .output()
            .unwrap(),
    );
    assert!(
        plan.contains(
            "└─ tokyo gets 10.0 MB as original, keeps 3 pieces\n   ├─ osaka gets 7.5 MB as pieces"
        ),
        "{plan}"
    );
    let error = fails(
        strew()
            .args(["plan", "--from", "oslo", "-f"])
            .arg(example("two-sites.yaml"))
            .output()
            .unwrap(),
    );
    assert!(
        error.contains("StorageCluster/oslo") && error.contains("paris or berlin"),
        "{error}"
    );
    assert!(succeeds(strew().args(["completions", "bash"]).output().unwrap()).contains("--range"));
    assert!(fails(strew().arg("ls").output().unwrap()).contains("AWS_ENDPOINT_URL"));
}

#[tokio::test]
async fn files_folders_and_pipes_round_trip_encrypted() {
    let mut store = Store::start("").await;
    let here = store.scratch.path().to_owned();
    let bytes = random_bytes(2, 1_000_000);
    let files = [
        ("in/a.bin", bytes.as_slice()),
        ("in/empty", b""),
        ("in/deep/er/é ü+%.txt", b"text"),
    ];
    for (path, contents) in files {
        std::fs::create_dir_all(here.join(path).parent().unwrap()).unwrap();
        std::fs::write(here.join(path), contents).unwrap();
    }
    store.run(&["mb", "photos"]);
    store.run(&["put", "-r", "in", "photos/2026"]);
    let mut piped = store
        .cli(&["put", "--plain", "-", "s3://photos/piped"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    piped.stdin.take().unwrap().write_all(&bytes).unwrap();
    assert!(piped.wait().unwrap().success());
    store.reopen(None).await;

    store.run(&["get", "-r", "photos/2026", "out"]);
    for (path, contents) in files {
        assert!(
            std::fs::read(here.join(path.replacen("in", "out", 1))).unwrap() == contents,
            "{path}"
        );
    }
    for key in ["photos/2026/a.bin", "photos/piped"] {
        for (range, expected) in [
            ("0-0", 0..1),
            ("65535-200000", 65_535..200_001),
            ("999990-", 999_990..1_000_000),
            ("-70000", 930_000..1_000_000),
        ] {
            assert!(
                store
                    .cli(&["get", key, "-", "--range", range])
                    .output()
                    .unwrap()
                    .stdout
                    == bytes[expected],
                "{key} {range}"
            );
        }
        assert!(
            fails(
                store
                    .cli(&["get", key, "-", "--range", "1000000-"])
                    .output()
                    .unwrap()
            )
            .contains("only 1000000 bytes")
        );
    }
    let listed = store.json(&["ls", "photos/2026/"]);
    let listed: Vec<_> = listed
        .as_array()
        .unwrap()
        .iter()
        .map(|line| (line["key"].as_str().unwrap(), line["size"].as_u64()))
        .collect();
    assert_eq!(
        listed,
        [
            ("2026/a.bin", Some(1_000_000)),
            ("2026/deep/", None),
            ("2026/empty", Some(0))
        ]
    );
    let stat = store.json(&["stat", "photos/2026/a.bin"]);
    assert_eq!(
        (
            &stat["encrypted"],
            stat["segments"][0]["pieces"].as_array().unwrap().len()
        ),
        (&true.into(), 6)
    );
    assert!(
        store
            .run(&["stat", "photos/piped"])
            .contains("madrid-disk-")
    );
    let emptied = [("STREW_NEAR", ""), ("AWS_CA_BUNDLE", "")];
    succeeds(
        store
            .cli(&["get", "photos/2026/empty", "-"])
            .envs(emptied)
            .output()
            .unwrap(),
    );
    assert!(store.run(&["status"]).contains("the loss of 1 cluster"));

    // With the first handler gone, the others that `env` names are used.
    store.kill("paris-handler-0");
    assert!(
        store
            .cli(&["get", "photos/piped", "-"])
            .output()
            .unwrap()
            .stdout
            == bytes
    );
    assert!(fails(store.cli(&["rb", "photos"]).output().unwrap()).contains("still has objects"));
    assert!(
        fails(store.cli(&["rm", "photos/2026"]).output().unwrap()).contains("-r deletes a folder")
    );
    assert_eq!(store.json(&["rm", "-r", "photos/2026"])["deleted"], 3);
    assert_eq!(
        store
            .json(&["ls", "-r", "photos"])
            .as_array()
            .unwrap()
            .len(),
        1
    );
}

#[tokio::test]
async fn mistakes_are_named_and_write_nothing() {
    let store = Store::start("").await;
    let here = store.scratch.path();
    let refused = |args: &[&str]| fails(store.cli(args).output().unwrap());
    std::fs::write(here.join("secret"), random_bytes(3, 20 << 20)).unwrap();
    std::fs::write(here.join("kept"), "as it was").unwrap();
    store.run(&["put", "secret", "test/"]);
    store.run(&["keygen", "other"]);
    store.run(&["keygen", "--classic", "classic"]);
    for (identity, why) in [
        ("other", "another identity"),
        ("classic", "another identity"),
        ("", "no identity is configured"),
        ("kept", "not an age identity"),
    ] {
        for output in ["new", "kept"] {
            assert!(
                refused(&["get", "test/secret", output, "--identity", identity]).contains(why),
                "{why}"
            );
        }
    }
    assert!(
        !here.join("new").exists() && std::fs::read(here.join("kept")).unwrap() == b"as it was"
    );
    store.run(&["put", "kept", "test/classic", "--identity", "classic"]);
    assert_eq!(
        store.run(&["get", "test/classic", "-", "--identity", "classic"]),
        "as it was"
    );

    assert!(refused(&["keygen", "other"]).contains("exists"));
    assert!(refused(&["put", "secret", "nowhere/k"]).contains("no bucket named \"nowhere\""));
    assert!(refused(&["put", "missing", "test/k"]).contains("cannot read missing"));
    assert!(refused(&["put", "kept", "test/secret", "--if-absent"]).contains("condition"));
    assert!(
        refused(&["put", "kept", &format!("test/{}", "k".repeat(1025))])
            .contains("at most 1024 bytes")
    );
    assert!(
        refused(&[
            "put",
            "kept",
            "test/k",
            "--content-type",
            &"x".repeat(70_000)
        ])
        .contains("metadata")
    );
    assert!(refused(&["get", "test/missing", "new"]).contains("no object \"missing\""));
    assert!(refused(&["mb", "Not_A_Name"]).contains("lower-case"));
    assert!(refused(&["mb", "cold", "--policy", "glacier"]).contains("name one of default"));
    assert!(
        fails(
            store
                .cli(&["ls"])
                .env("AWS_SECRET_ACCESS_KEY", "wrong")
                .output()
                .unwrap()
        )
        .contains("SignatureDoesNotMatch")
    );
    assert!(
        fails(
            strew()
                .arg("dev")
                .arg("--dir")
                .arg(store.dir())
                .output()
                .unwrap()
        )
        .contains("in use by another process")
    );

    // Keys are anyone's text: they stay out of other folders, and off the terminal's controls.
    for key in ["evil/../../escaped", "evil/\x1b[2Jfine"] {
        put(&store.client("paris"), key, b"x").await;
    }
    assert!(refused(&["get", "-r", "test/evil", "a/b"]).contains("cannot be a file's name"));
    assert_eq!(files_under(&here.join("a")).len(), 1);
    assert!(!here.join("escaped").exists() && !store.run(&["ls", "-r", "test"]).contains('\x1b'));
    assert!(files_under(here).iter().all(|file| {
        !file
            .file_name()
            .unwrap()
            .to_string_lossy()
            .starts_with(".strew-")
    }));
}

#[tokio::test]
async fn get_writes_only_where_it_was_told_to() {
    let store = Store::start(&topology(&[("paris", 1)], "{}")).await;
    let here = store.scratch.path();
    let refused = |args: &[&str]| fails(store.cli(args).output().unwrap());
    let text = |path: &str| std::fs::read_to_string(here.join(path)).unwrap();
    for key in ["dir/kept", "dir/up/kept", "dir/fine"] {
        put(&store.client("paris"), key, b"new").await;
    }
    std::fs::write(here.join("kept"), "old").unwrap();
    std::fs::create_dir(here.join("out")).unwrap();
    std::os::unix::fs::symlink("../kept", here.join("out/kept")).unwrap();
    std::os::unix::fs::symlink("..", here.join("out/up")).unwrap();
    assert!(refused(&["get", "-r", "test/dir", "out"]).contains("2 failed"));
    assert_eq!([text("kept"), text("out/fine")], ["old", "new"]);

    let token = store.run(&["share", "test/dir/kept"]).trim().to_owned();
    assert!(refused(&["get", &token]).contains("name the file"));
    assert_eq!(text("kept"), "old");

    assert_eq!(store.run(&["get", "test/dir/fine", "/dev/stdout"]), "new");
    let appending = std::fs::File::options()
        .append(true)
        .open(here.join("kept"))
        .unwrap();
    succeeds(
        store
            .cli(&["get", "test/dir/fine", "/dev/stdout"])
            .stdout(appending)
            .output()
            .unwrap(),
    );
    assert_eq!(text("kept"), "oldnew");

    store.run(&["get", "test/dir/fine", "made/"]);
    assert_eq!(text("made/fine"), "new");
    std::fs::set_permissions(here.join("kept"), std::fs::Permissions::from_mode(0o666)).unwrap();
    store.run(&["get", "test/dir/fine", "kept"]);
    assert_eq!(
        std::fs::metadata(here.join("kept"))
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o666
    );
    assert!(refused(&["get", "test"]).contains("pass -r"));
}

#[tokio::test]
async fn the_exit_status_tells_what_happened() {
    let store = Store::start(&topology(&[("paris", 1)], "{}")).await;
    for key in ["dir/fine", "dir/../bad"] {
        put(&store.client("paris"), key, b"x").await;
    }
    let unread = |args: &[&str]| {
        let (_, closed) = std::io::pipe().unwrap();
        store
            .cli(args)
            .stdout(closed.try_clone().unwrap())
            .stderr(closed)
            .status()
            .unwrap()
            .code()
    };
    assert_eq!(unread(&["ls", "-r", "test"]), Some(0));
    assert_eq!(unread(&["get", "test/dir/fine", "-"]), Some(0));
    assert_eq!(unread(&["get", "-r", "test/dir", "out"]), Some(1));

    let refused = |args: &[&str]| fails(store.cli(args).output().unwrap());
    assert!(refused(&["rm", "-r", "test/dir/fine"]).contains("no folder"));
    assert_eq!(store.json(&["rm", "-rf", "test/typo"])["deleted"], 0);
    assert!(refused(&["rm", "test/typo", "test/dir/fine"]).contains("no object \"test/typo\""));
    assert_eq!(store.json(&["rm", "-r", "test/dir"])["deleted"], 1);
}

pub async fn small_store() -> Store {
    Store::start(&topology(&[("paris", 1)], "{}")).await
}

#[tokio::test]
async fn cat_du_and_find_see_the_plaintext() {
    let store = small_store().await;
    for (key, text) in [("a/one.txt", "1"), ("a/b/two.jpg", "22"), ("ab", "4444")] {
        std::fs::write(store.scratch.path().join("file"), text).unwrap();
        store.run(&["put", "file", &format!("test/{key}")]);
    }
    let refused = |args: &[&str]| fails(store.cli(args).output().unwrap());
    assert_eq!(
        store.run(&["cat", "test/ab", "s3://test/a/one.txt"]),
        "44441"
    );
    assert_eq!(store.run(&["cat", "test/ab", "--range", "-2"]), "44");
    assert!(refused(&["cat", "test/typo"]).contains("no object"));

    let total = |path, objects, size| json!({"path": path, "objects": objects, "size": size});
    assert_eq!(store.json(&["du"]), json!([total("test/", 3, 7)]));
    assert_eq!(
        store.json(&["du", "test/a", "-d1"]),
        json!([total("test/a", 2, 3), total("test/a/b/", 1, 2)])
    );
    assert!(refused(&["du", "test/typo"]).contains("no object or folder"));

    for (flags, found) in [
        ("--name *.jpg", "test/a/b/two.jpg\n"),
        ("--name [!p-z]?e.*", "test/a/one.txt\n"),
        ("--path a*o*.j*g", "test/a/b/two.jpg\n"),
        ("--larger 1 --smaller 4", "test/a/b/two.jpg\n"),
        ("--newer-than 1d --name ab --print0", "test/ab\0"),
        ("--older-than 1d", ""),
    ] {
        let args: Vec<_> = ["find", "test"]
            .into_iter()
            .chain(flags.split(' '))
            .collect();
        assert_eq!(store.run(&args), found, "{flags}");
    }
    assert_eq!(store.json(&["find", "test/a/b"])[0]["size"], 2);
    assert!(refused(&["find", "test", "--name", "[a"]).contains("has no ]"));
}
