//! The pod that every role runs in. It passes the `restricted` Pod Security level, and has no
//! Kubernetes credentials.

use k8s_openapi::api::core::v1::{
    Affinity, Capabilities, ConfigMapVolumeSource, Container, ContainerPort, EnvVar, EnvVarSource,
    HTTPGetAction, Lifecycle, LifecycleHandler, LocalObjectReference, ObjectFieldSelector,
    PersistentVolumeClaimVolumeSource, PodAffinityTerm, PodAntiAffinity, PodSecurityContext,
    PodSpec, PodTemplateSpec, Probe, ResourceRequirements, SeccompProfile, SecretKeySelector,
    SecretVolumeSource, SecurityContext, SleepAction, Toleration, TopologySpreadConstraint, Volume,
    VolumeMount,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::api::ObjectMeta;
use strew_model::spec::{self, Labels, PodOptions};

use super::{REVISION_ANNOTATION, Site, compat, labels, names, selector};
use crate::api::{PodOverrides, Ports, RunAs};
use crate::keys::MASTER_KEY;

pub(super) const CONTROL_LIST_FILE: &str = "addresses";
pub const DATA_VOLUME: &str = "data";
const DATA_MOUNT: &str = "/var/lib/strew";
const HOST_LABEL: &str = "kubernetes.io/hostname";
const USER: i64 = 65532;
/// A role drains for up to 20 seconds after a handler's pause.
const GRACE_SECONDS: i64 = 40;

/// What a role's container requests, unless the spec says otherwise.
pub(super) struct Requests {
    pub cpu: &'static str,
    pub memory: &'static str,
}

pub(super) struct PodBuilder<'a> {
    site: &'a Site<'a>,
    role: &'static str,
    labels: Labels,
    options: &'a PodOptions,
    annotations: Labels,
    args: Vec<String>,
    env: Vec<EnvVar>,
    ports: Vec<ContainerPort>,
    mounts: Vec<VolumeMount>,
    volumes: Vec<Volume>,
    lifecycle: Option<Lifecycle>,
    affinity: Option<Affinity>,
}

impl<'a> PodBuilder<'a> {
    /// A pod with the certificate of `workload`.
    pub fn new(
        site: &'a Site<'a>,
        role: &'static str,
        workload: &str,
        pod_labels: Labels,
        options: &'a PodOptions,
    ) -> Self {
        let ports = site.platform.ports;
        // The user's annotations may override these two, but not those that `annotate` adds.
        let mut annotations = labels(&[
            ("prometheus.io/scrape", "true"),
            ("prometheus.io/port", &ports.metrics.to_string()),
        ]);
        annotations.extend(options.annotations.clone());
        let mut pod = Self {
            site,
            role,
            labels: pod_labels,
            options,
            annotations,
            args: vec![role.to_owned()],
            env: Vec::new(),
            ports: Vec::new(),
            mounts: Vec::new(),
            volumes: Vec::new(),
            lifecycle: None,
            affinity: None,
        };
        if let Some(filter) = &site.store.log_filter {
            pod.env("STREW_LOG", filter);
        }
        pod.listen("peer", "listen", ports.peer, Ports::default().peer);
        pod.listen(
            "metrics",
            "metrics-listen",
            ports.metrics,
            Ports::default().metrics,
        );
        let folder = pod.mount_secret("tls", &names::tls(workload));
        pod.flag("tls-dir", folder);
        pod
    }

    pub fn flag(&mut self, name: &str, value: impl std::fmt::Display) {
        self.args.push(format!("--{name}={value}"));
    }

    pub fn annotate(&mut self, key: &str, value: &str) {
        self.annotations.insert(key.to_owned(), value.to_owned());
    }

    /// Makes the pod's revision follow the user's template, which is laid over it later.
    pub fn note_overrides(&mut self, overrides: &PodOverrides) {
        if let Some(template) = &overrides.template {
            self.annotate(
                "strew.dev/template",
                &compat::short_digest(template.clone()),
            );
        }
    }

    /// Adds a port, and its flag unless the role's default will do.
    pub fn listen(&mut self, name: &str, flag: &str, number: u16, default: u16) {
        if self.site.platform.has_ipv6() || number != default {
            self.listen_flag(flag, number);
        }
        self.ports.push(ContainerPort {
            name: Some(name.into()),
            container_port: number.into(),
            ..Default::default()
        });
    }

    pub fn listen_flag(&mut self, flag: &str, number: u16) {
        match self.site.platform.has_ipv6() {
            // On Linux this takes IPv4 too.
            true => self.flag(flag, format_args!("[::]:{number}")),
            false => self.flag(flag, format_args!("0.0.0.0:{number}")),
        }
    }

    pub fn env(&mut self, variable: &str, value: &str) {
        self.env.push(EnvVar {
            name: variable.into(),
            value: Some(value.into()),
            value_from: None,
        });
    }

    /// Sets `variable` from a field of the pod, and returns the text that stands for it in a flag.
    pub fn env_from_field(&mut self, variable: &str, path: &str) -> String {
        let source = EnvVarSource {
            field_ref: Some(ObjectFieldSelector {
                field_path: path.into(),
                api_version: None,
            }),
            ..Default::default()
        };
        self.env_from(variable, source);
        format!("$({variable})")
    }

    pub fn env_from_secret(&mut self, variable: &str, secret: &str, key: &str) {
        let source = EnvVarSource {
            secret_key_ref: Some(SecretKeySelector {
                name: secret.into(),
                key: key.into(),
                optional: None,
            }),
            ..Default::default()
        };
        self.env_from(variable, source);
    }

    fn env_from(&mut self, variable: &str, source: EnvVarSource) {
        self.env.push(EnvVar {
            name: variable.into(),
            value: None,
            value_from: Some(source),
        });
    }

    /// The kubelet does the waiting, so the image needs no `sleep`.
    pub fn pause_before_stopping(&mut self, seconds: i64) {
        self.lifecycle = Some(Lifecycle {
            pre_stop: Some(LifecycleHandler {
                sleep: Some(SleepAction { seconds }),
                ..Default::default()
            }),
            ..Default::default()
        });
    }

    /// It shares a host with no other pod of its role.
    pub fn keep_apart(&mut self) {
        let others = PodAffinityTerm {
            label_selector: Some(selector(self.site.labels(self.role))),
            topology_key: HOST_LABEL.into(),
            ..Default::default()
        };
        self.affinity = Some(Affinity {
            pod_anti_affinity: Some(PodAntiAffinity {
                required_during_scheduling_ignored_during_execution: Some(vec![others]),
                ..Default::default()
            }),
            ..Default::default()
        });
    }

    /// Absent if it is left to the platform.
    fn user(&self) -> Option<i64> {
        (self.site.platform.run_as != Some(RunAs::Platform)).then_some(USER)
    }

    /// Returns the folder.
    pub fn mount_secret(&mut self, volume: &str, secret: &str) -> String {
        self.mount(Volume {
            name: volume.into(),
            secret: Some(SecretVolumeSource {
                secret_name: Some(secret.into()),
                // The files are root's, and the role reads them through `fsGroup`, which a platform may not set.
                default_mode: Some(if self.user().is_some() { 0o440 } else { 0o444 }),
                ..Default::default()
            }),
            ..Default::default()
        })
    }

    pub fn mount_master_key(&mut self) {
        let folder = self.mount_secret("master-key", &names::master_key(self.site.name));
        self.flag("master-key", format_args!("{folder}/{MASTER_KEY}"));
    }

    /// A file and not a flag, so that a control node's new address restarts no pod.
    pub fn mount_control_list(&mut self, flag: &str) {
        let folder = self.mount(Volume {
            name: "control".into(),
            config_map: Some(ConfigMapVolumeSource {
                name: names::control(self.site.name),
                ..Default::default()
            }),
            ..Default::default()
        });
        self.flag(flag, format_args!("{folder}/{CONTROL_LIST_FILE}"));
    }

    /// Without a claim, the volume is the StatefulSet's own.
    pub fn mount_data(&mut self, claim: Option<&str>) {
        self.volumes.extend(claim.map(|claim| Volume {
            name: DATA_VOLUME.into(),
            persistent_volume_claim: Some(PersistentVolumeClaimVolumeSource {
                claim_name: claim.into(),
                read_only: None,
            }),
            ..Default::default()
        }));
        self.mounts.push(VolumeMount {
            name: DATA_VOLUME.into(),
            mount_path: DATA_MOUNT.into(),
            ..Default::default()
        });
        // The top of a volume may hold lost+found.
        self.flag("data-dir", format_args!("{DATA_MOUNT}/data"));
    }

    fn mount(&mut self, volume: Volume) -> String {
        let folder = format!("/etc/strew/{}", volume.name);
        self.mounts.push(VolumeMount {
            name: volume.name.clone(),
            mount_path: folder.clone(),
            read_only: Some(true),
            ..Default::default()
        });
        self.volumes.push(volume);
        folder
    }

    /// The template, annotated with its own revision.
    pub fn build(self, requests: Requests) -> PodTemplateSpec {
        let user = self.user();
        let container = Container {
            name: self.role.into(),
            image: Some(self.site.image.into()),
            args: Some(self.args),
            env: Some(self.env),
            ports: Some(self.ports),
            volume_mounts: Some(self.mounts),
            resources: Some(default_resources(requests)),
            lifecycle: self.lifecycle,
            readiness_probe: Some(probe("/readyz", 2, 5)),
            // Migrating a catalogue may take minutes.
            liveness_probe: Some(probe("/healthz", 30, 20)),
            termination_message_policy: Some("FallbackToLogsOnError".into()),
            security_context: Some(container_security()),
            ..Default::default()
        };
        let pull_secret = |name: &String| LocalObjectReference { name: name.clone() };
        let pull_secrets = self.site.store.image_pull_secrets.iter().map(pull_secret);
        let spec = PodSpec {
            automount_service_account_token: Some(false),
            // A Service's variables could be taken for Strew's own settings.
            enable_service_links: Some(false),
            termination_grace_period_seconds: Some(GRACE_SECONDS),
            image_pull_secrets: Some(pull_secrets.collect()),
            node_selector: Some(self.options.node_selector.clone()),
            tolerations: Some(self.options.tolerations.iter().map(toleration).collect()),
            priority_class_name: self.options.priority_class_name.clone(),
            // By role and not by pool: the nodes of all a cluster's pools are spread together, as
            // pieces are.
            topology_spread_constraints: Some(spread(&self.site.labels(self.role))),
            affinity: self.affinity,
            security_context: Some(pod_security(user)),
            volumes: Some(self.volumes),
            containers: vec![container],
            ..Default::default()
        };
        let mut template = PodTemplateSpec {
            metadata: Some(ObjectMeta {
                labels: Some(self.labels),
                annotations: Some(self.annotations),
                ..Default::default()
            }),
            spec: Some(spec),
        };
        let revision = compat::revision(&template, self.options);
        let metadata = template.metadata.get_or_insert_default();
        let annotations = metadata.annotations.get_or_insert_default();
        annotations.insert(REVISION_ANNOTATION.into(), revision);
        template
    }
}

fn probe(path: &str, period_seconds: i32, failure_threshold: i32) -> Probe {
    Probe {
        http_get: Some(HTTPGetAction {
            path: Some(path.into()),
            port: IntOrString::String("metrics".into()),
            ..Default::default()
        }),
        period_seconds: Some(period_seconds),
        timeout_seconds: Some(5),
        failure_threshold: Some(failure_threshold),
        ..Default::default()
    }
}

fn spread(peers: &Labels) -> Vec<TopologySpreadConstraint> {
    let over = |key: &str| TopologySpreadConstraint {
        topology_key: key.into(),
        max_skew: 1,
        // A cluster with one host, or with no zones, must still run them all.
        when_unsatisfiable: "ScheduleAnyway".into(),
        label_selector: Some(selector(peers.clone())),
        ..Default::default()
    };
    vec![over(HOST_LABEL), over("topology.kubernetes.io/zone")]
}

fn pod_security(user: Option<i64>) -> PodSecurityContext {
    PodSecurityContext {
        run_as_non_root: Some(true),
        run_as_user: user,
        run_as_group: user,
        fs_group: user,
        // Otherwise the kubelet visits every piece on the volume each time that the pod starts.
        fs_group_change_policy: Some("OnRootMismatch".into()),
        seccomp_profile: Some(SeccompProfile {
            type_: "RuntimeDefault".into(),
            localhost_profile: None,
        }),
        ..Default::default()
    }
}

fn container_security() -> SecurityContext {
    SecurityContext {
        allow_privilege_escalation: Some(false),
        read_only_root_filesystem: Some(true),
        capabilities: Some(Capabilities {
            drop: Some(vec!["ALL".into()]),
            add: None,
        }),
        ..Default::default()
    }
}

/// Where the spec gives resources, `compat` puts them in place of these, in the form that they were
/// written.
fn default_resources(requests: Requests) -> ResourceRequirements {
    let requests = [
        ("cpu".to_owned(), Quantity(requests.cpu.into())),
        ("memory".to_owned(), Quantity(requests.memory.into())),
    ];
    ResourceRequirements {
        requests: Some(requests.into()),
        ..Default::default()
    }
}

fn toleration(given: &spec::Toleration) -> Toleration {
    Toleration {
        key: given.key.clone(),
        operator: given.operator.clone(),
        value: given.value.clone(),
        effect: given.effect.clone(),
        toleration_seconds: given.toleration_seconds,
    }
}
