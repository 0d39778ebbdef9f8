//! A resource's key, and the Secret that holds it.
//!
//! The key is made before the Secret, and any other key of the resource is then revoked, but for the one that it has
//! just replaced. Deleting the Secret therefore replaces the key at once. A Secret that was not made for this resource
//! is never touched.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use strew_wire::control::{
    ControlClient, DeleteKey, IssueKey, KeyState, KeyWithSecret, KeysNamed, ListKeys, PutKey,
};
use strew_wire::record::{self, Right};
use strew_wire::{Kind, now_ms};

use super::Pass;
use crate::api::{AccessKey, Bucket, KeyStatus, Resource, Spec, Tenant};
use crate::kubernetes::{self, ObjectExt};
use crate::{Error, Result, build};

pub const PREFIX: &str = "strew.dev/";
const TENANT_PREFIX: &str = "strew.dev/tenant/";
/// Pods have this long to read a new key, unless the resource says otherwise.
pub const DEFAULT_OVERLAP: Duration = Duration::from_secs(24 * 3_600);
const BUCKET_TAKEN: &str = "BucketTaken";

pub fn prefix_of(tenant: &Tenant) -> String {
    format!("{TENANT_PREFIX}{}/", tenant.id())
}

pub async fn named(control: &ControlClient, prefix: &str) -> Result<Vec<record::AccessKey>> {
    match control.try_call(&KeysNamed::starting(prefix)).await {
        // That is how an older control node answers a call that it does not know.
        Err(error) if error.kind == Kind::Invalid => {
            let mut all = control.try_call(&ListKeys {}).await?;
            all.retain(|key| key.name.starts_with(prefix));
            Ok(all)
        }
        named => Ok(named?.into_iter().map(Arc::unwrap_or_clone).collect()),
    }
}

/// The key that a resource should have.
pub struct Wanted {
    pub name: String,
    pub grants: BTreeMap<String, Right>,
    pub policy: Option<String>,
    /// It is held to its namespace's buckets. The key of a Bucket beside the store is not, so an older store takes it.
    pub is_fenced: bool,
    /// The id that the Secret has.
    pub in_secret: Option<String>,
    /// It is replaced at this age.
    pub max_age: Option<Duration>,
    pub overlap: Duration,
}

/// Which of a resource's keys stay.
#[derive(Debug, PartialEq)]
struct Kept<'a> {
    /// Absent if a new one is to be made.
    current: Option<&'a record::AccessKey>,
    previous: Option<&'a record::AccessKey>,
}

impl Wanted {
    fn keep<'a>(&self, own: &[&'a record::AccessKey], rekeyed_ms: u64, now_ms: u64) -> Kept<'a> {
        let age =
            |key: &record::AccessKey| Duration::from_millis(now_ms.saturating_sub(key.created_ms));
        let in_use = own
            .iter()
            .copied()
            .find(|key| Some(&key.id) == self.in_secret.as_ref());
        let is_due = |key: &record::AccessKey| {
            key.created_ms < rekeyed_ms || self.max_age.is_some_and(|max| age(key) >= max)
        };
        let Some(current) = in_use.filter(|key| !is_due(key)) else {
            return Kept {
                current: None,
                previous: in_use.filter(|_| !self.overlap.is_zero()),
            };
        };
        let older = own
            .iter()
            .copied()
            .filter(|key| key.id != current.id && key.created_ms <= current.created_ms);
        Kept {
            current: Some(current),
            previous: older
                .max_by_key(|key| key.created_ms)
                .filter(|_| age(current) < self.overlap),
        }
    }
}

impl Pass<'_> {
    pub(super) fn key_name(&self, kind: kubernetes::Kind, resource: &str) -> String {
        format!(
            "{}{}/{resource}",
            self.scope.key_prefix(),
            kind.name.to_lowercase()
        )
    }

    pub(super) async fn key_for(&self, wanted: &Wanted) -> Result<KeyWithSecret> {
        let own: Vec<_> = self
            .issued
            .iter()
            .filter(|key| key.name == wanted.name)
            .collect();
        let rekeyed_ms = self
            .keys
            .state
            .as_ref()
            .map_or(0, KeyState::current_since_ms);
        let Kept { current, previous } = wanted.keep(&own, rekeyed_ms, now_ms());
        let stays = |key| [current, previous].contains(&Some(key));
        for key in own.iter().filter(|key| !stays(**key)) {
            self.revoke(key).await?;
        }
        // A right that is taken away goes from the old key too.
        if previous.is_some() {
            self.issue(wanted, previous).await?;
        }
        self.issue(wanted, current).await
    }

    async fn issue(
        &self,
        wanted: &Wanted,
        held: Option<&record::AccessKey>,
    ) -> Result<KeyWithSecret> {
        let as_it_is = |key: &record::AccessKey| KeyWithSecret {
            secret: self.keys.master.secret_for(&key.id),
            key: key.clone(),
        };
        if !wanted.is_fenced {
            let key = record::AccessKey {
                name: wanted.name.clone(),
                grants: wanted.grants.clone(),
                admin: false,
                create_buckets: false,
                ..held.cloned().unwrap_or_default()
            };
            return match held == Some(&key) {
                true => Ok(as_it_is(&key)),
                false => Ok(self.control.try_call(&PutKey { key }).await?),
            };
        }
        let mut call = IssueKey::default();
        call.id = held.map(|key| key.id.clone()).unwrap_or_default();
        call.name.clone_from(&wanted.name);
        call.tenant = self.scope.tenant_id();
        call.grants.clone_from(&wanted.grants);
        call.policy.clone_from(&wanted.policy);
        // A new bucket may be one that it asks for.
        let inputs = (&call, held, self.view.status.buckets.len());
        if let Some(held) = held.filter(|key| self.recent.has(&key.id, &inputs)) {
            return Ok(as_it_is(held));
        }
        let issued = self.control.try_call(&call).await.map_err(explained)?;
        self.recent.note(&issued.key.id, &inputs);
        Ok(issued)
    }

    async fn revoke(&self, key: &record::AccessKey) -> Result<()> {
        match self
            .control
            .try_call(&DeleteKey { id: key.id.clone() })
            .await
        {
            Err(error) if error.kind != Kind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub(super) async fn revoke_named(&self, name: &str) -> Result<()> {
        for key in self.issued.iter().filter(|key| key.name == name) {
            self.revoke(key).await?;
        }
        Ok(())
    }

    /// Ends the key of a resource that waits for a person, if its Secret was deleted or its bucket is another's now.
    pub(super) async fn withdraw_key<S: Spec<Status = KeyStatus>>(
        &self,
        of: &Resource<S>,
        trouble: &Error,
    ) -> Result<()> {
        let is_blocked = matches!(trouble, Error::Blocked { .. });
        let Some(name) = of
            .status
            .details
            .secret_name
            .as_ref()
            .filter(|_| is_blocked)
        else {
            return Ok(());
        };
        let secret = self.own_secret(of, name).ok().flatten();
        if secret.is_some() && trouble.reason() != BUCKET_TAKEN {
            return Ok(());
        }
        self.revoke_named(&self.key_name(S::KIND, of.name()))
            .await?;
        match secret {
            Some(secret) => self.scope.home.caches.delete(&secret).await,
            None => Ok(()),
        }
    }

    /// Revokes the keys whose resource has gone, and those of a namespace that is no longer a tenant.
    pub(super) async fn revoke_orphans(&self) -> Result<()> {
        let mut declared = BTreeSet::new();
        for kind in [Bucket::KIND, AccessKey::KIND] {
            let all = self.scope.home.caches.of(kind).all();
            let ours = all.iter().filter(|it| self.scope.is_ours(it));
            declared.extend(ours.map(|it| self.key_name(kind, it.name())));
        }
        // It is read after the keys were, so a tenant that has only just been added is in it.
        let layout = self.context.layout()?;
        layout.store()?;
        let tenants: Vec<String> = layout.tenants().into_iter().map(prefix_of).collect();
        let is_orphan = |key: &&record::AccessKey| match self.scope.tenant {
            Some(_) => !declared.contains(&key.name),
            None if key.name.starts_with(TENANT_PREFIX) => {
                !tenants.iter().any(|it| key.name.starts_with(it))
            }
            // The keys of the store's own Buckets go with their finalizers.
            None => {
                key.name.starts_with(&self.key_name(AccessKey::KIND, ""))
                    && !declared.contains(&key.name)
            }
        };
        for key in self.issued.iter().filter(is_orphan) {
            self.revoke(key).await?;
        }
        Ok(())
    }

    /// The resource's Secret, if there is one yet.
    pub(super) fn own_secret<S: Spec>(
        &self,
        of: &Resource<S>,
        name: &str,
    ) -> Result<Option<Secret>> {
        match self.scope.home.caches.get::<Secret>(name)? {
            Some(secret) if secret.label(&owner_label::<S>()) != Some(of.name()) => {
                let message = format!(
                    "the Secret `{name}` belongs to something else; set spec.secretName to a free name"
                );
                Err(Error::blocked("SecretConflict", message))
            }
            secret => Ok(secret),
        }
    }

    /// Writes the resource's Secret, and removes the one that it had under another name.
    pub(super) async fn write_secret<S: Spec<Status = KeyStatus>>(
        &self,
        of: &Resource<S>,
        name: &str,
        entries: Vec<(&str, String)>,
        annotations: Option<BTreeMap<String, String>>,
    ) -> Result<()> {
        let caches = &self.scope.home.caches;
        let mut labels = build::store_labels(&S::KIND.name.to_lowercase());
        labels.insert(owner_label::<S>(), of.name().to_owned());
        let mut secret = build::secret(name, labels, &[]);
        let bytes = |(key, text): (&str, String)| (key.to_owned(), ByteString(text.into_bytes()));
        secret.data = Some(entries.into_iter().map(bytes).collect());
        secret.metadata.annotations = annotations;
        caches
            .apply(&build::owned_by(secret, S::KIND, &of.object))
            .await?;
        let renamed = of
            .status
            .details
            .secret_name
            .as_ref()
            .filter(|old| *old != name);
        if let Some(Ok(Some(old))) = renamed.map(|old| self.own_secret(of, old)) {
            caches.delete(&old).await?;
        }
        Ok(())
    }
}

fn owner_label<S: Spec>() -> String {
    format!("strew.dev/{}", S::KIND.name.to_lowercase())
}

/// Gives a refusal that only a person can mend its own reason.
pub fn explained(error: strew_wire::Error) -> Error {
    let reason = match error.kind {
        Kind::BucketExists => BUCKET_TAKEN,
        Kind::QuotaExceeded => "QuotaExceeded",
        Kind::Invalid | Kind::Denied | Kind::Conflict | Kind::TooLarge => "InvalidSpec",
        _ => return error.into(),
    };
    Error::blocked(reason, error.message)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ids of the current key and the previous one, of keys made at 5 and at 20.
    fn kept(
        in_secret: &str,
        max_age: Option<u64>,
        rekeyed_ms: u64,
        now_ms: u64,
    ) -> [Option<String>; 2] {
        let made_at = |created_ms: u64| record::AccessKey {
            id: created_ms.to_string(),
            created_ms,
            ..Default::default()
        };
        let wanted = Wanted {
            name: String::new(),
            grants: BTreeMap::new(),
            policy: None,
            is_fenced: true,
            in_secret: Some(in_secret.to_owned()),
            max_age: max_age.map(Duration::from_millis),
            overlap: Duration::from_millis(100),
        };
        let [old, new] = [5, 20].map(made_at);
        let kept = wanted.keep(&[&old, &new], rekeyed_ms, now_ms);
        [kept.current, kept.previous].map(|key| key.map(|key| key.id.clone()))
    }

    #[test]
    fn a_replaced_key_overlaps_for_a_while_and_no_other_stays() {
        let id = |id: &str| Some(id.to_owned());
        assert_eq!(kept("20", None, 10, 119), [id("20"), id("5")]);
        assert_eq!(kept("20", None, 10, 120), [id("20"), None]);
        assert_eq!(kept("20", Some(50), 0, 70), [None, id("20")], "it is due");
        assert_eq!(
            kept("5", None, 10, 21),
            [None, id("5")],
            "it is from before a rekey"
        );
        assert_eq!(
            kept("5", None, 0, 21),
            [id("5"), None],
            "the newer never reached the Secret"
        );
        assert_eq!(kept("another's", None, 0, 21), [None, None]);
    }
}
