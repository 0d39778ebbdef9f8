//! Makes one key's history in Strew the same as at the source.
//!
//! A version can only be added on top. So the copies that are in the right order stay, the other
//! originals are added, oldest first, and only then is the rest removed. Each step leaves a state
//! that the next import can go on from, so nothing is kept between runs.

use strew_wire::control::{Arrival, ImportEdit};
use strew_wire::record::Stamp;

use super::fault::{Cause, Fault, Outcome};
use super::inventory::Histories;
use super::transfer::Transfer;
use super::version::{Original, Stored};
use super::{Job, headers, listing};

pub fn are_alike(Histories { originals, stored }: &Histories) -> bool {
    let mut pairs = stored.iter().zip(originals);
    originals.len() == stored.len() && pairs.all(|(copy, original)| copy.is_copy_of(original))
}

/// Whatever goes wrong ends in the report.
pub async fn run(job: &Job, key: &str, listed: Histories) {
    let mut work = Key {
        job,
        key,
        is_fresh: false,
        failures: Vec::new(),
    };
    let outcome = work.settle(listed).await;
    let mut failures = work.failures;
    failures.extend(outcome.err().map(|fault| (None, fault)));
    job.tally.finish_key(key, failures);
}

struct Key<'a> {
    job: &'a Job,
    key: &'a str,
    /// The histories were listed for this key alone, just now.
    is_fresh: bool,
    /// Of the last pass, with the source's id for the version.
    failures: Vec<(Option<String>, Fault)>,
}

enum Pass {
    Done,
    /// Something would be removed, and the listing of a whole bucket is too old a witness for that.
    Unsure,
}

impl Key<'_> {
    async fn settle(&mut self, mut histories: Histories) -> Outcome<()> {
        let job = self.job;
        let was_listed = !histories.originals.is_empty();
        let mut changes = 0;
        loop {
            self.failures.clear();
            match self.pass(&histories).await {
                Ok(Pass::Done) => break,
                Ok(Pass::Unsure) => {}
                Err(fault) => {
                    changes += 1;
                    job.source.retries.pause(changes, fault).await?;
                }
            }
            let (originals, stored) = tokio::try_join!(
                listing::versions_of(
                    &job.source,
                    job.shape.has_versions,
                    self.key,
                    &histories.originals
                ),
                job.destination.versions_of(self.key)
            )?;
            histories = Histories { originals, stored };
            self.is_fresh = true;
        }
        // Either it was just deleted, or the listing misspelt its name. Only the person can tell which.
        if was_listed && histories.originals.is_empty() {
            let what = "a key that the source listed, and then did not have";
            job.tally.not_kept(what, Some(self.key));
        }
        Ok(())
    }

    /// Fails only if a side has changed.
    async fn pass(&mut self, Histories { originals, stored }: &Histories) -> Outcome<Pass> {
        let mut newest = stored.last().map(|it| it.stamp);
        let mut unmatched = stored.as_slice();
        let mut stale: Vec<&Stored> = Vec::new();
        let mut replaced_null = false;
        for original in originals {
            if let Some(at) = unmatched.iter().position(|it| it.is_copy_of(original)) {
                stale.extend(&unmatched[..at]);
                let outcome = self.keep(original, &unmatched[at]).await;
                self.unless_failed(original.id.clone(), outcome)?;
                unmatched = &unmatched[at + 1..];
                continue;
            }
            let outcome = self.add(original, newest).await;
            let is_hopeless = outcome
                .as_ref()
                .is_err_and(|fault| matches!(fault.cause, Cause::Down | Cause::Foreign));
            match self.unless_failed(original.id.clone(), outcome)? {
                Some(stamp) => {
                    newest = stamp;
                    stale.extend(std::mem::take(&mut unmatched));
                    replaced_null |= !original.facts.is_versioned;
                }
                // To fill this gap later, all above it would have to be removed, which a lock forbids.
                None if is_hopeless || self.job.shape.has_lock => break,
                None => {}
            }
        }
        stale.extend(unmatched);
        stale.retain(|it| it.facts.is_versioned || !replaced_null);
        if stale.is_empty() || !self.failures.is_empty() {
            return Ok(Pass::Done);
        }
        if !self.is_fresh {
            return Ok(Pass::Unsure);
        }
        let outcome = self.remove(originals, &stale).await;
        self.unless_failed(None, outcome).map(|_| Pass::Done)
    }

    /// Notes a failure and goes on, unless listing the key again may cure it.
    fn unless_failed<T>(&mut self, id: Option<String>, outcome: Outcome<T>) -> Outcome<Option<T>> {
        match outcome {
            Ok(value) => Ok(Some(value)),
            Err(fault) if fault.cause == Cause::Changed => Err(fault),
            // A version that is still listed after that is damaged, and must not hold up the others.
            Err(fault) if fault.cause == Cause::Absent && !self.is_fresh => Err(fault),
            Err(fault) => {
                self.failures.push((id, fault));
                Ok(None)
            }
        }
    }

    async fn keep(&self, original: &Original, copy: &Stored) -> Outcome<()> {
        let Self { job, key, .. } = *self;
        if !self.is_fresh {
            job.tally.count(|it| it.unchanged += 1);
        }
        if !job.rechecks || original.facts.is_marker {
            return Ok(());
        }
        let (tags, head) = tokio::try_join!(
            job.source.tags(key, original),
            job.source.describe(key, original)
        )?;
        let edit = ImportEdit::Amend(copy.id, copy.stamp, headers::tags_and_lock(tags, &head)?);
        if job.destination.change(key, edit).await?.is_some() {
            job.tally.count(|it| it.amended += 1);
        }
        Ok(())
    }

    async fn add(&self, version: &Original, after: Option<Stamp>) -> Outcome<Option<Stamp>> {
        let Self { job, key, .. } = *self;
        let mut arrival = Arrival::default();
        arrival.modified_ms = version.facts.modified_ms;
        arrival.versioned = version.facts.is_versioned;
        arrival.after = after;
        let stamp = match version.facts.is_marker {
            true => job.destination.change(key, ImportEdit::Add(arrival)).await,
            false => Transfer { job, key, version }.run(arrival).await,
        }?;
        job.tally.count(|it| {
            it.copied += u64::from(!version.facts.is_marker);
            it.delete_markers += u64::from(version.facts.is_marker);
            it.bytes += version.facts.size;
        });
        Ok(stamp)
    }

    async fn remove(&self, originals: &[Original], stale: &[&Stored]) -> Outcome<()> {
        let Self { job, key, .. } = *self;
        // A listing that skips a key does so every time, so the key itself is asked for.
        if originals.is_empty() && job.source.has(key).await? {
            return Err(Cause::Changed.because("the source has this key, and does not list it"));
        }
        let mut refusal = Ok(());
        for copy in stale {
            let edit = ImportEdit::Remove(copy.id, copy.stamp);
            match job.destination.change(key, edit).await {
                Ok(stamp) => job
                    .tally
                    .count(|it| it.removed += u64::from(stamp.is_some())),
                Err(fault) if fault.cause == Cause::Foreign => job.tally.foreign(key),
                Err(fault) if fault.cause == Cause::Down => return Err(fault),
                Err(fault) => {
                    let why = format_args!("version {} could not be removed: {fault}", copy.id);
                    refusal = Err(Cause::Refused.because(why));
                }
            }
        }
        refusal
    }
}
