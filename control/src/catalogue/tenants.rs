//! Which namespace owns a bucket, and the keys that are held to it.
//!
//! Ownership is in the catalogue and not in Kubernetes, so it outlasts a deleted resource and the operator's cluster.

use std::collections::BTreeMap;
use std::sync::Arc;

use strew_model::spec::{Named, is_bucket_name};
use strew_wire::control::{
    Claim, ConfigureKey, DeclareBucket, DeleteBucket, IssueKey, KeyChange, KeyWithSecret, PutKey,
    ReleaseBucket,
};
use strew_wire::iam::Policy;
use strew_wire::keyring::Keyring;
use strew_wire::record::{AccessKey, Bucket, MAX_BUCKETS, Right};
use strew_wire::{Kind, Result};

use super::tables::{BUCKET_USAGE, BUCKETS, KEY_SETTINGS};
use super::view::touch_directory;
use super::{StoreView, buckets, declared, keys, objects, settings};
use crate::storage::Txn;

/// Absent if there is no such bucket.
fn owner(txn: &mut Txn<'_>, bucket: &str) -> Result<Option<String>> {
    match txn.get(BUCKETS, bucket)? {
        Some(_) => Ok(Some(settings::of(txn, bucket)?.access.tenant)),
        None => Ok(None),
    }
}

fn buckets_of<'a>(view: &'a StoreView, tenant: &'a str) -> impl Iterator<Item = &'a Arc<Bucket>> {
    view.directory.buckets.values().filter(move |bucket| {
        let settings = view.settings_of(bucket);
        settings.map_or("", |it| &it.access.tenant) == tenant
    })
}

pub fn declare(txn: &mut Txn<'_>, view: &StoreView, call: DeclareBucket) -> Result<()> {
    let name = &call.name;
    let owner = owner(txn, name)?;
    let adopts = call.claim.as_ref().is_some_and(|claim| claim.adopts);
    if owner.as_ref().is_some_and(|owner| *owner != call.tenant) && !adopts {
        return Err(Kind::BucketExists.because(format_args!(
            "the bucket {name} belongs to another namespace; choose another name"
        )));
    }
    if let Some(claim) = &call.claim {
        if !is_bucket_name(name) {
            return Err(Kind::Invalid.because(format_args!("{name:?} cannot name a bucket")));
        }
        if owner.is_none() && view.directory.buckets.len() >= MAX_BUCKETS {
            let why = format!("a store has at most {MAX_BUCKETS} buckets");
            return Err(Kind::QuotaExceeded.because(why));
        }
        check_allowance(txn, view, &call, claim)?;
        let resource = Named {
            name: name.clone(),
            labels: BTreeMap::new(),
            spec: claim.spec.clone(),
        };
        buckets::declare(txn, &resource, claim.reads)?;
        if owner.as_ref() != Some(&call.tenant) {
            let mut settings = settings::of(txn, name)?;
            settings.access.tenant.clone_from(&call.tenant);
            settings::save(txn, name, &settings);
        }
    }
    declared::apply(txn, view, name, &call.settings)
}

/// Only growth is refused, so that a tenant whose limits were lowered can work its way down to them.
fn check_allowance(
    txn: &mut Txn<'_>,
    view: &StoreView,
    call: &DeclareBucket,
    claim: &Claim,
) -> Result<()> {
    let refuse = |why: String| Err(Kind::QuotaExceeded.because(why));
    let (same, others): (Vec<_>, Vec<_>) =
        buckets_of(view, &call.tenant).partition(|bucket| bucket.name == call.name);
    if same.is_empty() && others.len() >= claim.max_buckets {
        let limit = claim.max_buckets;
        return refuse(format!(
            "this namespace may own {limit} buckets, counting those that it has retained"
        ));
    }
    // A bucket may hold more than its quota, if that was lowered or set late.
    let mut taken_bytes: u64 = 0;
    let mut taken_objects: u64 = 0;
    for other in others {
        let usage = txn.get(BUCKET_USAGE, &other.id)?.unwrap_or_default();
        let bytes = other.max_bytes.unwrap_or(0).max(usage.bytes);
        let objects = other.max_objects.unwrap_or(0).max(usage.objects);
        taken_bytes = taken_bytes.saturating_add(bytes);
        taken_objects = taken_objects.saturating_add(objects);
    }
    let check = |field: &str, total: Option<u64>, taken: u64, had: Option<u64>, asked| {
        let Some(total) = total else {
            return Ok(());
        };
        let Some(asked) = asked else {
            return refuse(format!(
                "this namespace has a quota, so set spec.quota.{field}"
            ));
        };
        let left = total.saturating_sub(taken);
        match left.max(had.unwrap_or(0)) >= asked {
            true => Ok(()),
            false => refuse(format!(
                "spec.quota.{field} is {asked}, and this namespace has {left} of its {total} left"
            )),
        }
    };
    let asked = claim.spec.quota.unwrap_or_default();
    let [total_bytes, asked_bytes] = [claim.total, asked].map(|it| it.size.map(|size| size.0));
    let had_bytes = same.first().and_then(|it| it.max_bytes);
    check("size", total_bytes, taken_bytes, had_bytes, asked_bytes)?;
    let had_objects = same.first().and_then(|it| it.max_objects);
    check(
        "objects",
        claim.total.objects,
        taken_objects,
        had_objects,
        asked.objects,
    )
}

pub fn release(txn: &mut Txn<'_>, view: &StoreView, call: ReleaseBucket) -> Result<()> {
    if owner(txn, &call.name)? != Some(call.tenant) {
        return Ok(());
    }
    objects::delete_bucket(txn, view, DeleteBucket { name: call.name })
}

pub fn issue_key(
    txn: &mut Txn<'_>,
    view: &StoreView,
    keyring: &Keyring,
    call: IssueKey,
) -> Result<KeyWithSecret> {
    let policy = call.policy.as_deref().map(Policy::for_identity).transpose();
    let policy =
        policy.map_err(|error| Kind::Invalid.because(format_args!("spec.policy: {error}")))?;
    let right_on = |bucket: &str| {
        let covers = |pattern: &String| match pattern.strip_suffix('*') {
            Some(prefix) => bucket.starts_with(prefix),
            None => pattern == bucket,
        };
        let covering = call.grants.iter().filter(|(pattern, _)| covers(pattern));
        covering.map(|(_, &right)| right).max()
    };
    let grant = |bucket: &Arc<Bucket>| -> Option<(String, Right)> {
        Some((bucket.name.clone(), right_on(&bucket.name)?))
    };
    let key = AccessKey {
        id: call.id,
        name: call.name,
        grants: buckets_of(view, &call.tenant).filter_map(grant).collect(),
        ..AccessKey::default()
    };
    let issued = keys::put(txn, view, keyring, PutKey { key })?;
    let id = &issued.key.id;
    let changes = vec![KeyChange::Policy(policy.map(Arc::new))];
    let settings = keys::configure(txn, view, ConfigureKey::new(id, changes))?;
    if settings.tenant.as_ref() != Some(&call.tenant) {
        txn.update(KEY_SETTINGS, id, |stored| stored.tenant = Some(call.tenant))?;
        touch_directory(txn);
    }
    Ok(issued)
}
