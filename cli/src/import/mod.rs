//! `strew import`: copies a bucket from another S3 server.
//!
//! It lists both buckets whole, and then reconciles each key whose histories differ. It only reads
//! from the source, removes only what an import from that source wrote, and succeeds only if no key failed.

mod args;
mod destination;
mod fault;
mod gaps;
mod headers;
mod inventory;
mod listing;
mod pace;
mod reconcile;
mod report;
mod server;
mod settings;
mod source;
mod transfer;
mod verify;
mod version;
mod xml;

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use strew_wire::control::{CreateBucket, PageOfKeys};
use strew_wire::native::ListBuckets;
use tokio::task::JoinSet;

pub use self::args::Args;
use self::destination::Destination;
use self::fault::Retries;
use self::inventory::Inventory;
use self::listing::Listing;
use self::pace::Pace;
use self::report::{Report, Tally};
use self::server::Server;
use self::settings::{Settings, Shape};
use self::source::Source;
use crate::connect::Connection;
use crate::output::Format;

/// What the work on every key shares.
struct Job {
    source: Source,
    destination: Destination,
    shape: Shape,
    tally: Tally,
    bytes: Pace,
    checks_etags: bool,
    rechecks: bool,
    defers_rules: bool,
}

pub async fn run(args: Args, connection: &Connection, format: Format) -> Result<()> {
    let job = Arc::new(prepare(&args, connection).await?);
    let outcome = tokio::select! {
        outcome = copy(&job, args.transfers()) => outcome,
        never = job.tally.show_progress() => match never {},
    };
    let report = job.tally.finish(outcome.err().map(|it| format!("{it:#}")));
    format.report(&report, Report::text)?;
    match report.shortfall() {
        Some(why) => bail!("the import is not complete: {why}. Run it again to go on"),
        None => Ok(()),
    }
}

/// Makes sure of both servers, and only then makes the bucket.
async fn prepare(args: &Args, connection: &Connection) -> Result<Job> {
    let retries = Retries {
        attempts: args.attempts,
    };
    let requests = Pace::new(args.limit_requests);
    let source = Source::new(
        args.source_server()?,
        &args.source_bucket,
        retries,
        requests,
    );
    let mut source_id = strew_wire::Id::default();
    (source_id.0).copy_from_slice(&blake3::hash(source.url().as_bytes()).as_bytes()[..16]);
    let destination = Destination {
        // The client library speaks neither S3 nor these uploads, so the import signs its own requests to Strew too.
        server: Server::new("Strew", &connection.config()?, "us-east-1")?,
        bucket: args.bucket.clone(),
        retries,
        source: source_id,
        overwrites: args.overwrite,
    };
    ensure!(
        source.url() != format!("{}/{}", destination.server.origin, args.bucket),
        "a bucket cannot be imported into itself"
    );
    // Any call that only an admin may make would do. This one's answer is empty.
    let as_admin = destination.call(&PageOfKeys::after("~")).await;
    as_admin.context("cannot set dates and ETags in Strew")?;

    let tally = Tally::new();
    let settings = Settings {
        source: &source,
        destination: &destination,
        tally: &tally,
    };
    let shape = settings.shape().await;
    let mut shape = shape.with_context(|| format!("cannot read {}", source.url()))?;
    let buckets = destination.call(&ListBuckets {}).await?;
    let is_new = !buckets.iter().any(|bucket| bucket.name == args.bucket);
    if is_new {
        let bucket = CreateBucket {
            name: args.bucket.clone(),
            policy: args.policy.clone(),
            location: None,
            owner: None,
        };
        destination.call(&bucket).await?;
    }
    let copied = settings.before_objects(&mut shape, is_new).await;
    copied.context("cannot copy the bucket's settings")?;
    Ok(Job {
        source,
        destination,
        shape,
        tally,
        bytes: Pace::new(args.limit_rate),
        checks_etags: !args.opaque_etags,
        rechecks: args.recheck,
        defers_rules: args.defer_rules,
    })
}

async fn copy(job: &Arc<Job>, transfers: usize) -> Result<()> {
    let inventory = list_both(job).await.context("no object was changed")?;
    job.tally.begin_copying(inventory.key_count()?);
    let mut running = JoinSet::new();
    let started = start_all(job, &inventory, &mut running, transfers).await;
    while let Some(ended) = running.join_next().await {
        ended?;
    }
    started?;
    for what in job.source.passed_over() {
        job.tally.not_kept(&what, None);
    }
    let settings = Settings {
        source: &job.source,
        destination: &job.destination,
        tally: &job.tally,
    };
    if job.defers_rules || job.tally.has_failures() {
        let until = match job.defers_rules {
            true => "an import without --defer-rules",
            false => "no key fails",
        };
        let waiting = format!("any lifecycle rules, default retention and policy, until {until}");
        job.tally.not_kept(&waiting, None);
        return Ok(());
    }
    let copied = settings.after_objects().await;
    copied.context("cannot copy the bucket's settings")
}

async fn list_both(job: &Job) -> Result<Inventory> {
    let inventory = Inventory::new()?;
    let began_ms = strew_wire::now_ms();
    let current = async {
        match job.shape.has_versions {
            true => gaps::list_current(job, &inventory).await,
            false => Ok(()),
        }
    };
    let listing = Listing::new(&job.source, job.shape.has_versions);
    let originals = list_originals(job, &inventory, listing);
    let stored = async {
        let mut next = Some(job.destination.first_page());
        while let Some(call) = next {
            let page;
            (page, next) = job.destination.list(call).await?;
            for (key, version) in &page {
                inventory.add_stored(key, version)?;
            }
        }
        anyhow::Ok(())
    };
    tokio::try_join!(originals, current, stored)?;
    gaps::fill(job, &inventory, began_ms).await?;
    Ok(inventory)
}

async fn list_originals(job: &Job, inventory: &Inventory, mut listing: Listing<'_>) -> Result<()> {
    while let Some(page) = listing.next_page().await? {
        job.tally.listed(page.len());
        for (key, version) in &page {
            inventory.add_original(key, version)?;
        }
    }
    Ok(())
}

async fn start_all(
    job: &Arc<Job>,
    inventory: &Inventory,
    running: &mut JoinSet<()>,
    transfers: usize,
) -> Result<()> {
    let mut keys = inventory.keys_after("")?;
    while let Some(last) = keys.last().cloned() {
        for key in keys {
            let histories = inventory.histories(&key)?;
            if !job.rechecks && reconcile::are_alike(&histories) {
                job.tally.skip_key(histories.stored.len());
                continue;
            }
            if running.len() >= transfers {
                running.join_next().await.transpose()?;
            }
            ensure!(
                !job.tally.is_hopeless(),
                "a server stays down, so the keys from {key:?} on were not tried"
            );
            let job = job.clone();
            running.spawn(async move { reconcile::run(&job, &key, histories).await });
        }
        keys = inventory.keys_after(&last)?;
        // Lets the progress be shown, even while no key needs anything.
        tokio::task::yield_now().await;
    }
    Ok(())
}
