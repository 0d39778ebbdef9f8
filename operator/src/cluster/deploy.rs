//! One pass over a cluster that is to run: keys, Services, workloads, at most one disruptive step, then pruning.
//!
//! An object that the API server rejects is reported and stops no other. Nothing is pruned after such a fault.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use strew_model::spec::{DeletionPolicy, Exposure, NodePool, Quantity};
use strew_wire::pki::{CA_FILE, Identity, Role};

use super::drain;
use super::member::Member;
use super::pods::{self, Pod};
use super::report::{self, Observed, ROLLING, Report};
use super::rollout::{Situation, Step};
use crate::api::{ControlStatus, REACHABLE, StorageCluster, UPGRADING};
use crate::build::{
    self, CATALOGUE_ANNOTATION, CONTROL, DATABASE_URL_ENTRY, HANDLER, POOL_ANNOTATION, POOL_LABEL, REVISION_ANNOTATION,
    Reach, STORAGE_NODE, Site, Volume, names,
};
use crate::control::View;
use crate::home::{Catalogue, Home, Layout, certificate_lifetime};
use crate::keys::{self, AUTHORITY_KEY, Keys, MASTER_KEY};
use crate::kubernetes::{Kind, Object, ObjectExt, kind};
use crate::{Error, Result};

pub async fn reconcile(home: &Home, layout: &Layout, cluster: &StorageCluster, member: &mut Member) -> Result<Report> {
    let store = layout.store()?;
    let has_monitors = store.spec.service_monitors.enabled && member.find_monitors().await?;
    let view = home.fresh_view().ok();
    let mut pass = Pass {
        home,
        layout,
        cluster,
        member,
        catalogue: layout.catalogue()?,
        keys: Keys::read(home)?,
        lifetime: certificate_lifetime(store)?,
        site: Site { name: cluster.name(), spec: &cluster.spec, store: &store.spec, image: home.image(store) },
        view: view.as_deref(),
        wanted: BTreeSet::new(),
        seen: Observed::default(),
    };
    pass.run(has_monitors).await?;
    Ok(report::report(layout, cluster, &pass.site, &member.namespace, pass.view, pass.seen))
}

struct Pass<'a> {
    home: &'a Home,
    layout: &'a Layout,
    cluster: &'a StorageCluster,
    member: &'a Member,
    catalogue: Catalogue,
    keys: Keys,
    lifetime: Duration,
    site: Site<'a>,
    view: Option<&'a View>,
    /// The kinds and names of the objects that should exist.
    wanted: BTreeSet<(String, String)>,
    seen: Observed,
}

impl Pass<'_> {
    async fn run(&mut self, has_monitors: bool) -> Result<()> {
        let has_control = self.catalogue.has_control_in(self.cluster);
        if has_control || self.cluster.has_handlers() {
            self.master_key().await?;
        }
        self.apply(self.site.metrics_service()).await?;
        self.control(has_control).await?;
        let has_list = self.control_list().await?;
        let handlers = self.handlers().await?.filter(|_| has_list);
        self.pools(has_list).await?;
        self.roll(handlers).await?;
        if self.site.store.network_policies && self.cluster.has_handlers() {
            self.apply(self.site.network_policy()).await?;
        }
        if has_monitors {
            self.apply(self.site.service_monitor()).await?;
        } else if self.site.store.service_monitors.enabled {
            let message = "serviceMonitors is enabled, and this cluster lacks the ServiceMonitor CRD";
            self.seen.fault.get_or_insert(Error::blocked("ServiceMonitorUnavailable", message));
        }
        if !self.seen.rejected {
            self.member.prune(|kind, name| self.wanted.contains(&(kind.to_owned(), name.to_owned()))).await?;
        }
        Ok(())
    }

    /// Absent if the API server rejected it.
    async fn apply(&mut self, object: Value) -> Result<Option<Object>> {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let (kind, name) = (text(&object["kind"]), text(&object["metadata"]["name"]));
        let Some(mirror) = self.member.mirror_of(&kind) else { return Ok(None) };
        self.wanted.insert((kind, name));
        let applied = mirror.apply(&object).await;
        self.seen.rejected |= applied.is_err();
        self.tolerate(applied)
    }

    fn tolerate<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error @ Error::Refused { .. }) => {
                self.seen.fault.get_or_insert(error);
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    /// Leaves an object as it is, though this pass cannot say what it should be.
    fn keep(&mut self, kind: Kind, name: String) {
        self.wanted.insert((kind.name.to_owned(), name));
    }

    fn hold(&mut self, reason: &'static str, message: String) {
        self.seen.held.get_or_insert((reason, message));
    }

    async fn event(&self, reason: &str, message: String) {
        self.home.event(StorageCluster::KIND, &self.cluster.object, false, reason, &message).await;
    }

    /// A different key is never overwritten: after the operator's cluster is lost, it may be the last copy.
    async fn master_key(&mut self) -> Result<()> {
        let (name, text) = (names::master_key(self.site.name), self.keys.master.to_text());
        let there = self.member.mirror(kind::SECRET).get(&name).and_then(|secret| secret.entry(MASTER_KEY));
        if there.is_some_and(|there| there != text) {
            let message = format!(
                "the Secret `{name}` in this cluster has another master key than `{}`; restore the store's own key \
                 there, or delete this copy if it is the wrong one",
                names::KEYS
            );
            return Err(Error::blocked("MasterKeyMismatch", message));
        }
        self.apply(self.site.secret(&name, [(MASTER_KEY, text)])).await.map(drop)
    }

    async fn certificate(&mut self, workload: &str, identity: Identity) -> Result<()> {
        let held = self.member.mirror(kind::SECRET).get(&names::tls(workload)).and_then(|s| keys::credentials_in(&s));
        let credentials = self.keys.credentials(held.clone(), &identity, self.lifetime, keys::now())?;
        let renewed = held.is_some_and(|held| held != credentials);
        if self.apply(self.site.certificate(workload, credentials)).await?.is_some() && renewed {
            self.event("CertificateRenewed", format!("renewed the certificate of {workload}")).await;
        }
        Ok(())
    }

    async fn expose(&mut self, service: Value, exposure: &Exposure) -> Result<Option<Reach>> {
        let Some(service) = self.apply(service).await? else { return Ok(None) };
        let reach = build::reach(&service, exposure);
        if reach.is_none() {
            let message = format!("the Service `{}` has no address yet; set one if it will get none", service.name());
            self.hold("AddressPending", message);
        }
        Ok(reach)
    }

    fn survey(&self, handler_revision: Option<&str>) -> Vec<Pod> {
        let sets = self.member.mirror(kind::STATEFUL_SET).all();
        pods::survey(&self.member.mirror(kind::POD).all(), &sets, handler_revision)
    }

    /// A control node starts only when every one that uses another catalogue has stopped, in whichever cluster.
    async fn control(&mut self, wanted: bool) -> Result<()> {
        let (name, id, pods) = (names::control(self.site.name), self.catalogue.id(), self.survey(None));
        let set = self.member.mirror(kind::STATEFUL_SET).get(&name);
        let in_set = set.as_ref().and_then(|set| set.annotation(CATALOGUE_ANNOTATION)).map(str::to_owned);
        let mut running = pods::of(&pods, CONTROL).filter_map(|pod| pod.catalogue.clone()).chain(in_set);
        let old = running.find(|catalogue| !wanted || *catalogue != id);
        let uses_another = |other: &&StorageCluster| {
            let control = other.status.details.control.as_ref();
            other.name() != self.site.name && !other.is_lost() && control.is_some_and(|control| control.catalogue != id)
        };
        let elsewhere = self.layout.clusters.iter().find(uses_another).filter(|_| wanted && set.is_none());
        let reach = match wanted {
            true => self.expose(self.site.control_service(), &self.site.spec.control.service).await?,
            false => None,
        };
        // What the new control node needs is read before the old one is stopped.
        let secrets = if wanted { self.control_secrets()? } else { Vec::new() };
        if let Some(catalogue) = old {
            self.seen.control = Some(ControlStatus { catalogue, ..ControlStatus::default() });
            self.hold("CatalogueChanging", "stopping the control node of the old catalogue".into());
            if let Some(set) = set {
                self.member.mirror(kind::STATEFUL_SET).delete(&set).await?;
            }
        } else if let Some(other) = elsewhere {
            let message = format!("waiting for the control node of the old catalogue in {} to stop", other.name());
            self.hold("CatalogueChanging", message);
        } else if wanted {
            let digest = blake3::hash(json!([self.keys.master.to_text(), secrets]).to_string().as_bytes()).to_hex();
            self.apply(self.site.secret(&names::control_secrets(self.site.name), secrets)).await?;
            self.certificate(&name, Identity::of(Role::Control, self.site.name)).await?;
            if self.catalogue != Catalogue::Postgresql {
                self.catalogue_claim().await?;
            }
            self.apply(self.site.control(&self.catalogue, &digest[..16])).await?;
            let before = self.cluster.status.details.control.clone().filter(|before| before.catalogue == id);
            let ControlStatus { address, image, .. } = before.unwrap_or_default();
            self.seen.control = Some(ControlStatus {
                catalogue: id,
                address: reach.and_then(|reach| reach.address(&pods::hosts(&pods, CONTROL), address.as_ref())),
                image: pods::of(&pods, CONTROL).find(|pod| pod.ready).map(|pod| pod.image.clone()).or(image),
            });
            self.seen.expected_controls = 1;
        }
        Ok(())
    }

    fn control_secrets(&self) -> Result<Vec<(&'static str, String)>> {
        let mut entries = vec![("catalogue", self.catalogue.id())];
        if let Some(postgresql) = &self.site.store.catalogue.postgresql {
            let url = self.home.secret_entry(&postgresql.url_secret_ref, DATABASE_URL_ENTRY)?;
            entries.push((DATABASE_URL_ENTRY, url.trim().to_owned()));
            if let Some(authority) = &postgresql.ca_secret_ref {
                entries.push((CA_FILE, self.home.secret_entry(authority, CA_FILE)?));
            }
        }
        entries.extend(self.site.store.self_hosted_nodes.then(|| (AUTHORITY_KEY, self.keys.authority.key.clone())));
        Ok(entries)
    }

    async fn catalogue_claim(&mut self) -> Result<()> {
        let sqlite = self.site.store.catalogue.sqlite.clone().unwrap_or_default();
        let claims = self.member.mirror(kind::CLAIM);
        match claims.get(names::CATALOGUE) {
            Some(claim) => self.grow(&claim, sqlite.size).await,
            None => match claims.create(&self.site.catalogue_claim(&sqlite)).await {
                // Someone restored one by hand, without the labels.
                Err(error) if error.has_code(409) => Ok(()),
                created => self.tolerate(created).map(drop),
            },
        }
    }

    async fn grow(&mut self, claim: &Object, size: Quantity) -> Result<()> {
        let asked: Option<Quantity> = claim.part("/spec/resources/requests/storage");
        if claim.data["status"]["phase"] == "Bound" && asked.is_some_and(|asked| asked < size) {
            let patch = json!({"spec": {"resources": {"requests": {"storage": size}}}});
            let grown = self.member.mirror(kind::CLAIM).amend(claim, patch).await;
            self.tolerate(grown)?;
        }
        Ok(())
    }

    /// Whether there is a list. A pod that started without one would wait a minute for the kubelet to bring it.
    async fn control_list(&mut self) -> Result<bool> {
        let (addresses, name) = (self.layout.control_addresses(Some(self.cluster)), names::control(self.site.name));
        if !addresses.is_empty() {
            self.apply(self.site.control_list(&addresses)).await?;
            return Ok(true);
        }
        self.hold("ControlUnavailable", "waiting for a control node to have an address".into());
        let exists = self.member.mirror(kind::CONFIG_MAP).get(&name).is_some();
        self.keep(kind::CONFIG_MAP, name);
        Ok(exists)
    }

    /// Returns the Deployment without applying it, since the rollout decides whether it is paused.
    async fn handlers(&mut self) -> Result<Option<Value>> {
        if !self.cluster.has_handlers() {
            return Ok(None);
        }
        let (name, spec) = (names::handler(self.site.name), self.site.spec);
        self.seen.peers = self.expose(self.site.handler_service(), &spec.handlers.service).await?;
        self.seen.clients = self.expose(self.site.s3_service(), &spec.s3.service).await?;
        self.certificate(&name, Identity::of(Role::Handler, self.site.name)).await?;
        self.apply(self.site.disruption_budget(&name, HANDLER)).await?;
        self.keep(kind::DEPLOYMENT, name);
        let reaches = self.seen.peers.as_ref().zip(self.seen.clients.as_ref());
        Ok(reaches.map(|(peers, clients)| self.site.handlers(peers, clients)))
    }

    /// Runs the pools in the spec, and those that have left it until they are drained.
    async fn pools(&mut self, may_start: bool) -> Result<()> {
        let recorded = |set: &Object| serde_json::from_str::<NodePool>(set.annotation(POOL_ANNOTATION)?).ok();
        let sets = self.member.mirror(kind::STATEFUL_SET).all();
        let mut pools = BTreeMap::new();
        for set in sets.iter().filter(|set| set.label(POOL_LABEL).is_some()) {
            match recorded(set) {
                Some(pool) => drop(pools.insert(pool.name.clone(), (NodePool { replicas: 0, ..pool }, false))),
                None => self.keep(kind::STATEFUL_SET, set.name().to_owned()),
            }
        }
        pools.extend(self.site.spec.node_pools.iter().map(|pool| (pool.name.clone(), (pool.clone(), true))));
        for (pool, in_spec) in pools.values() {
            self.pool(pool, *in_spec, may_start).await?;
        }
        if !pools.is_empty() {
            self.apply(self.site.disruption_budget(&names::storage(self.site.name), STORAGE_NODE)).await?;
        }
        Ok(())
    }

    async fn pool(&mut self, pool: &NodePool, in_spec: bool, may_start: bool) -> Result<()> {
        let (cluster, name) = (self.site.name, names::pool(self.site.name, &pool.name));
        let set = self.member.mirror(kind::STATEFUL_SET).get(&name);
        let running = set.as_ref().map_or(0, |set| set.part("/spec/replicas"));
        let numbered = |claim: Object| Some((names::ordinal(names::node_of_claim(claim.name())?)?, claim));
        let claims = self.member.node_claims().into_iter().filter(|claim| claim.label(POOL_LABEL) == Some(&pool.name));
        let claims: Vec<(u32, Object)> = claims.filter_map(numbered).collect();
        let claimed = claims.iter().map(|(ordinal, _)| ordinal.saturating_add(1)).max().unwrap_or(0);
        let replicas = drain::replicas(self.view, cluster, pool, running, claimed);
        self.seen.nodes.extend((0..replicas).map(|ordinal| pool.node_name(cluster, ordinal)));
        self.seen.leaving.extend((pool.replicas..replicas).map(|ordinal| pool.node_name(cluster, ordinal)));

        let deletes = self.site.spec.deletion_policy == DeletionPolicy::Delete;
        for (ordinal, claim) in &claims {
            if *ordinal < pool.replicas {
                self.grow(claim, pool.capacity).await?;
            } else if deletes
                && *ordinal >= replicas
                && self.view.is_some_and(|view| drain::is_released(view, cluster, pool, *ordinal))
            {
                self.member.mirror(kind::CLAIM).delete(claim).await?;
            }
        }
        if replicas < running {
            self.event("NodesDrained", format!("{name} goes from {running} nodes to {replicas}")).await;
        }
        if (replicas == 0 && !in_spec) || (set.is_none() && !may_start) {
            return Ok(());
        }
        let volume = set.map_or(Volume::new(pool.capacity, &pool.storage_class_name), |set| Volume {
            size: set.part("/spec/volumeClaimTemplates/0/spec/resources/requests/storage"),
            class: set.part("/spec/volumeClaimTemplates/0/spec/storageClassName"),
        });
        self.certificate(&name, Identity::pool(cluster, &pool.name)).await?;
        self.apply(self.site.pool(pool, replicas, &volume)).await.map(drop)
    }

    async fn roll(&mut self, handlers: Option<Value>) -> Result<()> {
        let template = handlers.as_ref().map(|deployment| &deployment["spec"]["template"]);
        let pods = self.survey(template.and_then(|t| t["metadata"]["annotations"][REVISION_ANNOTATION].as_str()));
        let situation = Situation {
            cluster: self.site.name,
            pods: &pods,
            expected: self.seen.expected_controls + self.site.spec.handlers.replicas as usize + self.seen.nodes.len(),
            observed: self.member.mirror(kind::STATEFUL_SET).all().iter().all(pods::is_observed),
            after: self.goes_first(),
            was_rolling: self.cluster.status.reason(UPGRADING) == ROLLING,
            view: self.view,
            now: Instant::now(),
        };
        let (observed, step) = (situation.observed, situation.next(&mut self.home.turn.lock()));
        if let Some(mut deployment) = handlers {
            // Handlers that serve nobody have nothing to wait for.
            let serving = pods::of(&pods, HANDLER).any(|pod| pod.outdated && pod.ready);
            deployment["spec"]["paused"] = (serving && step != Step::RollHandlers).into();
            self.apply(deployment).await?;
        }
        if let Step::Restart(name) | Step::Replace(name) = &step
            && let Some(pod) = self.member.mirror(kind::POD).get(name)
        {
            self.member.mirror(kind::POD).delete(&pod).await?;
            self.event("Restarting", format!("restarting {name} to upgrade it")).await;
        }
        (self.seen.pods, self.seen.step, self.seen.sets_observed) = (pods, Some(step), observed);
        Ok(())
    }

    /// A cluster in mid-upgrade, or else the one whose control node must be upgraded before anything that calls it.
    fn goes_first(&self) -> Option<&str> {
        let others = || {
            let clusters = self.layout.clusters.iter();
            clusters.filter(|other| other.name() != self.site.name && other.status.is(REACHABLE))
        };
        let has_old_control = |other: &&StorageCluster| {
            let image = other.status.details.control.as_ref().and_then(|control| control.image.as_deref());
            self.catalogue != Catalogue::Postgresql && image.is_some_and(|image| image != self.site.image)
        };
        let rolling = others().find(|other| other.status.reason(UPGRADING) == ROLLING);
        rolling.or_else(|| others().find(has_old_control)).map(StorageCluster::name)
    }
}
