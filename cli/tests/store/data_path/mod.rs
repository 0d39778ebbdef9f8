//! What links carry, and that bytes come back whatever happens within the tolerance.

mod failures;
mod links;

use std::collections::BTreeMap;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::Signal;
use strew_client::{ByteRange, GetOptions, Kind, Name, PutOptions, Source};
use strew_model::geometry::BLOCK_PAYLOAD_BYTES;

use crate::harness::*;

const FOUR_TWO: &str = "{code: {reedSolomon: {data: 4, parity: 2}}}";

fn assert_near(what: &str, actual: f64, expected: f64, tolerance: f64) {
    assert!(
        (actual - expected).abs() <= expected * tolerance,
        "{what}: {actual}, expected {expected}"
    );
}

#[tokio::test]
async fn every_size_boundary_comes_back_with_and_without_a_cluster() {
    let policy = "{code: {reedSolomon: {data: 4, parity: 2}}, segmentSize: 1Mi}";
    let manifests = topology(&[("paris", 2), ("berlin", 2), ("madrid", 2)], policy);
    // With a cache, the second round would decode nothing.
    let store =
        Store::start(&manifests.replace("{nodePools", "{cache: {size: 0}, nodePools")).await;
    let edges = [
        1,
        4,
        BLOCK_PAYLOAD_BYTES,
        64 << 10,
        128 << 10,
        4 * BLOCK_PAYLOAD_BYTES,
        8 * BLOCK_PAYLOAD_BYTES,
        1 << 20,
        5 << 20,
    ];
    let sizes: Vec<usize> = edges
        .iter()
        .flat_map(|edge| [edge - 1, *edge, edge + 1])
        .collect();
    let paris = store.client("paris");
    let madrid = store.client("madrid");
    for &size in &sizes {
        put(&paris, &size.to_string(), &random_bytes(size as u64, size)).await;
    }
    let code = async |size: usize| {
        paris
            .stat(&name(&size.to_string()), None, true)
            .await
            .unwrap()
            .segments[0]
            .code
            .clone()
    };
    assert_eq!(
        [code((128 << 10) - 1).await, code(128 << 10).await],
        ["3 copies", "reedSolomon 4+2"]
    );
    for lost in [None, Some("paris")] {
        lost.into_iter()
            .for_each(|cluster| store.kill_cluster(cluster));
        for &size in &sizes {
            assert_reads(&madrid, &size.to_string(), &random_bytes(size as u64, size)).await;
        }
        let whole = random_bytes(5 << 20, 5 << 20);
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..40 {
            let start = if rng.bool() {
                rng.usize(..whole.len())
            } else {
                edges[rng.usize(..8)] - rng.usize(..2)
            };
            let scale = rng.u32(..22);
            let mut options = GetOptions::default();
            let range = start..(start + 1 + rng.usize(..1 << scale)).min(whole.len());
            options.range = ByteRange::of(range.start as u64..range.end as u64);
            let bytes = madrid
                .get(&name(&whole.len().to_string()), options)
                .await
                .unwrap()
                .bytes()
                .await
                .unwrap();
            assert!(bytes == whole[range.clone()], "{range:?}");
        }
    }
    store.kill("berlin-disk-0");
    let error = get(&madrid, &(1 << 20).to_string()).await.unwrap_err();
    assert_eq!(error.kind, Kind::Unreadable, "{error}");
    assert!(error.message.contains("needs 4, and 3 are left"), "{error}");
}

#[tokio::test]
async fn a_range_reads_only_its_blocks_and_local_pieces_first() {
    let store = Store::start(&topology(
        &[("paris", 2), ("berlin", 2), ("madrid", 2)],
        FOUR_TWO,
    ))
    .await;
    let paris = store.client("paris");
    let bytes = random_bytes(2, 4 << 20);
    put(&paris, "file", &bytes).await;
    let mut options = GetOptions::default();
    for (block, on_links) in [(4, 0.0), (6, 65_536.0)] {
        options.range = ByteRange::of(
            (block * BLOCK_PAYLOAD_BYTES) as u64..((block + 1) * BLOCK_PAYLOAD_BYTES) as u64,
        );
        paris
            .get(&name("file"), options.clone())
            .await
            .unwrap()
            .bytes()
            .await
            .unwrap();
        assert_eq!(store.link_bytes("read").await, on_links);
    }
    assert_reads(&store.client("madrid"), "file", &bytes).await;
    assert_near(
        "half comes from afar",
        store.link_bytes("read").await - 65_536.0,
        bytes.len() as f64 / 2.0,
        0.01,
    );
}

pub fn flip(file: &Path, offset: u64) {
    let file = std::fs::File::options()
        .read(true)
        .write(true)
        .open(file)
        .unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

#[tokio::test]
async fn data_never_enters_a_cluster_outside_its_selector() {
    let cluster = |name: &str, territory: &str, links: &str| {
        let spec = format!(
            "{{nodePools: [{{name: disk, replicas: 2, capacity: 1Gi}}], links: [{links}]}}"
        );
        resource(
            "StorageCluster",
            &format!("{name}, labels: {{territory: {territory}}}"),
            &spec,
        )
    };
    let policy = resource(
        "UploadPolicy",
        "default",
        "{clusterSelector: {matchLabels: {territory: eu}}}",
    );
    let clusters = [
        cluster("paris", "eu", "{to: berlin, cost: 9}, {to: boston}"),
        cluster("berlin", "eu", "{to: boston}"),
        cluster("boston", "us", ""),
    ];
    let store = Store::start(&(clusters.concat() + &policy)).await;
    let bytes = random_bytes(9, 1 << 20);
    put(&store.client("paris"), "file", &bytes).await;
    assert_reads(&store.client("berlin"), "file", &bytes).await;
    let boston = store.client("boston");
    let refused = [
        get(&boston, "file").await.unwrap_err(),
        boston
            .put(
                &name("k"),
                Source::bytes(bytes.clone()),
                PutOptions::default(),
            )
            .await
            .unwrap_err(),
    ];
    assert!(
        refused.iter().all(|error| error.kind == Kind::Denied
            && error.message.contains("go through paris or berlin")),
        "{refused:?}"
    );
    boston.use_nearest(None, Some(BUCKET)).await.unwrap();
    assert_reads(&boston, "file", &bytes).await;
    for handler in store.with_role("handler") {
        assert_eq!(
            store
                .metric(&handler.name, "strew_link_bytes_total", &["boston"])
                .await,
            0.0
        );
    }
}

#[tokio::test]
#[ignore = "slow: moves 4 GiB, and needs 7 GB of disk"]
async fn slow_four_gibibytes_pass_through_a_small_handler() {
    use futures::TryStreamExt;
    const LEN: u64 = 4 << 30;
    let store = Store::start(&std::fs::read_to_string(example("three-sites.yaml")).unwrap()).await;
    let endless = || blake3::Hasher::new().finalize_xof();
    let source = Source::reader(std::io::Read::take(endless(), LEN));
    store
        .client("paris")
        .put(&name("huge"), source, PutOptions::default())
        .await
        .unwrap();
    for lost in [None, Some("berlin")] {
        lost.into_iter()
            .for_each(|cluster| store.kill_cluster(cluster));
        let mut stream = store
            .client("paris")
            .get(&name("huge"), GetOptions::default())
            .await
            .unwrap()
            .stream;
        let mut original = endless();
        while let Some(chunk) = stream.try_next().await.unwrap() {
            let mut expected = vec![0; chunk.len()];
            original.fill(&mut expected);
            assert!(chunk == expected);
        }
        assert_eq!(original.position(), LEN);
    }
    for handler in ["paris-handler-0", "madrid-handler-0"] {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", store.pid(handler))).unwrap();
        let peak: u64 = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .unwrap()
            .trim_end_matches("kB")
            .trim()
            .parse()
            .unwrap();
        println!("{handler} peaked at {} MiB", peak >> 10);
        assert!(peak < 256 << 10);
    }
}
