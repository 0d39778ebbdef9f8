//! The port that clients use.

use std::net::SocketAddr;
use std::sync::Arc;

use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use s3s::auth::{S3Auth, SecretKey};
use s3s::service::S3ServiceBuilder;
use s3s::{Body, S3Result, s3_error};
use strew_wire::serve::{Connection, Server};
use strew_wire::{Kind, Result};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::engine::Engine;
use crate::native::{Native, Remote};

#[derive(Clone, Debug, clap::Args)]
pub struct S3Args {
    /// Where to serve clients.
    #[arg(long, env = "STREW_S3_LISTEN", default_value = "0.0.0.0:9000", value_name = "IP:PORT")]
    pub s3_listen: SocketAddr,
}

struct Front(Arc<Engine>);

impl s3s::S3 for Front {}

#[async_trait::async_trait]
impl S3Auth for Front {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        match self.0.access_key(id).await {
            Ok(_) => Ok(self.0.master.secret_for(id).into()),
            Err(error) if error.kind == Kind::NotFound => Err(s3_error!(InvalidAccessKeyId, "{error}")),
            Err(error) => Err(s3_error!(ServiceUnavailable, "{error}")),
        }
    }
}

pub async fn serve(engine: Arc<Engine>, _: &S3Args, listener: TcpListener, stop: CancellationToken) -> Result<()> {
    let mut builder = S3ServiceBuilder::new(Front(engine.clone()));
    builder.set_auth(Front(engine.clone()));
    builder.set_route(Native(engine));
    let service = builder.build();
    let answer = move |mut request: Request<Incoming>, connection: Arc<Connection>| {
        request.extensions_mut().insert(Remote(connection.remote));
        let service = service.clone();
        async move {
            service.call(request.map(Body::from)).await.unwrap_or_else(|_| {
                let mut response = Response::new(Body::empty());
                *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
                response
            })
        }
    };
    Server::plain(listener).run(stop, answer).await;
    Ok(())
}
