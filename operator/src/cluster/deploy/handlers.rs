//! A cluster's handlers, with their Services.

use strew_wire::pki::{Identity, Role};

use super::Pass;
use crate::Result;
use crate::build::{HANDLER, Handlers, names};
use crate::kubernetes::kind;

impl Pass<'_> {
    /// Returns the Deployment without applying it, since the rollout decides whether it is paused.
    /// It is absent until the Services for peers and clients have an address, because those go
    /// into the handlers' flags.
    pub(super) async fn handlers(&mut self) -> Result<Option<Handlers>> {
        if !self.cluster.has_handlers() {
            return Ok(None);
        }
        let name = names::handler(self.site.name);
        let spec = self.site.spec;
        self.seen.peers = self
            .expose(self.site.handler_service(), &spec.handlers.service)
            .await?;
        self.seen.clients = self
            .expose(self.site.s3_service(), &spec.s3.service)
            .await?;
        if let Some(console) = self.site.console_service() {
            self.apply(console).await?;
        }
        self.certificate(&name, Identity::of(Role::Handler, self.site.name))
            .await?;
        let budget = match spec.handlers.replicas {
            // It goes only once its successor is ready.
            1 => self.site.budget_keeping(&name, HANDLER, 1),
            _ => self.site.disruption_budget(&name, HANDLER),
        };
        self.apply(budget).await?;
        self.keep(kind::DEPLOYMENT, name);
        let addresses = self.seen.peers.as_ref().zip(self.seen.clients.as_ref());
        Ok(addresses.map(|(peers, clients)| self.site.handlers(peers, clients)))
    }
}
