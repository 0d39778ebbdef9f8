//! Decides whether a file and an object have the same plaintext, reading as little as it can.
//!
//! Times are only ever compared for being equal, so no clock has to be right, and an older file that replaces a newer
//! one is noticed.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use futures::TryStreamExt;
use strew_client::{Entry, GetOptions, Name, Source, plain_size};
use strew_wire::record::{Content, Stamp};
use tokio::io::AsyncReadExt;

use super::sorted::Item;
use super::transfer::Ends;

/// The metadata in which an upload keeps its file's time, named and written as rclone does.
pub const TIME_FIELD: &str = "mtime";

pub fn time_text(file: &Item) -> String {
    let sign = if file.version < 0 { "-" } else { "" };
    let nanos = file.version.abs();
    format!(
        "{sign}{}.{:09}",
        nanos / 1_000_000_000,
        nanos % 1_000_000_000
    )
}

/// The time since 1970 that a download gives its file: the object's, and a fraction of a millisecond from its stamp.
///
/// Objects that are written together share a millisecond. Without the fraction, a file that is renamed over another of
/// its size would pass for that one. NTFS keeps time in steps of 100 ns, and a prime lets every bit of the stamp count.
pub fn download_time(modified_ms: u64, stamp: Stamp) -> Duration {
    Duration::from_millis(modified_ms) + Duration::from_nanos(stamp % 9_973 * 100)
}

pub async fn are_alike(ends: &Ends<'_>, file: &Item, object: &Entry) -> Result<bool> {
    if file.size != plain_size(object.envelope.as_ref(), object.size) {
        return Ok(false);
    }
    let trusts_times = !ends.args.checksum;
    let as_downloaded = download_time(object.modified_ms, object.stamp);
    if trusts_times && u128::try_from(file.version) == Ok(as_downloaded.as_nanos()) {
        return Ok(true);
    }
    let name = ends.name(&file.path);
    let found = ends.client.stat(&name, None, false).await?.object;
    if trusts_times
        && found.meta.user.get(TIME_FIELD) == Some(&time_text(file))
        && !is_patched(&found.content)
    {
        return Ok(true);
    }
    let path = ends.folder.join(&file.path);
    match found.content.envelope {
        None => {
            let crc = tokio::task::spawn_blocking(|| Source::file(path).crc64());
            Ok(crc.await?? == found.content.crc64)
        }
        // The store knows no checksum of the plaintext. Copying costs what comparing would, and makes the times agree.
        Some(_) if trusts_times => Ok(false),
        Some(_) => have_same_bytes(ends, &name, &path).await,
    }
}

/// Whether `strew write` may have changed its bytes, which leaves its metadata as it was.
fn is_patched(content: &Content) -> bool {
    match &content.envelope {
        None => content.etag.contains('-') && content.parts.is_empty(),
        Some(envelope) => {
            let files = envelope.placed(content.size);
            files
                .windows(2)
                .any(|pair| pair[1].plain.start < pair[0].plain.end)
        }
    }
}

async fn have_same_bytes(ends: &Ends<'_>, name: &Name, path: &Path) -> Result<bool> {
    let mut file = tokio::fs::File::open(path).await?;
    let mut download = ends.client.get(name, GetOptions::default()).await?;
    while let Some(theirs) = download.stream.try_next().await? {
        let mut ours = Vec::with_capacity(theirs.len());
        (&mut file)
            .take(theirs.len() as u64)
            .read_to_end(&mut ours)
            .await?;
        if ours != theirs {
            return Ok(false);
        }
    }
    Ok(file.read(&mut [0]).await? == 0)
}
