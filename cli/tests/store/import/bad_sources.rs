//! A source that misbehaves gets retries, and then a report that names what is missing.

use std::collections::BTreeSet;

use futures::TryStreamExt;
use serde_json::{Value, json};
use strew_client::Entry;

use super::mock::{Mock, Objects, Reply, SOURCE, etag};
use super::{assert_has, import, report_of, small_store};
use crate::harness::{BUCKET, Port, Store, fails, get, name, random_bytes};

struct Bench {
    store: Store,
    source: Mock,
}

impl Bench {
    async fn start() -> Self {
        let object = |(seed, key): (u64, &str)| (key.to_owned(), random_bytes(seed, 200_000));
        let objects = (0..).zip(["a", "b", "c", "d", "e"]).map(object).collect();
        Self {
            store: small_store().await,
            source: Mock::start(objects).await,
        }
    }

    fn run(&self, flags: &[&str]) -> Value {
        let args = [&[SOURCE, BUCKET, "--attempts", "3"], flags].concat();
        // The mock answers on this runtime.
        tokio::task::block_in_place(|| report_of(import(&self.store, &self.source.url, &args)))
    }

    async fn copies(&self) -> Objects {
        let client = self.store.client("solo");
        let entries: Vec<Entry> = client.walk(BUCKET, "", false).try_collect().await.unwrap();
        let mut copies = Objects::new();
        for entry in entries {
            assert_eq!(entry.modified_ms, 1_580_702_706_789);
            copies.insert(entry.key.clone(), get(&client, &entry.key).await.unwrap());
        }
        copies
    }

    async fn assert_alike(&self) {
        let copies = self.copies().await;
        assert!(copies == self.source.state().objects, "{:?}", copies.keys());
    }
}

fn errors_by_key(report: &Value) -> Vec<(&str, &str)> {
    let failures = report["failures"].as_array().unwrap().iter();
    let mut errors = Vec::from_iter(
        failures.map(|it| (it["key"].as_str().unwrap(), it["error"].as_str().unwrap())),
    );
    errors.sort();
    errors
}

#[tokio::test(flavor = "multi_thread")]
async fn throttling_breaks_and_wrong_bytes_that_pass_cost_only_time() {
    let bench = Bench::start().await;
    let mut spoiled = BTreeSet::new();
    bench.source.spoil(move |request, reply, _| {
        if request.reads("a") {
            // More breaks than attempts, each of which gets further.
            reply.cut_at = Some(45_000);
        } else if spoiled.insert(format!("{request:?}")) {
            match request.key.as_str() {
                "" if request.is_listing() => reply.body.truncate(reply.body.len() - 30),
                "b" if request.reads("b") => reply.body[99] ^= 1,
                "c" => *reply = Reply::error(503, "SlowDown"),
                "d" => *reply = Reply::error(429, "TooManyRequests"),
                "e" if request.reads("e") => reply.body.truncate(10),
                _ => {}
            }
        }
    });
    let report = bench.run(&["--limit-rate", "5M", "--limit-requests", "200"]);
    assert_has(&report, json!({"complete": true, "copied": 5}));
    bench.assert_alike().await;
    let requests = bench.source.state().requests.clone();
    let restarts = requests.iter().filter(|it| it.reads("a") && it.offset == 0);
    assert_eq!(restarts.count(), 1);

    // With nothing to do, it asks about no object.
    bench.source.behave();
    assert_has(&bench.run(&[]), json!({"unchanged": 5, "bytes": 0}));
    let requests = bench.source.state().requests.clone();
    assert!(requests.iter().all(|it| it.key.is_empty()), "{requests:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn faults_that_last_are_named_and_store_nothing() {
    let bench = Bench::start().await;
    bench.source.spoil(|request, reply, _| match () {
        _ if request.reads("a") => reply.body[199_999] ^= 1,
        _ if request.reads("b") => *reply = Reply::error(503, "SlowDown"),
        _ if request.reads("c") => *reply = Reply::error(403, "InvalidObjectState"),
        _ if request.reads("d") => reply.headers += "x-amz-checksum-crc32: AAAAAA==\r\n",
        _ => {}
    });
    let report = bench.run(&[]);
    assert_has(
        &report,
        json!({"complete": false, "copied": 1, "failedKeys": 4}),
    );
    let reasons = [
        "their ETag",
        "503 SlowDown",
        "InvalidObjectState",
        "their checksum",
    ];
    for ((key, error), reason) in errors_by_key(&report).into_iter().zip(reasons) {
        assert!(error.contains(reason), "{key}: {error}");
    }
    assert_eq!(Vec::from_iter(bench.copies().await.into_keys()), ["e"]);

    // A multipart ETag is checked part by part, and is called unchecked if the parts are unknown.
    let in_parts = |tells_parts: bool| {
        bench.source.spoil(move |request, reply, objects| {
            for (key, flaw) in [("a", 0), ("b", 1)] {
                let halves = objects[key].chunks(100_000).map(etag);
                let digests = hex::decode(halves.collect::<String>()).unwrap();
                let (plain, joined) = (etag(&objects[key]), format!("{}-2", etag(&digests)));
                reply.headers = reply.headers.replace(&plain, &joined);
                if request.is_listing() {
                    reply.replace(&plain, &joined);
                } else if request.reads(key) {
                    reply.body[150_000] ^= flaw;
                }
            }
            if tells_parts && request.query.contains_key("partNumber") {
                *reply = Reply::of(vec![0; 100_000]);
            }
        });
    };
    in_parts(true);
    let report = bench.run(&[]);
    assert_has(&report, json!({"copied": 3, "failedKeys": 1}));
    assert_eq!(errors_by_key(&report)[0].0, "b");
    in_parts(false);
    assert_has(&bench.run(&[])["unchecked"], json!({"examples": ["b"]}));

    bench.source.behave();
    assert_has(&bench.run(&[]), json!({"complete": true, "copied": 2}));
    bench.assert_alike().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn odd_pages_are_read_whole_and_a_broken_listing_removes_nothing() {
    let bench = Bench::start().await;
    // Out of order, with repeats and an empty page.
    bench.source.spoil(|request, reply, objects| {
        if request.is_listing() {
            *reply = match request.query.get("continuation-token").map(String::as_str) {
                None => Reply::page(objects, &["e", "b"], Some("1")),
                Some("1") => Reply::page(objects, &[], Some("2")),
                Some("2") => Reply::page(objects, &["b", "a", "a"], Some("3")),
                Some(_) => Reply::page(objects, &["d", "e", "c"], None),
            };
        }
    });
    assert_has(&bench.run(&[]), json!({"complete": true, "copied": 5}));

    bench.source.spoil(|request, reply, _| {
        if request.is_listing() {
            reply.replace("NextContinuationToken", "Unknown");
        }
    });
    assert_has(&bench.run(&[]), json!({"complete": true, "unchanged": 5}));

    type Spoil = fn(&mut Reply, &Objects);
    let broken: [(&str, Spoil); 4] = [
        ("circle", |it, all| {
            *it = Reply::page(all, &["a"], Some("b"))
        }),
        ("where to go on", |it, all| {
            *it = Reply::page(all, &[], Some(""))
        }),
        ("not a whole", |it, _| *it = Reply::of("<html></html>")),
        ("500", |it, _| *it = Reply::error(500, "InternalError")),
    ];
    for (reason, spoil) in broken {
        bench.source.spoil(move |request, reply, objects| {
            if request.query.contains_key("continuation-token") {
                spoil(reply, objects);
            }
        });
        let report = bench.run(&[]);
        assert!(report["stopped"].to_string().contains(reason), "{report}");
    }

    // It says that it is whole, and is not.
    bench.source.spoil(|request, reply, objects| {
        if request.is_listing() {
            *reply = Reply::page(objects, &["a", "b", "c", "d"], None);
        }
    });
    let report = bench.run(&[]);
    assert!(errors_by_key(&report)[0].1.contains("does not list it"));
    bench.assert_alike().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_source_that_changes_under_the_copy_is_followed() {
    let bench = Bench::start().await;
    let mut has_changed = false;
    bench.source.spoil(move |request, reply, objects| {
        let is_last_page = request.query.get("continuation-token") == Some(&"d".to_owned());
        if is_last_page {
            objects.insert("a".into(), b"replaced after the listing".to_vec());
            objects.remove("b");
        }
        if request.reads("c") && !std::mem::replace(&mut has_changed, true) {
            reply.cut_at = Some(100_000);
            objects.insert("c".into(), random_bytes(9, 200_000));
        }
    });
    assert_has(&bench.run(&[]), json!({"complete": true, "copied": 4}));
    bench.assert_alike().await;

    // One that never holds still is reported, and its last good copy stays.
    bench.source.state().objects.insert("a".into(), vec![1]);
    bench.source.spoil(|request, _, objects| {
        if request.is_listing() {
            objects.get_mut("a").unwrap().push(0);
        }
    });
    let report = bench.run(&[]);
    assert!(errors_by_key(&report)[0].1.contains("and then sent"));
    assert_eq!(bench.copies().await["a"], b"replaced after the listing");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_source_that_is_down_ends_the_import() {
    let bench = Bench::start().await;
    let port = Port::claim();
    let url = format!("http://{}", port.address);
    let mut command = import(&bench.store, &url, &[SOURCE, "unmade", "--attempts", "2"]);
    let errors = fails(command.output().unwrap());
    assert!(errors.contains(&format!("the source at {url}")), "{errors}");
    assert_eq!(bench.store.client("solo").buckets().await.unwrap().len(), 1);

    let many = (0..300).map(|index| (format!("k{index}"), Vec::new()));
    bench.source.state().objects.extend(many);
    bench.source.spoil(|request, reply, _| {
        if !request.key.is_empty() {
            *reply = Reply::error(502, "");
        }
    });
    let report = bench.run(&["--parallel", "64"]);
    assert!(report["stopped"].to_string().contains("were not tried"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_is_looked_for_to_the_end_of_a_listing_that_is_out_of_order() {
    let bench = Bench::start().await;
    bench.source.state().objects.insert("a-1".into(), vec![1]);
    let mut has_failed = false;
    bench.source.spoil(move |request, reply, objects| {
        if request.reads("a") && !std::mem::replace(&mut has_failed, true) {
            *reply = Reply::error(404, "NoSuchKey");
        } else if request.query.get("prefix").is_some_and(|it| it == "a") {
            *reply = match request.query.contains_key("continuation-token") {
                false => Reply::page(objects, &["a-1"], Some("1")),
                true => Reply::page(objects, &["a"], None),
            };
        }
    });
    assert_has(&bench.run(&[]), json!({"copied": 6, "notKept": []}));
    bench.assert_alike().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_misspelt_name_and_tags_that_were_not_shown_are_reported() {
    let bench = Bench::start().await;
    bench.source.spoil(|request, reply, _| {
        if request.is_listing() {
            reply.replace("<Key>e<", "<Key>misspelt<");
        } else if request.query.contains_key("tagging") && ["b", "d"].contains(&&*request.key) {
            *reply = Reply::of(
                "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>",
            );
        }
    });
    let report = bench.run(&["--parallel", "1"]);
    let losses = report["notKept"].as_array().unwrap();
    let examples = |words: &str| {
        let loss = losses
            .iter()
            .find(|it| it["what"].to_string().contains(words));
        loss.unwrap_or_else(|| panic!("{words}: {report:#}"))["examples"].clone()
    };
    assert_eq!(examples("then did not have"), json!(["misspelt"]));
    assert_eq!(examples("tags, which the source refused"), json!(["c"]));
    assert_eq!(examples("tags of 1 version"), json!([]));
    let tagged = bench
        .store
        .client("solo")
        .stat(&name("d"), None, false)
        .await;
    assert_eq!(tagged.unwrap().object.meta.tags, [("k".into(), "v".into())]);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_wrong_answer_about_versioning_costs_no_history() {
    let bench = Bench::start().await;
    bench.source.state().objects.retain(|key, _| key == "a");
    let answering = |versioning: &'static str| {
        bench.source.spoil(move |request, reply, objects| {
            if request.query.contains_key("versioning") {
                *reply = Reply::of(versioning);
            } else if request.query.contains_key("versions") {
                *reply = Reply::page(objects, &["a"], None);
                reply.replace("ListBucketResult", "ListVersionsResult");
                reply.replace("Contents>", "Version>");
                reply.replace("<Size>", "<VersionId>1</VersionId><Size>");
            } else if request.key == "a" && request.query.keys().eq(["versionId"]) {
                *reply = Reply::of(objects["a"].clone());
            }
        });
    };
    answering("<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>");
    assert_has(&bench.run(&[]), json!({"copied": 1}));
    answering("");
    assert_has(
        &bench.run(&[]),
        json!({"unchanged": 1, "copied": 0, "removed": 0}),
    );

    // Nor does Strew's bucket stop keeping versions because the source has.
    answering("<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>");
    let report = bench.run(&[]);
    assert!(
        report["notKept"]
            .to_string()
            .contains("versioning setting: Strew's differs"),
        "{report}"
    );
    assert_has(&bench.run(&["--overwrite"]), json!({"notKept": []}));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_policy_that_would_deny_later_imports_can_wait_for_the_last() {
    let bench = Bench::start().await;
    bench.source.spoil(|request, reply, _| {
        if request.query.contains_key("policy") {
            let resource = format!("arn:aws:s3:::{SOURCE}/*");
            let deny = json!({"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Resource": resource});
            *reply = Reply::of(json!({"Version": "2012-10-17", "Statement": [deny]}).to_string());
        }
    });
    assert_has(&bench.run(&["--defer-rules"]), json!({"copied": 5}));
    bench.source.state().objects.insert("late".into(), vec![1]);
    assert_has(&bench.run(&[]), json!({"copied": 1, "notKept": []}));
    let refusal = fails(bench.store.cli(&["put", "-", "test/k"]).output().unwrap());
    assert!(refusal.contains("s3:PutObject"), "{refusal}");
}
