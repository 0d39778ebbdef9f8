//! The loop for the Buckets and AccessKeys of one namespace: the store's own, or a tenant's in any cluster.
//!
//! Which namespace owns a bucket is kept in the catalogue, and the control node holds every key to it. A key is revoked
//! when its resource is gone, so a tenant's resources need no finalizer, unless a Bucket is to be deleted with its bucket.

mod access_key;
mod bucket;
mod keys;
mod recent;

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Deserialize;
use strew_model::spec::{BucketSpec, Selector};
use strew_wire::control::ControlClient;
use strew_wire::record;
use tokio::sync::watch;

use self::recent::Recent;
use crate::api::{
    AccessKey, AccessKeySpec, Bucket, KeyStatus, ObjectStore, READY, Resource, Spec, StoreRef,
    Tenant,
};
use crate::context::Context;
use crate::control::View;
use crate::home::Home;
use crate::keys::Keys;
use crate::kubernetes::{Object, kubeconfig};
use crate::layout::Layout;
use crate::publish::Finding;
use crate::requeue::Requeue;
use crate::{Error, Result, metrics};

const RESYNC: Duration = Duration::from_secs(10);

struct Worker {
    context: Arc<Context>,
    /// Absent for the store's own namespace.
    id: Option<String>,
    /// A tenant's namespace, with the kubeconfig that it was opened with.
    connection: Option<(Option<String>, Home)>,
    /// Why the connection's watches may be stale.
    unwatched: Option<Error>,
    probed: Instant,
    changed: watch::Sender<()>,
    recent: Recent,
}

pub async fn run(context: Arc<Context>, id: Option<String>) {
    // The control node's answer follows each change in the store's own namespace.
    let mut view = context.view.subscribe();
    let (changed, mut in_tenant) = watch::channel(());
    let mut worker = Worker {
        context,
        id,
        connection: None,
        unwatched: None,
        probed: Instant::now(),
        changed,
        recent: Recent::default(),
    };
    let mut requeue = Requeue::default();
    loop {
        let outcome = metrics::measured("buckets", worker.pass()).await;
        if let Some(id) = &worker.id {
            let mut unreachable = worker.context.unreachable_tenants.lock();
            let unopened = outcome
                .as_ref()
                .err()
                .filter(|_| worker.connection.is_none());
            match unopened.or(worker.unwatched.as_ref()) {
                Some(error) => unreachable.insert(id.clone(), error.to_string()),
                None => unreachable.remove(id),
            };
        }
        match outcome {
            // One Bucket that waits for a person must not slow the others.
            Ok(()) | Err(Error::Blocked { .. }) => match worker.id {
                None => requeue.after_success(RESYNC, view.changed()).await,
                Some(_) => requeue.after_success(RESYNC, in_tenant.changed()).await,
            },
            Err(error) => {
                tracing::warn!(store = worker.context.home.namespace, tenant = worker.id, %error);
                requeue.after_failure().await;
            }
        }
    }
}

/// Whether a resource is for this store. Only beside the store may it leave that unsaid.
pub fn is_meant_for(store: Option<&ObjectStore>, resource: &Object, is_beside: bool) -> bool {
    let reference = StoreRef::deserialize(&resource.data["spec"]["storeRef"]);
    let Some((store, reference)) = store.zip(reference.ok()) else {
        return is_beside;
    };
    let namespace = reference.namespace.or(resource.metadata.namespace.clone());
    reference.name == store.name() && namespace == store.object.metadata.namespace
}

impl Worker {
    async fn pass(&mut self) -> Result<()> {
        let context = self.context.clone();
        let layout = context.layout()?;
        let tenant = layout
            .tenants()
            .into_iter()
            .find(|it| Some(it.id()) == self.id);
        let home = match (&self.id, tenant) {
            (None, _) => &context.home,
            (Some(_), None) => return Ok(()),
            (Some(_), Some(tenant)) => {
                let connection = self.connect(&layout, tenant).await?;
                &self.connection.insert(connection).1
            }
        };
        home.report_unreadable::<BucketSpec>().await?;
        home.report_unreadable::<AccessKeySpec>().await?;
        let scope = Scope {
            home,
            layout: &layout,
            tenant,
        };
        let control = context.control.lock().clone();
        // Until a node has reported, an empty catalogue does not know that it is one, and keys made in
        // it would be lost.
        let is_serving = |view: &Arc<View>| {
            view.status.needs_recovery.is_none() && !view.status.nodes.is_empty()
        };
        let Some((view, control)) = context.fresh_view().ok().filter(is_serving).zip(control)
        else {
            scope.report_waiting::<BucketSpec>().await?;
            return scope.report_waiting::<AccessKeySpec>().await;
        };
        let pass = Pass {
            issued: keys::named(&control, &scope.key_prefix()).await?,
            keys: Keys::read(&context)?,
            context: &context,
            scope,
            control,
            view,
            recent: &self.recent,
        };
        pass.run().await
    }

    async fn connect(
        &mut self,
        layout: &Layout,
        tenant: &Tenant,
    ) -> Result<(Option<String>, Home)> {
        let held = self.connection.take();
        let cluster = layout.cluster(&tenant.cluster);
        let text = cluster.map_or(Ok(None), |it| self.context.kubeconfig(it))?;
        if let Some(held) = held.filter(|(opened_with, _)| *opened_with == text) {
            // The connection is kept even so. A namespace that is being deleted takes the operator's rights with it,
            // and only these watches have seen its resources go.
            if self.probed.elapsed() >= RESYNC {
                self.unwatched = held.1.caches.of(Bucket::KIND).probe().await.err();
                self.probed = Instant::now();
            }
            return Ok(held);
        }
        self.unwatched = None;
        let client = match &text {
            Some(text) => kubeconfig::connect(text)?.0,
            None => self.context.home.client.clone(),
        };
        let kinds = [Bucket::KIND, AccessKey::KIND];
        let home = Home::open(&client, &tenant.namespace, &kinds, &self.changed).await?;
        Ok((text, home))
    }
}

/// One namespace, and what it is allowed.
struct Scope<'a> {
    home: &'a Home,
    layout: &'a Layout,
    /// Absent for the store's own.
    tenant: Option<&'a Tenant>,
}

impl Scope<'_> {
    fn tenant_id(&self) -> String {
        self.tenant.map(Tenant::id).unwrap_or_default()
    }

    /// What the names of its keys start with. The store's own covers every tenant's too.
    fn key_prefix(&self) -> String {
        self.tenant.map_or(keys::PREFIX.to_owned(), keys::prefix_of)
    }

    fn is_ours(&self, resource: &Object) -> bool {
        is_meant_for(self.layout.store.as_ref(), resource, self.tenant.is_none())
    }

    /// Oldest first, so that a limit falls on the newest.
    fn resources<S: Spec>(&self) -> Vec<Resource<S>> {
        let mut all = self.home.readable::<S>();
        all.retain(|it| self.is_ours(&it.object));
        all.sort_by_key(|it| it.object.metadata.creation_timestamp.clone());
        all
    }

    /// Says why a resource waits, and lets a deleted one go if its store has gone. A Ready one keeps its key, and
    /// stays so.
    async fn report_waiting<S: Spec>(&self) -> Result<()> {
        for resource in self.resources::<S>() {
            let finding = match self.layout.store() {
                Ok(store) if !store.is_terminating() => {
                    if resource.status_is_current() && resource.status.is(READY) {
                        continue;
                    }
                    Finding::not_ready("Pending", "waiting for the store to be ready")
                }
                _ if resource.is_terminating() => {
                    self.home.remove_finalizer(&resource).await?;
                    continue;
                }
                Ok(_) => Finding::not_ready("Stopping", "the ObjectStore is being deleted"),
                Err(error) => Finding::failed(&error),
            };
            let details = resource.status.details.clone();
            self.home.publish(&resource, details, &[finding]).await?;
        }
        Ok(())
    }
}

struct Pass<'a> {
    context: &'a Context,
    scope: Scope<'a>,
    keys: Keys,
    control: ControlClient,
    view: Arc<View>,
    issued: Vec<record::AccessKey>,
    recent: &'a Recent,
}

impl Pass<'_> {
    /// One resource's failure stops no other.
    async fn run(&self) -> Result<()> {
        let mut outcome = self.revoke_orphans().await;
        for bucket in self.scope.resources::<BucketSpec>() {
            let result = self.bucket(&bucket).await;
            outcome = outcome.and(self.report_failure(&bucket, result).await);
        }
        let keys = self.scope.resources::<AccessKeySpec>();
        for (older, key) in keys.iter().filter(|it| !it.is_terminating()).enumerate() {
            let result = self.access_key(key, older).await;
            outcome = outcome.and(self.report_failure(key, result).await);
        }
        outcome
    }

    async fn report_failure<S: Spec<Status = KeyStatus>>(
        &self,
        of: &Resource<S>,
        result: Result<()>,
    ) -> Result<()> {
        match result {
            Ok(()) => Ok(()),
            // The resource changed under this pass, and the next sees it.
            Err(error) if error.is_conflict() => Ok(()),
            Err(error) => {
                self.withdraw_key(of, &error).await?;
                let findings = [Finding::failed(&error)];
                let home = self.scope.home;
                home.publish(of, of.status.details.clone(), &findings)
                    .await?;
                Err(error)
            }
        }
    }

    fn endpoint(&self, allowed: &Selector) -> Option<String> {
        let Scope { layout, tenant, .. } = self.scope;
        let from = tenant.and_then(|tenant| layout.cluster(&tenant.cluster));
        layout.endpoint(from, &self.context.home.namespace, allowed)
    }
}
