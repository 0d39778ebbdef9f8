//! How a command finds the store, and what its key may do.

use super::*;

#[tokio::test]
async fn a_key_has_only_its_rights_until_it_is_revoked() {
    let store = Store::start("").await;
    store.run(&["mb", "other"]);
    put(&store.client("paris"), "k", b"bytes").await;
    let made = store.json(&["key", "create", "app", "--read", "test"]);
    let with_key = |cluster: &str, args: &[&str]| {
        let variables = [
            ("AWS_ACCESS_KEY_ID", made["accessKey"].as_str().unwrap()),
            ("AWS_SECRET_ACCESS_KEY", made["secretKey"].as_str().unwrap()),
        ];
        store
            .cli(args)
            .envs(variables)
            .env("AWS_ENDPOINT_URL", &store.dev.s3[cluster])
            .output()
            .unwrap()
    };
    assert_eq!(
        succeeds(with_key("madrid", &["get", "test/k", "-"])),
        "bytes"
    );
    assert!(!succeeds(with_key("madrid", &["ls"])).contains("other"));
    let beyond: [&[&str]; 9] = [
        &["rm", "test/k"],
        &["ls", "other"],
        &["mb", "mine"],
        &["status"],
        &["key", "create", "more", "--admin"],
        &["cp", "test/k", "other/k"],
        &["mv", "test/k", "test/l"],
        &["snapshot", "test"],
        &["share", "test/k"],
    ];
    for args in beyond {
        assert!(fails(with_key("madrid", args)).contains("key"), "{args:?}");
    }
    store.run(&["key", "grant", "app", "test", "write"]);
    succeeds(with_key("berlin", &["rm", "test/k"]));
    store.run(&["key", "revoke", "app"]);
    for cluster in store.dev.s3.keys() {
        eventually("the key is refused", async || {
            if with_key(cluster, &["ls", "test"]).status.success() {
                Err(())
            } else {
                Ok(())
            }
        })
        .await;
    }
}

#[tokio::test]
async fn a_presigned_url_works_without_a_key_and_ciphertext_is_warned_of() {
    let store = small_store().await;
    let key = "a b/é+%2F?&#=.txt";
    put(&store.client("paris"), key, b"bytes").await;
    let address = format!("test/{key}");
    let made = store
        .cli(&["presign", &address, "--expires-in", "600"])
        .output()
        .unwrap();
    assert!(made.stderr.is_empty());
    let url = succeeds(made).trim().to_owned();
    assert_eq!(
        http().get(&url).send().await.unwrap().text().await.unwrap(),
        "bytes"
    );
    let longer = url.replace("Expires=600", "Expires=601");
    assert_eq!(http().get(longer).send().await.unwrap().status(), 403);

    put(&store.client("paris"), "a/../b", b"dots").await;
    let url = store.run(&["presign", "test/a/../b"]);
    let answer = http().get(url.trim()).send().await.unwrap();
    assert_eq!(answer.text().await.unwrap(), "dots");

    store.run(&["put", "-", "test/secret"]);
    let made = store.cli(&["presign", "test/secret"]).output().unwrap();
    assert!(made.status.success() && String::from_utf8_lossy(&made.stderr).contains("ciphertext"));
    let refused = |args: &[&str]| fails(store.cli(args).output().unwrap());
    assert!(refused(&["presign", &address, "--expires", "8d"]).contains("7 days"));
    assert!(refused(&["presign", "test/typo"]).contains("no object"));
}

#[tokio::test]
async fn profiles_and_flags_on_either_side_of_the_command_find_the_store() {
    let store = small_store().await;
    let here = store.scratch.path();
    let Dev {
        access_key,
        secret_key,
        s3,
        ..
    } = &store.dev;
    let url = &s3["paris"];
    let config = format!(
        "[default]\nendpoint_url = {url}\n\n[profile work] # mine\nservices = own\n\
         [services own]\ns3 =\n  endpoint_url = {url}\n[profile sso]\nsso_session = x\n"
    );
    let key = format!("aws_access_key_id={access_key}\r\naws_secret_access_key = {secret_key}\r\n");
    std::fs::write(here.join("config"), config).unwrap();
    std::fs::write(
        here.join("keys"),
        format!("\u{feff}[default]\r\n{key}[work]\r\n{key}"),
    )
    .unwrap();
    let run = |variables: &[(&str, &str)], args: &[&str]| {
        strew()
            .env("AWS_CONFIG_FILE", here.join("config"))
            .env("AWS_SHARED_CREDENTIALS_FILE", here.join("keys"))
            .envs(variables.iter().copied())
            .args(args)
            .output()
            .unwrap()
    };
    let closed = Port::claim();
    let nowhere = format!("http://{}", closed.address);
    let other_store = [
        ("AWS_ENDPOINT_URL", nowhere.as_str()),
        ("AWS_ACCESS_KEY_ID", "other"),
        ("AWS_SECRET_ACCESS_KEY", "other"),
        ("AWS_SESSION_TOKEN", "other"),
    ];
    for output in [
        run(&[], &["ls"]),
        run(&[("AWS_PROFILE", "work")], &["ls"]),
        run(&other_store, &["ls", "--profile", "work"]),
        run(&other_store, &["-o", "json", "--profile=work", "ls"]),
        run(
            &other_store[..1],
            &["--endpoint-url", url, "-o", "json", "ls"],
        ),
    ] {
        assert!(succeeds(output).contains(BUCKET));
    }
    succeeds(run(&other_store, &["--profile", "work", "key", "list"]));
    succeeds(run(&other_store, &["key", "list", "--profile", "work"]));
    assert_eq!(
        succeeds(run(
            &other_store,
            &["--profile", "work", "status", "--page-key"]
        )),
        store.run(&["status", "--page-key"])
    );
    assert!(fails(run(&other_store[1..3], &["ls"])).contains("InvalidAccessKeyId"));
    assert!(fails(run(&[], &["--profile", "typo", "ls"])).contains("no profile typo"));
    assert!(fails(run(&[], &["--profile", "sso", "ls"])).contains("export-credentials"));

    std::fs::write(here.join("keys"), "[default]\nsecret-with-no-name\n").unwrap();
    let error = fails(run(&[], &["ls"]));
    assert!(
        error.contains("line 2") && !error.contains("secret-with"),
        "{error}"
    );
    succeeds(
        store
            .cli(&["ls"])
            .env("AWS_CONFIG_FILE", here.join("keys"))
            .output()
            .unwrap(),
    );
}
