//! Makes each Bucket's bucket what it says, and gives it a Secret with a key for that bucket alone.

use strew_model::spec::{Access, DEFAULT_POLICY, DeletionPolicy, Reads, Selector};
use strew_wire::Kind;
use strew_wire::control::{Claim, DeclareBucket, DeleteBucket, ReleaseBucket};
use strew_wire::record::Right;

use super::Pass;
use super::keys::{DEFAULT_OVERLAP, Wanted, explained};
use crate::api::{Bucket, KeyStatus, Tenant};
use crate::build::{self, KEY_ID_ENTRY};
use crate::kubernetes::SecretExt;
use crate::publish::Finding;
use crate::{Error, Result};

pub fn right(access: Access) -> Right {
    match access {
        Access::Read => Right::Read,
        Access::Write => Right::Write,
        Access::Owner => Right::Owner,
    }
}

impl Pass<'_> {
    pub(super) async fn bucket(&self, bucket: &Bucket) -> Result<()> {
        let applied = &self.view.applied.buckets;
        let is_own = self.scope.tenant.is_none();
        match bucket.is_terminating() {
            // Until the control node has a list without the bucket, it would only make it again.
            true if is_own && applied.iter().any(|it| it.name == bucket.name()) => Ok(()),
            true => self.remove(bucket).await,
            // The control node has not been told of it yet.
            false if is_own && !applied.contains(&bucket.named(bucket.spec.for_control())) => {
                Ok(())
            }
            false => self.provide(bucket).await,
        }
    }

    async fn provide(&self, bucket: &Bucket) -> Result<()> {
        let home = self.scope.home;
        self.check_name(bucket.name())?;
        let allowed = self.clusters_for(bucket)?;
        self.declare(bucket).await?;
        match self.scope.tenant.is_none() || bucket.spec.deletion_policy == DeletionPolicy::Delete {
            true => home.add_finalizer(bucket).await?,
            false => home.remove_finalizer(bucket).await?,
        }
        let name = bucket.spec.secret_name.clone();
        let name = name.unwrap_or_else(|| format!("{}-bucket", bucket.name()));
        let existing = self.own_secret(bucket, &name)?;
        let wanted = Wanted {
            name: self.key_name(Bucket::KIND, bucket.name()),
            grants: [(bucket.name().to_owned(), right(bucket.spec.access))].into(),
            policy: None,
            is_fenced: self.scope.tenant.is_some(),
            in_secret: existing.and_then(|secret| secret.entry(KEY_ID_ENTRY)),
            max_age: None,
            overlap: DEFAULT_OVERLAP,
        };
        let issued = self.key_for(&wanted).await?;
        let endpoint = self.endpoint(&allowed);
        let lacks_replicas =
            bucket.additions.reads == Reads::Local && !self.scope.layout.is_replicated();
        let finding = match endpoint {
            Some(_) if lacks_replicas => Finding::not_ready(
                "NotReplicated",
                "`reads: Local` needs the ObjectStore's catalogue.replicated; until then the leader answers",
            ),
            Some(_) => Finding::ready(format!("its key is in the Secret `{name}`")),
            None => Finding::not_ready(
                "Pending",
                "no cluster that its policy selects has an S3 address yet",
            ),
        };
        let mut entries = build::access_entries(&issued.key.id, &issued.secret, endpoint);
        entries.push(("BUCKET_NAME", bucket.name().to_owned()));
        self.write_secret(bucket, &name, entries, None).await?;
        let status = KeyStatus {
            secret_name: Some(name),
            access_key_id: Some(issued.key.id),
        };
        home.publish(bucket, status, &[finding]).await
    }

    fn check_name(&self, name: &str) -> Result<()> {
        let tenant = self.scope.tenant.filter(|it| !it.adopts(name));
        match tenant.and_then(|it| it.bucket_prefix.as_deref()) {
            Some(prefix) if !name.starts_with(prefix) => {
                let message =
                    format!("the names of this namespace's buckets start with `{prefix}`");
                Err(Error::blocked("NameNotAllowed", message))
            }
            _ => Ok(()),
        }
    }

    /// The clusters through which the bucket may be used, if its policy is one that it can have.
    fn clusters_for(&self, bucket: &Bucket) -> Result<Selector> {
        let wanted = &bucket.spec.policy;
        if let Some(tenant) = self.scope.tenant.filter(|it| !it.policies.contains(wanted)) {
            let allowed = tenant.policies.join(", ");
            let message = format!("this namespace may not use `{wanted}`, only: {allowed}");
            return Err(Error::blocked("PolicyNotAllowed", message));
        }
        let declared = self
            .view
            .applied
            .policies
            .iter()
            .find(|it| it.name == *wanted);
        if declared.is_none() && wanted != DEFAULT_POLICY {
            let message = format!("there is no UploadPolicy named `{wanted}`");
            return Err(Error::blocked("PolicyNotFound", message));
        }
        let mut resolved = self.view.status.policies.iter();
        if let Some(policy) = resolved.find(|it| it.name == *wanted && it.code.is_none()) {
            let message = policy.problem.as_deref().unwrap_or(wanted);
            return Err(Error::blocked("PolicyUnsatisfiable", message));
        }
        Ok(declared
            .map(|it| it.spec.cluster_selector.clone())
            .unwrap_or_default())
    }

    async fn declare(&self, bucket: &Bucket) -> Result<()> {
        let mut call = DeclareBucket::default();
        call.name = bucket.name().to_owned();
        call.tenant = self.scope.tenant_id();
        call.claim = self.scope.tenant.map(|tenant| self.claim(bucket, tenant));
        call.settings.clone_from(&bucket.additions.declared);
        let inputs = (&call, &bucket.object.metadata.uid);
        if self.recent.has(&call.name, &inputs) {
            return Ok(());
        }
        let is_plain = call.claim.is_none() && call.settings.is_empty();
        match self.control.try_call(&call).await {
            // An older control node does not know the call, and has no tenants to ask about.
            Err(error) if error.kind == Kind::Invalid && is_plain => {}
            Err(error) if error.kind == Kind::NoSuchBucket => {
                let message = "the control node has not made the bucket yet";
                return Err(Error::blocked("Pending", message));
            }
            declared => declared.map_err(explained)?,
        }
        self.recent.note(&call.name, &inputs);
        Ok(())
    }

    fn claim(&self, bucket: &Bucket, tenant: &Tenant) -> Claim {
        let mut claim = Claim::default();
        claim.spec = bucket.spec.for_control();
        if self.scope.layout.is_replicated() {
            claim.reads = bucket.additions.reads;
        }
        claim.adopts = tenant.adopts(bucket.name());
        claim.max_buckets = tenant.max_buckets;
        claim.total = tenant.quota.unwrap_or_default();
        claim
    }

    async fn remove(&self, bucket: &Bucket) -> Result<()> {
        if bucket.spec.deletion_policy == DeletionPolicy::Delete {
            let name = bucket.name().to_owned();
            let release = ReleaseBucket::new(&name, &self.scope.tenant_id());
            let released = match self.control.try_call(&release).await {
                Err(error) if error.kind == Kind::Invalid && self.scope.tenant.is_none() => {
                    self.control.try_call(&DeleteBucket { name }).await
                }
                released => released,
            };
            match released {
                Err(error) if error.kind == Kind::BucketNotEmpty => {
                    let message = "the bucket still holds objects; delete them, \
                                   or set deletionPolicy to Retain";
                    return Err(Error::blocked("BucketNotEmpty", message));
                }
                Err(error) if error.kind != Kind::NoSuchBucket => return Err(error.into()),
                _ => {}
            }
        }
        self.revoke_named(&self.key_name(Bucket::KIND, bucket.name()))
            .await?;
        self.scope.home.remove_finalizer(bucket).await
    }
}
