//! `strew check`, `strew migrate`, `strew recover` and `strew locate`.

use anyhow::{Result, ensure};
use strew_client::Client;
use strew_wire::Id;
use strew_wire::control::{self, Checked, Finding, Located, Migrated, Sighting};

use crate::objects::Address;
use crate::output::{Format, printable, progress, size, table};

#[derive(clap::Args)]
pub struct Check {
    /// What to check [default: every bucket].
    #[arg(value_name = "BUCKET/PREFIX")]
    under: Option<Address>,
}

/// It fails if anything is degraded or unreadable.
pub async fn check(args: Check, client: &Client, format: Format) -> Result<()> {
    let scopes = match args.under {
        Some(Address(name)) => vec![(name.bucket, name.key)],
        None => client.buckets().await?.into_iter().map(|bucket| (bucket.name, String::new())).collect(),
    };
    let (mut total, bar) = (Checked::default(), progress(None));
    for (bucket, prefix) in scopes {
        let mut call = control::Check { bucket, prefix, after: None };
        loop {
            let page = client.call(&call).await?;
            (total.objects, total.bytes) = (total.objects + page.objects, total.bytes + page.bytes);
            total.findings.extend(page.findings);
            bar.set_position(total.bytes);
            call.after = page.next;
            if call.after.is_none() {
                break;
            }
        }
    }
    bar.finish_and_clear();
    let unreadable = total.findings.iter().filter(|finding| finding.margin.is_none()).count();
    let (degraded, healthy) = (total.findings.len() - unreadable, total.objects - total.findings.len() as u64);
    let report = serde_json::json!({
        "objects": total.objects, "bytes": total.bytes, "healthy": healthy, "degraded": degraded, "unreadable": unreadable, "findings": total.findings,
    });
    let describe = |it: &Finding| {
        let state = it
            .margin
            .map_or("cannot be read".to_owned(), |margin| format!("is degraded, and can lose {margin} more nodes"));
        let faults: String = it.faults.iter().map(|fault| format!("  {}\n", printable(fault))).collect();
        format!("{}/{} (version {}) {state}\n{faults}", it.bucket, printable(&it.key), it.version)
    };
    let summary = format!(
        "checked {} objects ({}): {healthy} healthy, {degraded} degraded, {unreadable} unreadable",
        total.objects,
        size(total.bytes)
    );
    format.report(&report, |_| total.findings.iter().map(describe).collect::<String>() + &summary)?;
    ensure!(total.findings.is_empty(), "not every object is healthy");
    Ok(())
}

#[derive(clap::Args)]
pub struct Migrate {
    bucket: String,
}

pub async fn migrate(args: Migrate, client: &Client, format: Format) -> Result<()> {
    let (mut total, bar) = (Migrated::default(), progress(None));
    let mut call = control::Migrate { bucket: args.bucket, after: None };
    loop {
        let page = client.call(&call).await?;
        (total.objects, total.segments, total.bytes) =
            (total.objects + page.objects, total.segments + page.segments, total.bytes + page.bytes);
        total.failures.extend(page.failures);
        bar.set_position(total.bytes);
        call.after = page.next;
        if call.after.is_none() {
            break;
        }
    }
    bar.finish_and_clear();
    let failures: String = total.failures.iter().map(|failure| format!("{failure}\n")).collect();
    format.report(&total, |it| {
        format!("{failures}re-coded {} segments ({}) among {} objects", it.segments, size(it.bytes), it.objects)
    })?;
    ensure!(
        total.failures.is_empty(),
        "{} segments are as they were; run it again once their cause is gone",
        total.failures.len()
    );
    Ok(())
}

#[derive(clap::Args)]
pub struct Recover {
    /// Which history to take, where the nodes hold several that are unrelated.
    #[arg(long)]
    epoch: Option<u64>,
    /// Goes on although the latest changes are on no node that answers. They are then lost.
    #[arg(long)]
    force: bool,
}

pub async fn recover(Recover { epoch, force }: Recover, client: &Client, format: Format) -> Result<()> {
    format.report(&client.call(&control::Recover { epoch, force }).await?, |it| {
        format!(
            "recovered {} buckets and {} objects from {} journal entries on {} nodes",
            it.buckets, it.objects, it.entries, it.nodes_read
        )
    })
}

#[derive(clap::Args)]
pub struct Locate {
    /// A segment's id from `strew stat`, or BUCKET/KEY for all of an object's.
    #[arg(value_name = "ID")]
    item: String,
}

pub async fn locate(args: Locate, client: &Client, format: Format) -> Result<()> {
    let mut segments = match args.item.parse::<Id>() {
        Ok(id) => vec![id],
        Err(_) => {
            let address: Address = args.item.parse().map_err(anyhow::Error::msg)?;
            client
                .stat(address.object()?, None, true)
                .await?
                .segments
                .iter()
                .map(|places| places.extent.segment)
                .collect()
        }
    };
    segments.sort_unstable();
    segments.dedup();
    let mut all = Located::default();
    for segment in segments {
        let located = client.call(&control::Locate { segment }).await?;
        all.pieces.extend(located.pieces);
        all.silent.extend(located.silent);
    }
    let row = |it: &Sighting| {
        let verdict = match (it.on_node, it.in_catalogue) {
            (Some(true), true) => "agrees",
            (Some(true), false) => "DIFFERS: on the node, not in the catalogue",
            (Some(false), _) => "DIFFERS: in the catalogue, not on the node",
            (None, _) => "the node did not answer",
        };
        let load = it.load.map(|load| load.to_string()).unwrap_or_default();
        [
            it.piece.segment.to_string(),
            it.piece.row.to_string(),
            format!("{:08x}", it.piece.attempt),
            it.node.clone(),
            load,
            verdict.to_owned(),
        ]
    };
    let silent: String = all.silent.iter().map(|(node, why)| format!("{node} did not answer: {why}\n")).collect();
    format.report(&all, |all| {
        table(["SEGMENT", ">ROW", "VERSION", "NODE", ">LOAD", "CATALOGUE"], all.pieces.iter().map(row)) + &silent
    })
}
