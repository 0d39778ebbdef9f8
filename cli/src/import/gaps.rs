//! Finds the keys that a listing of versions leaves out.
//!
//! SeaweedFS 4.48 can skip whole folders between two pages, where one name starts with another, as `photos/` and
//! `photos-old/` do. Its plain listing skips nothing, so that is the second witness. It shows no deleted key, though.

use std::collections::BTreeSet;

use anyhow::Result;
use futures::future::try_join_all;

use super::fault::Cause;
use super::inventory::Inventory;
use super::listing::{Listing, versions_of};
use super::{Job, list_originals};

const KEYS_AT_ONCE: u32 = 16;
const UNSURE: &str = "any deleted key that the source left out of its listing of versions. \
                      It left out others, which were found";

/// Notes the keys of the plain listing.
pub async fn list_current(job: &Job, inventory: &Inventory) -> Result<()> {
    let mut listing = Listing::new(&job.source, false);
    loop {
        match listing.next_page().await {
            Ok(Some(page)) => page
                .iter()
                .try_for_each(|(key, _)| inventory.add_current(key))?,
            Ok(None) => return Ok(()),
            Err(fault) if fault.cause == Cause::Down => return Err(fault.into()),
            Err(fault) => {
                let what = format!(
                    "any key that the listing of versions left out, since a plain one failed: {fault}"
                );
                job.tally.not_kept(&what, None);
                return Ok(());
            }
        }
    }
}

/// Adds the histories of the keys that only the plain listing has. The listings began at `began_ms`.
pub async fn fill(job: &Job, inventory: &Inventory, began_ms: u64) -> Result<()> {
    let mut relisted = BTreeSet::new();
    let mut keys = inventory.unlisted_after("", KEYS_AT_ONCE)?;
    while let Some(last) = keys.last().cloned() {
        let histories = keys
            .iter()
            .map(|key| versions_of(&job.source, true, key, &[]));
        for (key, history) in keys.iter().zip(try_join_all(histories).await?) {
            for version in history.iter().rev() {
                inventory.add_original(key, version)?;
            }
            match history.first() {
                None if job.source.has(key).await? => {
                    let why = "the source has this key, and does not list its versions";
                    job.tally
                        .finish_key(key, vec![(None, Cause::Refused.because(why))]);
                }
                // A newer key is no gap: it was made while the listings ran.
                Some(oldest) if oldest.facts.modified_ms < began_ms => {
                    job.tally.not_kept(UNSURE, Some(key));
                    let folder = key.rfind('/').map(|slash| &key[..=slash]);
                    if let Some(folder) = folder.filter(|it| relisted.insert((*it).to_owned())) {
                        // Its pages end elsewhere, so it finds the neighbours that were skipped, deleted ones too.
                        let listing = Listing::of_folder(&job.source, folder);
                        list_originals(job, inventory, listing).await?;
                    }
                }
                _ => {}
            }
        }
        keys = inventory.unlisted_after(&last, KEYS_AT_ONCE)?;
    }
    Ok(())
}
