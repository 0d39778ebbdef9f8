//! What a person has after `helm install` and `kubectl apply`.

use anyhow::{Result, ensure};
use serde_json::json;
use strew_e2e::{S3, Store, eventually};

use crate::LARGE;

#[tokio::test]
#[ignore = "needs the clusters that e2e/run makes"]
async fn a_file_stored_through_one_cluster_reads_back_through_the_others() -> Result<()> {
    let store = Store::settled().await?;
    let clients = store.photos().await?;
    for (index, writer) in clients.iter().enumerate() {
        for size in [100, LARGE] {
            let path = format!("photos/first-{index}-{size}");
            writer.put(&path, size).await?;
            for reader in &clients {
                reader.verify(&path, size).await?;
            }
        }
    }
    let policy = store.paris.get("UploadPolicy", "default").await?;
    assert_eq!(policy["status"]["overhead"], "1.50x");
    assert_eq!(
        policy["status"]["tolerates"],
        json!({"clusters": 1, "nodes": 0})
    );
    let status = store.paris.get("ObjectStore", "strew").await?["status"].take();
    assert_eq!(status["catalogue"], "replicated");
    assert_eq!(status["voters"], "3/3");
    assert_eq!(status["cannotLose"], json!([]));
    println!("{}", store.paris.kubectl("get strew").await?);
    let events = store
        .paris
        .kubectl("events --for storagecluster/berlin")
        .await?;
    assert!(
        events.contains("its handlers and storage nodes are up"),
        "{events}"
    );
    Ok(())
}

#[tokio::test]
#[ignore = "needs the clusters that e2e/run makes"]
async fn a_pod_uses_its_buckets_secret_and_is_refused_on_another_bucket() -> Result<()> {
    let store = Store::settled().await?;
    let paris = &store.paris;
    paris
        .apply("---\n{apiVersion: strew.dev/v1alpha1, kind: Bucket, metadata: {name: private}}")
        .await?;
    paris.until("Bucket", "private", "Ready", "Ready").await?;
    let [owner, ..] = store.clients("private-bucket", "private").await?;
    owner.put("private/diary", 100).await?;

    let curl = |name: &str, args: &[&str]| {
        let signed = [
            "--silent",
            "--show-error",
            "--retry=3",
            "--aws-sigv4=aws:amz:$(AWS_REGION):s3",
            "--user=$(AWS_ACCESS_KEY_ID):$(AWS_SECRET_ACCESS_KEY)",
            "--header=x-amz-content-sha256: UNSIGNED-PAYLOAD",
            "--write-out=[%{http_code}]",
        ];
        let signed = signed.iter().flat_map(|flag| flag.splitn(2, '='));
        json!({
            "name": name,
            "image": "localhost/strew-curl:e2e",
            "command": ["curl"],
            "args": signed.chain(args.iter().copied()).collect::<Vec<_>>(),
            "envFrom": [{"secretRef": {"name": "photos-bucket"}}],
            "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
        })
    };
    let own = "$(AWS_ENDPOINT_URL)/$(BUCKET_NAME)/from-a-pod";
    let put = [
        "-X",
        "PUT",
        "-H",
        "content-type: text/plain",
        "--data-binary",
        "hello",
        own,
    ];
    let spec = json!({
        "initContainers": [curl("put", &put)],
        "containers": [
            curl("get", &[own]),
            curl("other", &["$(AWS_ENDPOINT_URL)/private/diary"]),
            curl("console", &["http://strew-paris-console.strew.svc:9001/"]),
        ],
    });
    let pod = paris.run_pod(spec).await?;
    let log = async |container: &str| paris.kubectl(&format!("logs {pod} -c {container}")).await;
    assert_eq!(log("put").await?, "[200]");
    assert_eq!(log("get").await?, "hello[200]");
    let page = log("console").await?;
    assert!(
        page.contains("<title>Strew") && page.ends_with("[200]"),
        "{page}"
    );
    let refusal = log("other").await?;
    assert!(
        refusal.contains("AccessDenied") && refusal.ends_with("[403]"),
        "{refusal}"
    );
    paris.kubectl(&format!("delete {pod}")).await?;

    // Deleting the Secret replaces the key. Deleting the resource revokes it, and keeps the
    // objects.
    paris.kubectl("delete secret private-bucket").await?;
    refused(&owner).await?;
    let successor = eventually("the Secret is back", async || {
        paris.s3("private-bucket", "paris").await
    })
    .await?;
    eventually("the new key works", async || {
        successor.verify("private/diary", 100).await
    })
    .await?;
    paris.kubectl("delete bucket private --timeout=5m").await?;
    refused(&successor).await?;
    paris
        .s3("strew-admin", "berlin")
        .await?
        .verify("private/diary", 100)
        .await
}

async fn refused(client: &S3) -> Result<()> {
    eventually("the key is refused", async || {
        ensure!(
            client
                .list("private")
                .await
                .is_err_and(|error| error.to_string().contains("403 Forbidden"))
        );
        Ok(())
    })
    .await
}

#[tokio::test]
#[ignore = "needs the clusters that e2e/run makes"]
async fn kubectl_rejects_mistakes_in_plain_words() -> Result<()> {
    let paris = Store::settled().await?.paris;
    paris.kubectl("apply --dry-run=server -f crds/").await?;
    let pieces = "{data: 2, parity: 1}";
    let pool = "name: disk, replicas: 3, capacity: 10Gi";
    let two_codes = format!(
        "code: {{reedSolomon: {pieces}, layered: {{acrossClusters: {pieces}, withinCluster: {pieces}}}}}"
    );
    for (kind, name, spec, words) in [
        (
            "UploadPolicy",
            "bad",
            "code: {reedSolomon: {data: 0, parity: 2}}",
            "data must be at least 1",
        ),
        (
            "UploadPolicy",
            "bad",
            &two_codes,
            "a policy has exactly one code",
        ),
        (
            "UploadPolicy",
            "bad",
            "code: {reedSolomon: {data: 200, parity: 57}}",
            "at most 256 pieces",
        ),
        (
            "UploadPolicy",
            "bad",
            "segmentSize: 1024",
            "a size from 64Ki to 1Gi",
        ),
        (
            "UploadPolicy",
            "bad",
            "smallObjectLimit: 2Mi",
            "a size of at most 1Mi",
        ),
        ("UploadPolicy", "bad", "tolerat: {}", "unknown field"),
        ("Bucket", "ab", "", "3 to 63 characters"),
        (
            "StorageCluster",
            "a.b",
            "",
            "lower-case letters, digits and hyphens",
        ),
        (
            "StorageCluster",
            "bad",
            "handlers: {service: {address: no-port}}",
            "a host and a port",
        ),
        (
            "StorageCluster",
            "paris",
            &format!("nodePools: [{{{pool}, storageClassName: other}}]"),
            "cannot change",
        ),
        (
            "ObjectStore",
            "strew",
            "certificateLifetime: 1m",
            "at least 5m",
        ),
        (
            "ObjectStore",
            "strew",
            "catalogue: {replicated: {}, sqlite: {}}",
            "one catalogue",
        ),
        ("Bucket", "bad", "reads: Stale", "supported values"),
        (
            "ObjectStore",
            "strew",
            "catalogue: {sqlite: {}, postgresql: {urlSecretRef: {name: a}}}",
            "one catalogue",
        ),
    ] {
        let manifest = format!(
            "{{apiVersion: strew.dev/v1alpha1, kind: {kind}, metadata: {{name: {name}}}, spec: {{{spec}}}}}"
        );
        let refusal = paris
            .apply(&format!("---\n{manifest}"))
            .await
            .expect_err(&manifest)
            .to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
    Ok(())
}
