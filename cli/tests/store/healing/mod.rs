//! Repair, drains, rebalancing, vetting and the sweep, with nobody's help.

mod moves;
mod self_hosted;

use rustix::process::Signal;
use strew_client::{Client, GetOptions, Source};
use strew_wire::control::{NodeStatus, Standing, Status};

use crate::data_path::flip;
use crate::harness::*;

const SIZE: usize = 1_200_000;

async fn start(manifests: &str, env: &[(&'static str, &str)]) -> Store {
    let env = env
        .iter()
        .map(|(name, value)| (*name, (*value).to_owned()))
        .collect();
    Store::start_with(Options {
        manifests: manifests.to_owned(),
        args: vec!["--dead-after=6s".into()],
        env,
    })
    .await
}

fn three(nodes: u32, code: &str) -> String {
    topology(
        &[("paris", nodes), ("berlin", nodes), ("madrid", nodes)],
        &format!("{{code: {code}}}"),
    )
}

const FOUR_TWO: &str = "{reedSolomon: {data: 4, parity: 2}}";

async fn fill(client: &Client, objects: u64) {
    for seed in 0..objects {
        put(client, &seed.to_string(), &random_bytes(seed, SIZE)).await;
    }
}

async fn assert_filled(client: &Client, objects: u64) {
    for seed in 0..objects {
        assert_reads(client, &seed.to_string(), &random_bytes(seed, SIZE)).await;
    }
}

fn node<'a>(status: &'a Status, name: &str) -> Option<&'a NodeStatus> {
    status.nodes.iter().find(|it| it.node.name == name)
}

pub fn is_settled(status: &Status) -> bool {
    status.repair.queued == 0
}

/// The objects must be whole already. The journal's copies on a lost node are made again apart from them, and later.
pub async fn assert_healed(store: &Store, objects: usize) {
    eventually("the journal is whole", async || {
        let output = store.cli(&["check", "-o", "json"]).output().unwrap();
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["healthy"], objects, "{report}");
        output.status.success().then_some(()).ok_or(output)
    })
    .await;
}

/// Kills the fullest node of paris, and gives the pieces' worth on links for each piece that was rebuilt.
async fn cost_of_repair(code: &str, columns: usize) -> f64 {
    let store = start(&three(4, code), &[]).await;
    fill(&store.client("paris"), 6).await;
    let status = store.status().await.unwrap();
    let victim = status
        .nodes
        .iter()
        .filter(|it| it.node.cluster() == "paris")
        .max_by_key(|it| it.pieces)
        .unwrap();
    store.kill(&victim.node.name);
    store
        .wait_for("its segments count as degraded", |it| {
            it.segments.degraded == victim.pieces
        })
        .await;
    store
        .wait_for("it is rebuilt", |it| {
            is_settled(it) && node(it, &victim.node.name).unwrap().pieces == 0
        })
        .await;
    let per_piece =
        store.link_bytes("repair").await / victim.pieces as f64 / (SIZE / columns) as f64;
    println!(
        "{code}: {per_piece:.4} pieces' worth on links for each of {} lost",
        victim.pieces
    );
    store.kill_cluster("berlin");
    assert_filled(&store.client("madrid"), 6).await;
    per_piece
}

#[tokio::test]
async fn a_layered_code_repairs_within_its_cluster() {
    assert_eq!(
        cost_of_repair("{layered: {acrossClusters: {data: 2, parity: 1}, withinCluster: {data: 2, parity: 1}}}", 4)
            .await,
        0.0
    );
}

#[tokio::test]
async fn helping_clusters_send_one_sum_each() {
    let cost = cost_of_repair("{reedSolomon: {data: 6, parity: 3}}", 6).await;
    assert!((2.0..2.002).contains(&cost), "{cost}");
}

#[tokio::test]
async fn wiped_disks_and_silent_damage_are_noticed_and_mended() {
    let store = start(&three(2, FOUR_TWO), &[("STREW_SCRUB_EVERY", "1s")]).await;
    let client = store.client("paris");
    fill(&client, 3).await;
    put(&client, "small", b"small").await;
    let old = node(&store.status().await.unwrap(), "berlin-disk-0")
        .unwrap()
        .node
        .id;
    store.kill("berlin-disk-0");
    std::fs::remove_dir_all(&store.process("berlin-disk-0").data_dir).unwrap();
    store.restart("berlin-disk-0");
    store
        .wait_for("the new disk is filled", |it| {
            is_settled(it) && it.nodes.iter().all(|it| it.node.id != old)
        })
        .await;

    let flipped = store.piece_files("0").await.remove(0).1;
    let removed = store.piece_files("1").await.remove(5).1;
    flip(&flipped, 70_000);
    std::fs::remove_file(&removed).unwrap();
    store
        .wait_for("both are replaced", |it| {
            is_settled(it) && it.nodes.iter().map(|it| it.audits_failed).sum::<u64>() == 2
        })
        .await;
    eventually("the damaged piece is removed", async || {
        if flipped.exists() { Err(()) } else { Ok(()) }
    })
    .await;

    // A corrupt key-value store costs its items, and not the node.
    store.kill("madrid-disk-1");
    for file in files_under(&store.process("madrid-disk-1").data_dir)
        .iter()
        .filter(|file| file.to_string_lossy().contains("items.db"))
    {
        std::fs::write(file, random_bytes(1, 20_000)).unwrap();
    }
    store.restart("madrid-disk-1");
    eventually("all is healthy", async || {
        store
            .cli(&["check"])
            .output()
            .map(|it| it.status.success())
            .unwrap()
            .then_some(())
            .ok_or(())
    })
    .await;
    store.kill_cluster("paris");
    assert_filled(&store.client("madrid"), 3).await;
    assert_reads(&store.client("madrid"), "small", b"small").await;
}

#[tokio::test]
async fn check_tells_the_truth() {
    let store = Store::start(&three(2, FOUR_TWO)).await;
    fill(&store.client("paris"), 3).await;
    assert_eq!(store.json(&["check"])["healthy"], 3);
    assert!(
        fails(store.cli(&["check", "test/misspelt"]).output().unwrap())
            .contains("no object has that prefix")
    );
    for (key, rows) in [("1", 1), ("2", 3)] {
        store
            .piece_files(key)
            .await
            .iter()
            .take(rows)
            .for_each(|(_, file)| flip(file, 200_000));
    }
    let output = store.cli(&["check", "-o", "json"]).output().unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(!output.status.success());
    assert_eq!(
        [
            &report["healthy"],
            &report["degraded"],
            &report["unreadable"],
            &report["findings"][0]["margin"]
        ],
        [1, 1, 1, 1]
    );
    // The segment that cannot be repaired does not hold up the one that can.
    store
        .wait_for("one is repaired", |it| {
            (it.segments.healthy, it.segments.unavailable) == (2, 1)
        })
        .await;
}

/// That repair waits until then is tested on the simulated clock, in `sim`.
#[tokio::test]
async fn a_silent_cluster_that_is_declared_lost_is_rebuilt_elsewhere() {
    let clusters = [("paris", 3), ("berlin", 3), ("madrid", 3)];
    let manifests = topology(&clusters, "{code: {reedSolomon: {data: 4, parity: 2}}}");
    let store = Store::start(&manifests).await;
    fill(&store.client("paris"), 3).await;
    assert!(fails(store.cli(&["nodes", "lose", "berlin"]).output().unwrap()).contains("is up"));
    store
        .with_role("storagenode")
        .filter(|it| it.cluster == "berlin")
        .for_each(|it| store.signal(&it.name, Signal::STOP));
    store
        .wait_for("its nodes are down", |it| it.clusters[1].nodes_up == 0)
        .await;
    store.run(&["nodes", "lose", "berlin"]);
    store
        .wait_for("its pieces are rebuilt elsewhere", |it| {
            it.clusters[1].lost && it.clusters[1].pieces == 0
        })
        .await;
    ["paris-disk-0", "madrid-disk-0"]
        .into_iter()
        .for_each(|node| store.kill(node));
    assert_filled(&store.client("paris"), 3).await;
}

#[tokio::test]
async fn what_reports_but_never_answers_holds_up_neither_writes_nor_repair() {
    let store = start(&three(3, FOUR_TWO), &[]).await;
    fill(&store.client("paris"), 4).await;
    let hole = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let advertise_hole = |name: &str| {
        let mut argv = store.process(name).argv.clone();
        set_flag(
            &mut argv,
            "--advertise",
            hole.local_addr().unwrap().to_string(),
        );
        store.kill(name);
        store.spawn(name, &argv);
    };
    let victim = store.piece_files("0").await.remove(0).0;
    advertise_hole(&victim);
    store
        .wait_for("it is rebuilt", |it| {
            is_settled(it) && node(it, &victim).unwrap().pieces == 0
        })
        .await;
    assert_healed(&store, 4).await;

    advertise_hole("madrid-handler-0");
    store
        .wait_for("madrid looks well", |it| {
            it.clusters[2].nodes_up == 3
                && it
                    .handlers
                    .iter()
                    .any(|it| it.address == hole.local_addr().unwrap().to_string())
        })
        .await;
    let mut once = store.config("paris");
    once.attempts = 1;
    Client::new(once)
        .unwrap()
        .delete(&name("0"), None)
        .await
        .unwrap();
}

#[tokio::test]
#[ignore = "needs unshare, and the right to mount"]
async fn with_tools_a_device_that_is_full_can_still_delete() {
    let store = Store::start(&topology(&[("edge", 1)], "{}")).await;
    let client = store.client("edge");
    let process = store.process("edge-disk-0");
    store.kill(&process.name);
    let script = r#"cp -a "$0" "$0.copy" && mount -t tmpfs -o size=48m tmpfs "$0" && cp -a "$0.copy/." "$0" && exec "$@""#;
    let wrapper = [
        "unshare",
        "-rm",
        "sh",
        "-c",
        script,
        process.data_dir.to_str().unwrap(),
    ]
    .map(str::to_owned);
    store.spawn(&process.name, &[wrapper.as_slice(), &process.argv].concat());
    store
        .wait_for("it is on the small device", |it| {
            it.nodes[0].node.free < 48 << 20
        })
        .await;
    let mut stored = 0;
    let bytes = random_bytes(1, 100_000);
    while client
        .put(
            &name(&stored.to_string()),
            Source::bytes(bytes.clone()),
            Default::default(),
        )
        .await
        .is_ok()
    {
        stored += 1;
    }
    assert!((300..480).contains(&stored), "{stored}");
    store.run(&["rm", "-r", BUCKET]);
    store
        .wait_for("the space is back", |it| it.nodes[0].node.free > 35 << 20)
        .await;
}

#[tokio::test]
async fn space_comes_back_even_from_a_node_that_was_away_but_not_from_under_a_reader() {
    use futures::TryStreamExt;
    let store = Store::start(&three(2, FOUR_TWO)).await;
    let client = store.client("paris");
    let long = random_bytes(7, 200 << 20);
    fill(&client, 4).await;
    fill(&client, 4).await;
    for key in 0..300 {
        put(&client, &format!("small/{key}"), &random_bytes(key, 30_000)).await;
    }
    put(&client, "long", &long).await;
    let mut reading = client
        .get(&name("long"), GetOptions::default())
        .await
        .unwrap()
        .stream;
    store.kill("madrid-disk-0");
    store.run(&["rm", "-r", BUCKET]);
    store
        .wait_for("all but the four segments being read are swept", |it| {
            it.segments.healthy + it.segments.degraded == 4
        })
        .await;
    let mut read = Vec::new();
    while let Some(chunk) = reading.try_next().await.unwrap() {
        read.extend_from_slice(&chunk);
    }
    assert!(read == long);
    store.restart("madrid-disk-0");
    let on_disk = || {
        store
            .with_role("storagenode")
            .flat_map(|node| files_under(&node.data_dir))
            .filter_map(|file| file.metadata().ok())
            .map(|it| it.len())
            .sum::<u64>()
    };
    let left = eventually("the disks are near empty", async || {
        Some(on_disk())
            .filter(|&bytes| bytes < 1 << 20)
            .ok_or_else(on_disk)
    })
    .await;
    println!("{left} bytes are left on six nodes");
    let usage = store.json(&["usage"]);
    assert_eq!(
        [
            &usage["buckets"][0]["objects"],
            &usage["buckets"][0]["bytes"],
            &usage["buckets"][0]["storedBytes"]
        ],
        [0, 0, 0]
    );
    let moved = (store.link_bytes("write").await
        + store.link_bytes("read").await
        + store.link_bytes("repair").await)
        / 1e9;
    assert!(
        (usage["buckets"][0]["price"].as_f64().unwrap() - moved).abs() < moved / 100.0,
        "{usage} for {moved} GB"
    );
}
