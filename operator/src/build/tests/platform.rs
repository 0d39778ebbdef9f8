//! IPv6, ports, users and overrides.

use super::*;

/// A cluster's control node, handlers and pool, and its S3 Service.
fn built(mut cluster: Value) -> ([Value; 3], Value) {
    cluster["nodePools"] = json!([{"name": "ssd", "replicas": 1, "capacity": "1Gi"}]);
    with_site(json!({}), cluster, |site| {
        let port = ServiceAddress::NodePort(31000);
        let seat = Seat {
            number: 0,
            claim: None,
            address: Some(port.clone()),
        };
        let pool = &site.spec.node_pools[0];
        let volume = VolumeRequest::new(pool.capacity, None);
        let workloads = [
            site.control(&Catalogue::Replicated, &seat, "digest"),
            site.handlers(&port, &port).deployment(false),
            site.pool(pool, 1, &volume, &Default::default()),
        ];
        (workloads.map(|it| it.json), site.s3_service().json)
    })
}

fn assert_flags(workload: &Value, flags: &[&str]) {
    let args = args(workload);
    for flag in flags {
        assert!(
            args.iter().any(|arg| arg == flag),
            "{flag} is not in {args:?}"
        );
    }
}

#[test]
fn ipv6_addresses_are_bracketed_and_listened_on() {
    let ([control, handlers, pool], service) = built(json!({"ipFamilies": ["IPv6"]}));
    assert_flags(
        &control,
        &["--advertise=[$(HOST_IP)]:31000", "--listen=[::]:7400"],
    );
    assert_flags(
        &handlers,
        &["--url=http://[$(HOST_IP)]:31000", "--s3-listen=[::]:9000"],
    );
    assert_flags(
        &pool,
        &["--advertise=[$(POD_IP)]:7400", "--metrics-listen=[::]:7401"],
    );
    assert_eq!(service["spec"]["ipFamilyPolicy"], "SingleStack");

    let ([.., pool], service) = built(json!({"ipFamilies": ["IPv4", "IPv6"]}));
    assert_flags(&pool, &["--advertise=$(POD_IP):7400", "--listen=[::]:7400"]);
    assert_eq!(service["spec"]["ipFamilies"], json!(["IPv4", "IPv6"]));
    assert_eq!(service["spec"]["ipFamilyPolicy"], "RequireDualStack");

    let found = ServiceAddress::NodePort(1).resolve(&["fd00::2".into()], None);
    assert_eq!(found.unwrap(), "[fd00::2]:1");
    let balancer = json!({
        "spec": {"type": "LoadBalancer", "ports": [{"port": 7400}]},
        "status": {"loadBalancer": {"ingress": [{"ip": "2001:db8::1"}]}},
    });
    let found = ServiceAddress::of(&sample(balancer), &Exposure::default());
    assert_eq!(found, Some(ServiceAddress::At("[2001:db8::1]:7400".into())));
}

#[test]
fn ports_and_service_fields_are_passed_on() {
    let service = json!({"port": 443, "labels": {"a": "b", CLUSTER_LABEL: "other"}, "loadBalancerClass": "c"});
    let ([_, handlers, pool], service) =
        built(json!({"ports": {"peer": 8400, "s3": 8000}, "s3": {"service": service}}));
    assert_flags(
        &handlers,
        &["--listen=0.0.0.0:8400", "--s3-listen=0.0.0.0:8000"],
    );
    assert_flags(&pool, &["--advertise=$(POD_IP):8400"]);
    assert_eq!(service["spec"]["ports"][0]["port"], 443);
    assert_eq!(service["spec"]["loadBalancerClass"], "c");
    assert_eq!(service["metadata"]["labels"]["a"], "b");
    assert_eq!(service["metadata"]["labels"][CLUSTER_LABEL], "paris");
}

#[test]
fn the_consoles_service_leads_to_where_handlers_serve_it() {
    let target = |ports: Value| {
        let service = with_site(json!({}), json!({"ports": ports}), |site| {
            site.console_service()
        });
        service.map(|it| it.json["spec"]["ports"][0]["targetPort"].clone())
    };
    assert_eq!(target(json!({})), Some(json!(9001)));
    assert_eq!(target(json!({"s3": 8000})), None);
    let moved = json!({"s3": 8000, "console": 8001});
    assert_eq!(target(moved.clone()), Some(json!(8001)));
    let ([_, handlers, _], _) = built(json!({"ports": moved}));
    assert_flags(&handlers, &["--console-listen=0.0.0.0:8001"]);
}

#[test]
fn a_template_adds_to_the_pod_and_cannot_take_the_operators_labels() {
    let template = json!({
        "metadata": {"labels": {"team": "a", COMPONENT_LABEL: "other"}},
        "spec": {
            "topologySpreadConstraints": null,
            "containers": [{"name": "sidecar"}, {"name": "handler", "env": [{"name": "A", "value": "1"}]}],
        },
    });
    let template_of = |cluster| built(cluster).0[1]["spec"]["template"].clone();
    let plain = template_of(json!({}));
    let changed =
        template_of(json!({"runAs": "Platform", "handlers": {"pods": {"template": template}}}));
    assert_eq!(changed["metadata"]["labels"]["team"], "a");
    assert_eq!(changed["metadata"]["labels"][COMPONENT_LABEL], "handler");
    let spec = &changed["spec"];
    let variables = spec["containers"][0]["env"].as_array().unwrap();
    assert_eq!(
        Vec::from_iter(variables.iter().map(|it| &it["name"])),
        ["HOST_IP", "A"]
    );
    assert_eq!(spec["containers"][1]["name"], "sidecar");
    assert_eq!(spec.get("topologySpreadConstraints"), None);
    assert_eq!(spec["securityContext"].get("runAsUser"), None);
    assert_eq!(plain["spec"]["securityContext"]["runAsUser"], 65532);

    let labelled = template_of(
        json!({"handlers": {"pods": {"template": {"metadata": {"labels": {"a": "b"}}}}}}),
    );
    let revision = |it: &Value| it["metadata"]["annotations"][REVISION_ANNOTATION].clone();
    assert_ne!(revision(&labelled), revision(&plain));
}
