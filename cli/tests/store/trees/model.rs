//! Random changes to folders and snapshots, beside a model of them.

use super::*;

type Model = BTreeMap<String, Vec<u8>>;

/// A whole read of a plain object also checks its CRC, and so how that was kept up to date.
async fn assert_agrees(client: &Client, trees: &BTreeMap<String, Model>, rng: &mut Rng) {
    for (bucket, model) in trees {
        let listed: Vec<_> = client
            .walk(bucket, "", false)
            .map_ok(|it| (plain_size(it.envelope.as_ref(), it.size), it.key))
            .try_collect()
            .await
            .unwrap();
        assert_eq!(
            listed,
            model
                .iter()
                .map(|(key, bytes)| (bytes.len() as u64, key.clone()))
                .collect::<Vec<_>>(),
            "{bucket}"
        );
        for (key, bytes) in model {
            assert!(
                read(client, bucket, key).await.unwrap() == *bytes,
                "{bucket}/{key}"
            );
            if !bytes.is_empty() {
                let start = rng.usize(..bytes.len());
                let mut options = GetOptions::default();
                let end = rng.usize(start + 1..=bytes.len());
                options.range = ByteRange::of(start as u64..end as u64);
                assert!(
                    client
                        .get(&Name::new(bucket, key), options)
                        .await
                        .unwrap()
                        .bytes()
                        .await
                        .unwrap()
                        == bytes[start..end],
                    "{bucket}/{key}"
                );
            }
        }
    }
}

async fn random_step(client: &Client, trees: &mut BTreeMap<String, Model>, rng: &mut Rng) {
    const FOLDERS: [&str; 4] = ["", "a/", "a/b/", "c//"];
    let folder = |rng: &mut Rng| FOLDERS[rng.usize(..4)];
    let key = |rng: &mut Rng| format!("{}{}", folder(rng), ["a", "a-", "é"][rng.usize(..3)]);
    let live = trees[BUCKET].clone();
    let roots = trees
        .keys()
        .filter(|name| *name != BUCKET)
        .cloned()
        .collect::<Vec<_>>();
    let old = if live.is_empty() || rng.u8(..4) == 0 {
        key(rng)
    } else {
        live.keys().nth(rng.usize(..live.len())).unwrap().clone()
    };
    let size = [0, 1, 100, 65_536, 140_000, 400_000][rng.usize(..6)];
    let new = key(rng);
    let bytes = random_bytes(rng.u64(..), size);
    let source = Source::bytes(bytes.clone());
    let plain = rng.bool();
    let model = trees.get_mut(BUCKET).unwrap();
    let mut options = UpdateOptions::default();
    options.plain = plain;
    let under = |tree: &Model, prefix: &str| -> Model {
        tree.iter()
            .filter_map(|(key, it)| Some((key.strip_prefix(prefix)?.to_owned(), it.clone())))
            .collect()
    };
    match rng.u8(..20) {
        0..3 => {
            let mut options = PutOptions::default();
            options.plain = plain;
            client.put(&name(&new), source, options).await.unwrap();
            model.insert(new, bytes);
        }
        3..6 => {
            model.entry(old.clone()).or_default().extend(bytes);
            assert_eq!(
                client
                    .append(&name(&old), source, options)
                    .await
                    .unwrap()
                    .size,
                model[&old].len() as u64
            );
        }
        6..11 => {
            let object = model.entry(old.clone()).or_default();
            let at = rng.usize(..=object.len());
            let past = client
                .write_at(
                    &name(&old),
                    object.len() as u64 + 1,
                    Source::bytes("x"),
                    options.clone(),
                )
                .await;
            assert_eq!(past.unwrap_err().kind, Kind::InvalidRange);
            client
                .write_at(&name(&old), at as u64, source, options)
                .await
                .unwrap();
            object.splice(at..(at + size).min(object.len()), bytes);
        }
        11 | 12 if live.contains_key(&old) && old != new => {
            let result = client.link(&name(&old), &name(&new)).await;
            assert_eq!(
                result.err().map(|error| error.kind),
                live.contains_key(&new).then_some(Kind::PreconditionFailed)
            );
            model.entry(new).or_insert_with(|| live[&old].clone());
        }
        13 if live.contains_key(&old) && old != new => {
            client
                .rename(&name(&old), &name(&new), false)
                .await
                .unwrap();
            model.remove(&old);
            model.insert(new, live[&old].clone());
        }
        14 => {
            let from = FOLDERS[rng.usize(1..4)];
            let to = folder(rng);
            if from != to {
                assert_eq!(
                    client
                        .rename(&name(from), &name(to), true)
                        .await
                        .unwrap()
                        .objects,
                    under(&live, from).len() as u64
                );
                model.retain(|key, _| !key.starts_with(from));
                model.extend(
                    under(&live, from)
                        .into_iter()
                        .map(|(rest, bytes)| (format!("{to}{rest}"), bytes)),
                );
            }
        }
        15 if roots.len() < 3 => {
            let prefix = folder(rng);
            trees.insert(
                client.snapshot(&name(prefix)).await.unwrap().key,
                under(&live, prefix),
            );
        }
        15 | 16 if !roots.is_empty() => {
            let root = &roots[rng.usize(..roots.len())];
            let frozen = trees.remove(root).unwrap();
            if rng.bool() {
                client
                    .restore(&Name::new(root, ""), &name(""))
                    .await
                    .unwrap();
                trees.get_mut(BUCKET).unwrap().extend(frozen);
            }
            client.drop_root(root).await.unwrap();
        }
        _ => assert_eq!(
            client.delete(&name(&old), None).await.unwrap().existed,
            model.remove(&old).is_some()
        ),
    }
}

#[tokio::test]
async fn random_changes_agree_with_a_model_through_a_sweep_and_a_recovery() {
    let policy = "{code: {reedSolomon: {data: 2, parity: 1}}, segmentSize: 256Ki}";
    let store = Store::start(&topology(
        &[("paris", 1), ("berlin", 1), ("madrid", 1)],
        policy,
    ))
    .await;
    let identity = Some(Identity::generate_classic());
    // Each has its own cache, which the others' changes make stale.
    let clients: Vec<Client> = store
        .dev
        .s3
        .keys()
        .map(|cluster| store.client(cluster).with_identity(identity.clone()))
        .collect();
    let rng = &mut Rng::with_seed(7);
    let mut trees = BTreeMap::from([(BUCKET.to_owned(), Model::new())]);
    for _ in 0..2 {
        for _ in 0..200 {
            random_step(&clients[rng.usize(..3)], &mut trees, rng).await;
        }
        assert_agrees(&clients[0], &trees, rng).await;
        tokio::time::sleep(Duration::from_secs(7)).await;
        assert_agrees(&clients[1], &trees, rng).await;
        store.lose_catalogue();
        store.run(&["recover"]);
        assert_agrees(&clients[2], &trees, rng).await;
    }
    // Had a reference been counted once too often, something would stay.
    store.run(&["rm", "-r", BUCKET]);
    trees
        .keys()
        .filter(|name| *name != BUCKET)
        .for_each(|root| drop(store.run(&["collection", "drop", root])));
    store
        .wait_for("everything is swept", |it| {
            it.segments == Default::default()
        })
        .await;
}
