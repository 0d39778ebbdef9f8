//! Writes and reads objects in the tests' bucket.

use super::*;

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn name(key: &str) -> Name {
    Name::new(BUCKET, key)
}

pub async fn put(client: &Client, key: &str, bytes: &[u8]) {
    let stored = client
        .put(
            &name(key),
            Source::bytes(bytes.to_vec()),
            PutOptions::default(),
        )
        .await;
    stored.unwrap_or_else(|error| panic!("put {key}: {error}"));
}

pub async fn get(client: &Client, key: &str) -> strew_client::Result<Vec<u8>> {
    client
        .get(&name(key), GetOptions::default())
        .await?
        .bytes()
        .await
}

/// Compares without printing megabytes on failure.
pub async fn assert_reads(client: &Client, key: &str, expected: &[u8]) {
    let bytes = get(client, key)
        .await
        .unwrap_or_else(|error| panic!("get {key}: {error}"));
    assert!(
        bytes == expected,
        "{key} came back different: {} bytes for {}",
        bytes.len(),
        expected.len()
    );
}
