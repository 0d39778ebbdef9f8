//! The commands that start a store of their own.

use super::*;

#[test]
fn the_demo_stores_a_file_loses_a_cluster_and_reads_it_back() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, random_bytes(1, 2_000_000)).unwrap();
    let report: serde_json::Value = serde_json::from_str(&succeeds(
        strew()
            .args(["demo", "-o", "json"])
            .arg(file.path())
            .output()
            .unwrap(),
    ))
    .unwrap();
    assert_eq!(report["identical"], true);
    assert!(report["failoverSeconds"].is_number());
    for link in report["links"].as_array().unwrap() {
        let tenths = ["bytes", "bytesSendingPieces", "bytesSendingReplicas"]
            .map(|field| link[field].as_u64().unwrap() / 100_000);
        assert_eq!(tenths, [10, 15, 20]);
    }
    assert!(
        fails(strew().args(["demo", "no-such-file"]).output().unwrap())
            .contains("cannot read no-such-file")
    );
}

#[tokio::test]
async fn dev_leaves_the_files_of_its_user_alone() {
    let scratch = scratch();
    let manifests = format!("# mine\n{}", topology(&[("paris", 1)], "{}"));
    let dir = scratch.path().join("store");
    std::fs::create_dir(&dir).unwrap();
    std::fs::write(dir.join("manifests.yaml"), &manifests).unwrap();
    std::fs::write(dir.join("env"), "mine").unwrap();
    let refused = |args: &[&str]| {
        fails(
            strew()
                .args(["dev", "--dir"])
                .arg(&dir)
                .args(args)
                .output()
                .unwrap(),
        )
    };
    assert!(refused(&[]).contains("env; move that"));
    std::fs::remove_file(dir.join("env")).unwrap();
    assert!(
        refused(&["-f", example("two-sites.yaml").to_str().unwrap()])
            .contains("manifests.yaml; move that")
    );
    let _store = Store::open(scratch, None, Options::default()).await;
    assert_eq!(
        std::fs::read_to_string(dir.join("manifests.yaml")).unwrap(),
        manifests
    );
}

#[tokio::test]
async fn dev_remembers_its_flags_until_told_to_forget() {
    let mut store = Store::start_with(Options {
        manifests: topology(&[("paris", 1)], "{}"),
        args: vec!["--dead-after=77s".into(), "--sweep-after=44s".into()],
        ..Options::default()
    })
    .await;
    let flags = |store: &Store| store.process("control").argv.join(" ");
    // A store on PostgreSQL keeps its URL, which the last step must not forget.
    let others = store.options.args.split_off(2);
    store.options.args = vec!["--sweep-after=55s".into()];
    store.reopen(None).await;
    assert!(
        flags(&store).contains("--dead-after 1m 17s")
            && flags(&store).contains("--sweep-after 55s"),
        "{}",
        flags(&store)
    );
    store.options.args = [others, vec!["--forget-flags".into()]].concat();
    store.reopen(None).await;
    assert!(!flags(&store).contains("--dead-after"));
}
