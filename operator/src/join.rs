//! `strew join`: makes a member's account, hands its kubeconfig to the operator, and declares the StorageCluster.

use std::time::Duration;

use k8s_openapi::api::core::v1::Secret;
use kube::api::{DynamicObject, Patch, PatchParams, PostParams};
use kube::config::KubeConfigOptions;
use kube::{Api, Client, Config};
use serde_json::{Value, json};
use strew_model::spec::{API_VERSION, Quantity, is_dns_label};

use crate::api::StorageCluster;
use crate::kubernetes::{self, SecretExt, request, to_json};
use crate::{Error, Result};

/// The member chart's own templates, so that the two cannot come to differ.
const ACCOUNT: &str = include_str!("../../charts/strew-member/templates/account.yaml");
const HOSTS: &str = include_str!("../../charts/strew-member/templates/hosts.yaml");
const TOKEN_SECRET: &str = "strew-member-token";
const TOKEN_WAIT_SECONDS: u32 = 120;

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Args {
    /// The kubectl context of the cluster to add.
    pub context: String,
    /// The StorageCluster's name.
    #[arg(long, value_parser = dns_label)]
    pub name: String,
    /// The kubectl context of the operator's cluster [default: the current one].
    #[arg(long, value_name = "CONTEXT")]
    pub operator_context: Option<String>,
    /// The store's namespace, which the member's pods get too.
    #[arg(short, long, default_value = "strew", value_parser = dns_label)]
    pub namespace: String,
    /// Where the operator's pod reaches the member's API server, if that is not where you do.
    #[arg(long, value_name = "URL")]
    pub server: Option<String>,
    /// An HTTP or SOCKS5 proxy for the operator to reach it through.
    #[arg(long, value_name = "URL")]
    pub proxy_url: Option<String>,
    /// How many storage nodes a new StorageCluster gets.
    #[arg(long, default_value_t = 3)]
    pub nodes: u32,
    /// The size of each.
    #[arg(long, default_value = "10Gi", value_name = "SIZE")]
    pub capacity: Quantity,
    /// Prints the manifests for GitOps, and changes nothing. They have no credentials.
    #[arg(long)]
    pub print: bool,
}

fn dns_label(text: &str) -> Result<String, &'static str> {
    let is_valid = is_dns_label(text).then(|| text.to_owned());
    is_valid.ok_or("use lower-case letters, digits and hyphens")
}

/// Returns what to print.
pub fn run(args: Args) -> futures::future::BoxFuture<'static, Result<String>> {
    Box::pin(async move {
        match args.print {
            true => Ok(args.manifests()),
            false => args.join().await,
        }
    })
}

impl Args {
    fn secret_name(&self) -> String {
        format!("{}-kubeconfig", self.name)
    }

    fn for_member(&self) -> Vec<Value> {
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        let metadata = json!({"name": self.namespace, "labels": labels});
        let namespace = json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata});
        let lines = ACCOUNT.lines().chain(HOSTS.lines());
        let text = Vec::from_iter(lines.filter(|line| !line.starts_with("{{-")))
            .join("\n")
            .replace(
                "{{ .Release.Namespace | quote }}",
                &format!("{:?}", self.namespace),
            )
            .replace("{{ .Release.Namespace }}", &self.namespace);
        let account: Vec<Value> =
            serde_saphyr::from_str_multiple(&text).expect("the templates are YAML");
        [vec![namespace], account].concat()
    }

    fn storage_cluster(&self) -> Value {
        let pool = json!({"name": "disk", "replicas": self.nodes, "capacity": self.capacity});
        json!({
            "apiVersion": API_VERSION,
            "kind": StorageCluster::KIND.name,
            "metadata": {"name": self.name, "namespace": self.namespace},
            "spec": {"kubeconfigSecretRef": {"name": self.secret_name()}, "nodePools": [pool]},
        })
    }

    fn manifests(&self) -> String {
        let yaml = |object: &Value| {
            let text = serde_saphyr::to_string(object).expect("JSON can be written as YAML");
            format!("---\n{text}")
        };
        format!(
            "# For {context}:\n{}# For the operator's cluster, with the Secret {secret}. `strew join` makes that,\n\
             # and `charts/strew-member/kubeconfig {context} {}` prints it for a secret store of your own.\n{}",
            String::from_iter(self.for_member().iter().map(yaml)),
            self.namespace,
            yaml(&self.storage_cluster()),
            context = self.context.escape_debug(),
            secret = self.secret_name(),
        )
    }

    async fn join(&self) -> Result<String> {
        let (operator, operator_url) = connect(self.operator_context.clone()).await?;
        let (member, member_url) = connect(Some(self.context.clone())).await?;
        if operator_url == member_url {
            let message = "that is the operator's own cluster, or --operator-context is missing";
            return Err(Error::blocked("InvalidSpec", message));
        }
        // Nothing is made in the member until the operator's cluster is known to be one.
        let clusters = StorageCluster::KIND.api(&operator, &self.namespace);
        let action = || "list StorageClusters; is the operator installed there?".to_owned();
        let existing = request(action, clusters.list(&Default::default())).await?;
        let existing = existing
            .iter()
            .find(|it| it.metadata.name.as_ref() == Some(&self.name));
        if existing
            .is_some_and(|it| it.data["spec"]["kubeconfigSecretRef"]["name"] != *self.secret_name())
        {
            let message = format!(
                "the StorageCluster {} is another cluster already; choose another --name",
                self.name
            );
            return Err(Error::blocked("InvalidSpec", message));
        }

        for object in self.for_member() {
            apply(&member, &object).await?;
        }
        let server = self.server.clone().unwrap_or(member_url);
        let kubeconfig = self.kubeconfig(&member, &server).await?;
        self.check_same_member(&operator, &kubeconfig).await?;
        let secret = json!({
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": {"name": self.secret_name(), "namespace": self.namespace},
            "stringData": {"kubeconfig": kubeconfig.to_string()},
        });
        apply(&operator, &secret).await?;
        if existing.is_none() {
            let cluster = typeless(&self.storage_cluster());
            let action = || format!("create StorageCluster/{}", self.name);
            request(action, clusters.create(&PostParams::default(), &cluster)).await?;
        }
        let Self {
            name, namespace, ..
        } = self;
        Ok(format!(
            "joined {name}; follow it with: kubectl -n {namespace} get storagecluster {name} --watch\n"
        ))
    }

    /// A mistyped context would start empty nodes elsewhere under the member's names, and send the master key there.
    async fn check_same_member(&self, operator: &Client, kubeconfig: &Value) -> Result<()> {
        let name = self.secret_name();
        let secrets = Api::<Secret>::namespaced(operator.clone(), &self.namespace);
        let secret = request(|| format!("read Secret/{name}"), secrets.get_opt(&name)).await?;
        let text = secret.and_then(|it| it.entry("kubeconfig"));
        match text.and_then(|it| serde_saphyr::from_str(&it).ok()) {
            Some(held) if !is_same_cluster(&held, kubeconfig) => {
                let message = format!(
                    "the Secret {name} is for another cluster than {}. Check the context and --name; \
                     to put a new cluster in the old one's place, delete that Secret first",
                    self.context
                );
                Err(Error::blocked("InvalidSpec", message))
            }
            _ => Ok(()),
        }
    }

    /// Waits until Kubernetes has filled in the account's token.
    async fn kubeconfig(&self, member: &Client, server: &str) -> Result<Value> {
        let secrets = Api::<Secret>::namespaced(member.clone(), &self.namespace);
        for _ in 0..TOKEN_WAIT_SECONDS {
            let secret = request(
                || "read the account's token".into(),
                secrets.get(TOKEN_SECRET),
            )
            .await?;
            if let Some(token) = secret.entry("token") {
                let authority = to_json(&secret)["data"]["ca.crt"].take();
                let cluster = json!({"server": server, "certificate-authority-data": authority, "proxy-url": self.proxy_url});
                let context = json!({"cluster": "member", "user": "strew-member", "namespace": self.namespace});
                return Ok(json!({
                    "apiVersion": "v1",
                    "kind": "Config",
                    "current-context": "member",
                    "contexts": [{"name": "member", "context": context}],
                    "clusters": [{"name": "member", "cluster": cluster}],
                    "users": [{"name": "strew-member", "user": {"token": token}}],
                }));
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        Err(Error::blocked(
            "Pending",
            format!("Kubernetes has put no token in the Secret {TOKEN_SECRET}"),
        ))
    }
}

/// A cluster may get a new address or a new authority, but hardly both at once.
fn is_same_cluster(one: &Value, other: &Value) -> bool {
    let [one, other] = [one, other].map(|kubeconfig| &kubeconfig["clusters"][0]["cluster"]);
    let fields = ["server", "certificate-authority-data"];
    fields.into_iter().any(|field| one[field] == other[field])
}

/// A client, and its server's URL.
async fn connect(context: Option<String>) -> Result<(Client, String)> {
    let options = KubeConfigOptions {
        context,
        ..Default::default()
    };
    let config = Config::from_kubeconfig(&options).await;
    let config = config.map_err(|error| Error::blocked("NoCluster", error))?;
    let url = config.cluster_url.to_string();
    let client = kubernetes::client(config).map_err(|error| Error::blocked("NoCluster", error))?;
    Ok((client, url))
}

fn typeless(object: &Value) -> DynamicObject {
    serde::Deserialize::deserialize(object).expect("each manifest has metadata")
}

async fn apply(client: &Client, object: &Value) -> Result<()> {
    let DynamicObject {
        types, metadata, ..
    } = typeless(object);
    let types = types.unwrap_or_default();
    let kind = kube::api::GroupVersionKind::try_from(&types);
    let resource = kube::api::ApiResource::from_gvk(
        &kind.map_err(|error| Error::blocked("InvalidSpec", error))?,
    );
    let api: Api<DynamicObject> = match &metadata.namespace {
        Some(namespace) => Api::namespaced_with(client.clone(), namespace, &resource),
        None => Api::all_with(client.clone(), &resource),
    };
    let name = metadata.name.unwrap_or_default();
    let params = PatchParams::apply("strew-join").force();
    let action = || format!("apply {}/{name}", types.kind);
    request(action, api.patch(&name, &params, &Patch::Apply(object)))
        .await
        .map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_may_change_its_address_or_its_authority_and_not_both() {
        let kubeconfig = |server, authority| {
            let cluster = json!({"server": server, "certificate-authority-data": authority});
            json!({"clusters": [{"cluster": cluster}]})
        };
        let berlin = kubeconfig("https://berlin", "a");
        assert!(is_same_cluster(&berlin, &kubeconfig("https://moved", "a")));
        assert!(is_same_cluster(&berlin, &kubeconfig("https://berlin", "b")));
        assert!(!is_same_cluster(
            &berlin,
            &kubeconfig("https://madrid", "b")
        ));
    }
}
