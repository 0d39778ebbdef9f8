//! Buckets and AccessKeys in applications' namespaces of a member.

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use strew_e2e::{S3, Site, Store, eventually};

/// Applies a resource as the namespace's own user, who has no right anywhere else.
async fn declare(team: &Site, kind: &str, name: &str, mut spec: Value) -> Result<()> {
    spec["storeRef"] = json!({"name": "strew", "namespace": "strew"});
    let metadata = json!({"name": name});
    let resource = json!({"apiVersion": "strew.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec});
    let line = format!("--as {} apply -f -", team.namespace);
    // The right comes a moment after the role that is aggregated into `edit`.
    eventually("the user may apply it", async || {
        team.kubectl_with(&line, &resource.to_string())
            .await
            .map(drop)
    })
    .await
}

async fn client(store: &Store, team: &Site, secret: &str, id_entry: &str) -> Result<S3> {
    let entries = team.secret(secret).await?;
    let madrid = store.paris.get("StorageCluster", "madrid").await?;
    let url = madrid["status"]["s3Url"].as_str().unwrap_or_default();
    S3::new(url, &entries[id_entry], &entries["AWS_SECRET_ACCESS_KEY"])
}

async fn until_refused(client: &S3, path: &str) -> Result<()> {
    eventually(&format!("{path} is refused"), async || {
        let answer = client.get_text(path).await;
        ensure!(
            answer
                .as_ref()
                .is_err_and(|it| it.to_string().contains("403 Forbidden")),
            "{answer:?}"
        );
        Ok(())
    })
    .await
}

#[tokio::test]
#[ignore = "needs the clusters that e2e/run makes"]
async fn a_namespace_gets_its_own_buckets_and_no_others() -> Result<()> {
    let store = Store::settled().await?;
    let blue = Site::open("madrid", "blue").await?;
    let red = Site::open("madrid", "red").await?;
    for team in [&blue, &red] {
        let name = team.namespace;
        team.kubectl(&format!("create namespace {name}")).await?;
        team.kubectl(&format!(
            "create rolebinding user --clusterrole=edit --user={name}"
        ))
        .await?;
    }
    let tenant =
        |namespace| json!({"cluster": "madrid", "namespace": namespace, "quota": {"size": "1Gi"}});
    let mut tenants = json!({"tenants": [tenant("blue"), tenant("red")]});
    tenants["tenants"][0]["bucketPrefix"] = "led".into();
    store.paris.edit("ObjectStore", "strew", tenants).await?;
    store
        .paris
        .until("ObjectStore", "strew", "Ready", "TenantUnavailable")
        .await?;
    let madrid = &store.madrid;
    madrid
        .kubectl("apply --server-side -f crds/buckets.yaml -f crds/accesskeys.yaml")
        .await?;
    let values = json!({"tenants": {"namespaces": ["blue", "red"]}});
    madrid
        .helm("upgrade strew-member charts/strew-member", values)
        .await?;

    let small = json!({"quota": {"size": "600Mi"}});
    let mut spec = small.clone();
    spec["versioning"] = "Enabled".into();
    spec["access"] = "Owner".into();
    declare(&blue, "Bucket", "ledger", spec).await?;
    blue.until("Bucket", "ledger", "Ready", "Ready").await?;
    a_pod_writes_through_its_own_cluster(&blue).await?;
    let owner = client(&store, &blue, "ledger-bucket", "AWS_ACCESS_KEY_ID").await?;
    assert_eq!(owner.get_text("ledger/entry").await?, "hello");
    let suspend = "<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>";
    owner.put_text("ledger?versioning", suspend).await?;

    for (team, name, spec, reason) in [
        (&red, "ledger", small.clone(), "BucketTaken"),
        (&red, "photos", small.clone(), "BucketTaken"),
        (
            &red,
            "fancy",
            json!({"policy": "north"}),
            "PolicyNotAllowed",
        ),
        (&red, "unbounded", json!({}), "QuotaExceeded"),
        (&blue, "ledger-2", small.clone(), "QuotaExceeded"),
        (&blue, "second", small.clone(), "NameNotAllowed"),
        (&red, "reds", small, "Ready"),
    ] {
        declare(team, "Bucket", name, spec).await?;
        team.until("Bucket", name, "Ready", reason).await?;
    }
    assert!(red.secret("ledger-bucket").await.is_err());
    let everything = an_access_key_stays_within_its_namespace(&store, &red).await?;

    eventually("what is declared is kept so", async || {
        ensure!(
            owner
                .get_text("ledger?versioning")
                .await?
                .contains("Enabled")
        );
        Ok(())
    })
    .await?;
    a_lowered_quota_frees_nothing_that_is_in_use(&blue).await?;
    a_deleted_secret_ends_its_key_even_if_the_spec_is_wrong(&store, &blue).await?;
    // A namespace that is deleted, or is no longer listed, loses its keys. Its objects stay.
    blue.kubectl("delete bucket ledger").await?;
    until_refused(&owner, "ledger/entry").await?;
    blue.kubectl("delete rolebinding strew-member-of-strew")
        .await?;
    store
        .paris
        .until("ObjectStore", "strew", "Ready", "TenantUnavailable")
        .await?;
    store
        .paris
        .edit("ObjectStore", "strew", json!({"tenants": null}))
        .await?;
    until_refused(&everything, "reds/mine").await?;
    let admin = store.paris.s3("strew-admin", "paris").await?;
    assert_eq!(admin.get_text("ledger/entry").await?, "hello");
    madrid
        .helm(
            "upgrade strew-member charts/strew-member --reset-values",
            Value::Null,
        )
        .await?;
    madrid
        .kubectl("delete namespace blue red --timeout=5m")
        .await?;
    madrid
        .kubectl("delete -f crds/buckets.yaml -f crds/accesskeys.yaml")
        .await
        .map(drop)
}

/// `ledger` holds five bytes of the namespace's 1Gi.
async fn a_lowered_quota_frees_nothing_that_is_in_use(team: &Site) -> Result<()> {
    const TOTAL: u64 = 1 << 30;
    for (name, size, reason) in [
        ("ledger", 1, "Ready"),
        ("ledger-2", TOTAL - 4, "QuotaExceeded"),
        ("ledger-2", TOTAL - 5, "Ready"),
    ] {
        let spec = json!({"quota": {"size": size.to_string()}, "access": "Owner"});
        declare(team, "Bucket", name, spec).await?;
        team.until("Bucket", name, "Ready", reason).await?;
    }
    Ok(())
}

async fn a_deleted_secret_ends_its_key_even_if_the_spec_is_wrong(
    store: &Store,
    team: &Site,
) -> Result<()> {
    let mut spec = json!({"buckets": [{"name": "ledger", "access": "Read"}]});
    declare(team, "AccessKey", "leaked", spec.clone()).await?;
    team.until("AccessKey", "leaked", "Ready", "Ready").await?;
    let leaked = client(store, team, "leaked-key", "AWS_ACCESS_KEY_ID").await?;
    spec["renameEntries"] = json!({"NO_SUCH_ENTRY": "other"});
    declare(team, "AccessKey", "leaked", spec).await?;
    team.until("AccessKey", "leaked", "Ready", "InvalidSpec")
        .await?;
    assert_eq!(leaked.get_text("ledger/entry").await?, "hello");
    team.kubectl("delete secret leaked-key").await?;
    until_refused(&leaked, "ledger/entry").await
}

async fn a_pod_writes_through_its_own_cluster(team: &Site) -> Result<()> {
    let endpoint = &team.secret("ledger-bucket").await?["AWS_ENDPOINT_URL"];
    assert_eq!(endpoint, "http://strew-madrid-s3.strew.svc:9000");
    let args = "--silent --show-error --retry 3 --aws-sigv4 aws:amz:$(AWS_REGION):s3 \
                --user $(AWS_ACCESS_KEY_ID):$(AWS_SECRET_ACCESS_KEY) -H x-amz-content-sha256:UNSIGNED-PAYLOAD \
                -H content-type:text/plain -X PUT --data-binary hello --write-out [%{http_code}] \
                $(AWS_ENDPOINT_URL)/$(BUCKET_NAME)/entry";
    let container = json!({
        "name": "put",
        "image": "localhost/strew-curl:e2e",
        "command": ["curl"],
        "args": Vec::from_iter(args.split_whitespace()),
        "envFrom": [{"secretRef": {"name": "ledger-bucket"}}],
    });
    let pod = team.run_pod(json!({"containers": [container]})).await?;
    assert_eq!(team.kubectl(&format!("logs {pod}")).await?, "[200]");
    Ok(())
}

/// Returns a client with the key that the AccessKey has in the end.
async fn an_access_key_stays_within_its_namespace(store: &Store, red: &Site) -> Result<S3> {
    let policy = json!({"Version": "2012-10-17", "Statement": {"Effect": "Allow", "Action": "s3:*", "Resource": "*"}});
    let mut spec = json!({
        "buckets": [{"name": "*", "access": "Owner"}],
        "policy": policy.to_string(),
        "renameEntries": {"AWS_ACCESS_KEY_ID": "id"},
    });
    let mut rotate = async |revision: u32, overlap: &str| {
        spec["rotation"] = json!({"revision": revision, "overlap": overlap});
        declare(red, "AccessKey", "all", spec.clone()).await?;
        red.until("AccessKey", "all", "Ready", "Ready").await?;
        client(store, red, "all-key", "id").await
    };
    let first = rotate(0, "1h").await?;
    first.put_text("reds/mine", "mine").await?;
    for path in ["ledger/entry", "ledger?list-type=2", "photos?list-type=2"] {
        let refusal = first.get_text(path).await.expect_err(path).to_string();
        assert!(refusal.contains("403 Forbidden"), "{refusal}");
    }
    assert!(first.put_text("ledger/entry", "theirs").await.is_err());
    assert!(first.put_text("one-more-bucket", "").await.is_err());
    let listed = first.get_text("").await?;
    assert!(
        listed.contains("reds") && !listed.contains("ledger"),
        "{listed}"
    );

    let second = rotate(1, "1h").await?;
    for key in [&first, &second] {
        assert_eq!(key.get_text("reds/mine").await?, "mine");
    }
    rotate(1, "0s").await?;
    until_refused(&first, "reds/mine").await?;
    assert_eq!(second.get_text("reds/mine").await?, "mine");
    Ok(second)
}
