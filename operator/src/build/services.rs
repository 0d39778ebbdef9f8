//! Services, and the NetworkPolicy.

use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};
use k8s_openapi::api::networking::v1::{
    NetworkPolicy, NetworkPolicyIngressRule, NetworkPolicyPeer, NetworkPolicyPort,
    NetworkPolicySpec,
};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::api::ObjectMeta;
use strew_model::spec::{Exposure, ServiceType};

use super::{CONTROL, HANDLER, MANAGED, STORAGE_NODE, Site, labels, metadata, names, selector};
use crate::api::{IpFamily, ServiceOverrides};
use crate::kubernetes::Desired;

impl Site<'_> {
    /// `seats` is how many control nodes the cluster has.
    pub fn control_service(&self, seat: usize, seats: usize) -> Desired {
        let mut service = self.service(
            &names::control_seat(self.name, seat),
            CONTROL,
            port("peer", self.platform.ports.peer),
            (&self.control_exposure(seat), &self.platform.control.service),
            ServiceType::NodePort,
        );
        let spec = service.spec.get_or_insert_default();
        // It has one pod, and callers retry: waiting for a probe would only lengthen a restart.
        spec.publish_not_ready_addresses = Some(true);
        if seats > 1 {
            let pod = names::control_pod(self.name, seat);
            let selector = spec.selector.get_or_insert_default();
            selector.insert("statefulset.kubernetes.io/pod-name".to_owned(), pod);
        }
        Desired::new(&service)
    }

    /// A given port or address can lead to only one control node, so it is the first's.
    pub fn control_exposure(&self, seat: usize) -> Exposure {
        let given = self.spec.control.service.clone();
        match seat {
            0 => given,
            _ => Exposure {
                service_type: given.service_type,
                ..Exposure::default()
            },
        }
    }

    pub fn handler_service(&self) -> Desired {
        Desired::new(&self.service(
            &names::handler(self.name),
            HANDLER,
            port("peer", self.platform.ports.peer),
            (&self.spec.handlers.service, &self.platform.handlers.service),
            ServiceType::NodePort,
        ))
    }

    pub fn s3_service(&self) -> Desired {
        Desired::new(&self.service(
            &names::s3(self.name),
            HANDLER,
            port("s3", self.platform.ports.s3),
            (&self.spec.s3.service, &self.platform.s3.service),
            ServiceType::ClusterIp,
        ))
    }

    /// Absent if the handlers serve no console.
    pub fn console_service(&self) -> Option<Desired> {
        let number = self.platform.ports.console()?;
        // By number, since naming the port in the pods' template would restart every handler.
        let port = ServicePort {
            target_port: Some(IntOrString::Int(number.into())),
            ..port("console", number)
        };
        Some(Desired::new(&self.service(
            &names::console(self.name),
            HANDLER,
            port,
            (&Exposure::default(), &ServiceOverrides::default()),
            ServiceType::ClusterIp,
        )))
    }

    fn service(
        &self,
        name: &str,
        component: &str,
        mut port: ServicePort,
        (exposure, given): (&Exposure, &ServiceOverrides),
        default_type: ServiceType,
    ) -> Service {
        let service_type = exposure.service_type.unwrap_or(default_type);
        // The API server refuses a node port on a ClusterIP Service.
        if service_type != ServiceType::ClusterIp {
            port.node_port = exposure.node_port.map(i32::from);
        }
        let type_name = match service_type {
            ServiceType::ClusterIp => "ClusterIP",
            ServiceType::NodePort => "NodePort",
            ServiceType::LoadBalancer => "LoadBalancer",
        };
        port.port = given.port.map_or(port.port, i32::from);
        // The operator's labels come last, and win: it watches only objects that have them.
        let mut all_labels = given.labels.clone().unwrap_or_default();
        all_labels.extend(self.labels(component));
        let families = self.platform.ip_families.as_ref();
        let family_name = |family: &IpFamily| match family {
            IpFamily::V4 => "IPv4".to_owned(),
            IpFamily::V6 => "IPv6".to_owned(),
        };
        let family_policy = |families: &Vec<IpFamily>| match families.len() {
            1 => "SingleStack".to_owned(),
            _ => "RequireDualStack".to_owned(),
        };
        Service {
            metadata: ObjectMeta {
                annotations: Some(exposure.annotations.clone()),
                ..metadata(name, all_labels)
            },
            spec: Some(ServiceSpec {
                type_: Some(type_name.into()),
                selector: Some(self.labels(component)),
                ports: Some(vec![port]),
                ip_families: families.map(|all| all.iter().map(family_name).collect()),
                ip_family_policy: families.map(family_policy),
                load_balancer_class: given.load_balancer_class.clone(),
                load_balancer_source_ranges: given.load_balancer_source_ranges.clone(),
                external_traffic_policy: given.external_traffic_policy.clone(),
                traffic_distribution: given.traffic_distribution.clone(),
                ..Default::default()
            }),
            status: None,
        }
    }

    /// Only Strew's pods in this namespace may call a storage node. Anything may scrape it.
    pub fn network_policy(&self) -> Desired {
        let only = |port: u16| NetworkPolicyPort {
            port: Some(IntOrString::Int(port.into())),
            ..Default::default()
        };
        let strew_pods = NetworkPolicyPeer {
            pod_selector: Some(selector(labels(&[MANAGED]))),
            ..Default::default()
        };
        let calls = NetworkPolicyIngressRule {
            from: Some(vec![strew_pods]),
            ports: Some(vec![only(self.platform.ports.peer)]),
        };
        let scrapes = NetworkPolicyIngressRule {
            from: None,
            ports: Some(vec![only(self.platform.ports.metrics)]),
        };
        Desired::new(&NetworkPolicy {
            metadata: metadata(&names::storage(self.name), self.labels(STORAGE_NODE)),
            spec: Some(NetworkPolicySpec {
                pod_selector: Some(selector(self.labels(STORAGE_NODE))),
                policy_types: Some(vec!["Ingress".into()]),
                ingress: Some(vec![calls, scrapes]),
                egress: None,
            }),
        })
    }
}

/// A Service's port, which leads to the container's port of the same name.
pub(super) fn port(name: &str, number: u16) -> ServicePort {
    ServicePort {
        name: Some(name.into()),
        protocol: Some("TCP".into()),
        port: number.into(),
        target_port: Some(IntOrString::String(name.into())),
        ..Default::default()
    }
}
