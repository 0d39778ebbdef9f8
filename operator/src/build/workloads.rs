//! The handlers and the pools.
//!
//! StatefulSets use `OnDelete`: a new template restarts nothing until the rollout deletes a pod.

use k8s_openapi::api::apps::v1::{
    Deployment, DeploymentSpec, DeploymentStrategy, RollingUpdateDeployment, StatefulSet,
    StatefulSetSpec, StatefulSetUpdateStrategy,
};
use k8s_openapi::api::core::v1::PodTemplateSpec;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::api::ObjectMeta;
use strew_model::spec::{Labels, NodePool, PodOptions};

use super::pod::{DATA_VOLUME, PodBuilder, Requests};
use super::{
    HANDLER, POOL_ANNOTATION, POOL_LABEL, POOL_TEMPLATE_ANNOTATION, REVISION_ANNOTATION,
    STORAGE_NODE, ServiceAddress, Site, VolumeRequest, compat, labels, metadata, names, overlay,
    s3_url, selector,
};
use crate::api::{PodOverrides, Ports};
use crate::kubernetes::{Desired, to_json};

/// A stopping handler serves this long first, while every node's proxy learns that it is going.
const HANDLER_PAUSE_SECONDS: i64 = 5;

/// The handlers' Deployment, before the rollout has decided whether it is paused.
pub struct Handlers {
    metadata: ObjectMeta,
    spec: DeploymentSpec,
    options: PodOptions,
    overrides: PodOverrides,
}

impl Handlers {
    /// The revision that a handler has once it is up to date.
    pub fn revision(&self) -> Option<&str> {
        let annotations = self.spec.template.metadata.as_ref()?.annotations.as_ref()?;
        annotations.get(REVISION_ANNOTATION).map(String::as_str)
    }

    /// Runs one handler more than the spec asks for.
    pub fn add_successor(&mut self) {
        self.spec.replicas = self.spec.replicas.map(|replicas| replicas + 1);
    }

    pub fn deployment(self, paused: bool) -> Desired {
        let deployment = Deployment {
            metadata: self.metadata,
            spec: Some(DeploymentSpec {
                paused: Some(paused),
                ..self.spec
            }),
            status: None,
        };
        overlay::apply(
            compat::workload(&deployment, &self.options),
            &self.overrides,
        )
    }
}

impl Site<'_> {
    pub fn handlers(&self, peers: &ServiceAddress, clients: &ServiceAddress) -> Handlers {
        let name = names::handler(self.name);
        let handlers = &self.spec.handlers;
        let s3 = &self.spec.s3;
        let mut pod = PodBuilder::new(self, HANDLER, &name, self.labels(HANDLER), &handlers.pods);
        let overrides = &self.platform.handlers.pods;
        pod.note_overrides(overrides);
        pod.mount_master_key();
        pod.mount_control_list("control-file");
        // Behind a node port each handler advertises its own host, which is up for as long as the
        // handler is.
        let host = self.before_port(pod.env_from_field("HOST_IP", "status.hostIP"));
        pod.flag("advertise", peers.via_host(&host));
        pod.flag("url", s3_url(s3, &clients.via_host(&host)));
        if let Some(memory) = handlers.memory {
            pod.flag("memory", memory);
        }
        if let Some(domain) = &s3.domain {
            pod.flag("s3-domain", domain);
        }
        if let Some(secret) = &s3.tls_secret_name {
            let folder = pod.mount_secret("s3-tls", secret);
            pod.flag("s3-tls-dir", folder);
        }
        pod.listen(
            "s3",
            "s3-listen",
            self.platform.ports.s3,
            Ports::default().s3,
        );
        if let Some(number) = self.platform.ports.console {
            pod.listen_flag("console-listen", number);
        }
        pod.pause_before_stopping(HANDLER_PAUSE_SECONDS);

        // Each new handler is ready before an old one stops.
        let strategy = DeploymentStrategy {
            type_: Some("RollingUpdate".into()),
            rolling_update: Some(RollingUpdateDeployment {
                max_unavailable: Some(IntOrString::Int(0)),
                max_surge: Some(IntOrString::Int(1)),
            }),
        };
        Handlers {
            metadata: metadata(&name, self.labels(HANDLER)),
            spec: DeploymentSpec {
                replicas: Some(replica_count(handlers.replicas)),
                selector: selector(self.labels(HANDLER)),
                revision_history_limit: Some(2),
                strategy: Some(strategy),
                template: pod.build(Requests {
                    cpu: "100m",
                    memory: "256Mi",
                }),
                ..Default::default()
            },
            options: handlers.pods.clone(),
            overrides: overrides.clone(),
        }
    }

    /// `volume` is apart from `pool` because a StatefulSet's claim template cannot change.
    pub fn pool(
        &self,
        pool: &NodePool,
        replicas: u32,
        volume: &VolumeRequest,
        overrides: &PodOverrides,
    ) -> Desired {
        let name = names::pool(self.name, &pool.name);
        let mut pool_labels = self.labels(STORAGE_NODE);
        pool_labels.insert(POOL_LABEL.to_owned(), pool.name.clone());
        let mut pod = PodBuilder::new(self, STORAGE_NODE, &name, pool_labels.clone(), &pool.pods);
        pod.note_overrides(overrides);
        pod.mount_control_list("control-file");
        pod.mount_data(None);
        let node_name = pod.env_from_field("POD_NAME", "metadata.name");
        pod.flag("name", node_name);
        let host = pod.env_from_field("HOST_NAME", "spec.nodeName");
        pod.flag("host", host);
        let zone = pod.env_from_field("ZONE", "metadata.labels['topology.kubernetes.io/zone']");
        pod.flag("zone", zone);
        let ip = self.before_port(pod.env_from_field("POD_IP", "status.podIP"));
        pod.flag(
            "advertise",
            format_args!("{ip}:{}", self.platform.ports.peer),
        );
        pod.flag("capacity", pool.capacity);
        if pool.sections > 0 {
            pod.flag("sections", pool.sections);
        }
        let template = pod.build(Requests {
            cpu: "50m",
            memory: "64Mi",
        });

        let mut set = self.stateful_set(&name, pool_labels, replicas, template);
        let mut record = labels(&[(POOL_ANNOTATION, &to_json(pool).to_string())]);
        if let Some(template) = &overrides.template {
            record.insert(POOL_TEMPLATE_ANNOTATION.to_owned(), template.to_string());
        }
        set.metadata.annotations = Some(record);
        let claim = volume.claim(ObjectMeta {
            name: Some(DATA_VOLUME.into()),
            ..Default::default()
        });
        set.spec.get_or_insert_default().volume_claim_templates = Some(vec![claim]);
        overlay::apply(compat::workload(&set, &pool.pods), overrides)
    }

    pub(super) fn stateful_set(
        &self,
        name: &str,
        labels: Labels,
        replicas: u32,
        template: PodTemplateSpec,
    ) -> StatefulSet {
        StatefulSet {
            metadata: metadata(name, labels.clone()),
            spec: Some(StatefulSetSpec {
                replicas: Some(replica_count(replicas)),
                selector: selector(labels),
                // A StatefulSet names a headless Service, and this is the cluster's only one.
                service_name: Some(names::metrics(self.name)),
                // One node that cannot start must not keep the later ones from starting.
                pod_management_policy: Some("Parallel".into()),
                update_strategy: Some(StatefulSetUpdateStrategy {
                    type_: Some("OnDelete".into()),
                    rolling_update: None,
                }),
                template,
                ..Default::default()
            }),
            status: None,
        }
    }
}

/// The CRD allows 1,000 at most, so nothing is lost.
pub(super) fn replica_count(replicas: u32) -> i32 {
    replicas.try_into().unwrap_or(i32::MAX)
}
