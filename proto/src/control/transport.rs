//! gRPC over real sockets, under mutual TLS.
//!
//! A call that does not get through fails with one line that gives the cause and the remedy. Its
//! code is `Unauthenticated` if the secrets differ, and `Unavailable` for any other reason.

use std::{error::Error, io, iter, pin::pin, sync::Arc, time::Duration};

use hyper::{body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::pki_types::ServerName;
use tokio::{net::TcpListener, time::timeout};
use tonic::{
    Status,
    codegen::http::Request,
    service::Routes,
    transport::{Endpoint, server::TcpConnectInfo},
};
use tower::ServiceExt;

use super::{
    Channel, Secret,
    member::{Member, buffered},
    secret::MEMBER_NAME,
};
use crate::{
    env::Env,
    net::{self, Accepted},
    rpc::{Gate, Place},
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A dialler gives up on a connection that is silent for twice this.
const DIALLER_PING: Duration = Duration::from_secs(4);
/// A server only has to free what a vanished peer left behind, so it can be patient.
const SERVER_PING: Duration = Duration::from_secs(30);
const STREAM_WINDOW: u32 = 4 << 20;
const CONNECTION_WINDOW: u32 = 64 << 20;
const FRAME_BYTES_MAX: u32 = 256 << 10;
/// Calls in flight on one connection. A relayed NFS connection is one call.
const STREAMS_MAX: u32 = 16_384;

/// A channel that connects on demand.
pub(crate) fn dial(address: &str, secret: Option<Secret>) -> Channel {
    let address: Arc<str> = address.into();
    let target = address.clone();
    let connector = tower::service_fn(move |_| {
        let (address, secret) = (target.clone(), secret.clone());
        async move { connect(&address, secret).await.map(TokioIo::new) }
    });
    // The connector knows the address and adds TLS, so the URI only names the authority.
    let transport = Endpoint::from_static("http://weft")
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES_MAX)
        .http2_keep_alive_interval(DIALLER_PING)
        .keep_alive_timeout(DIALLER_PING)
        .keep_alive_while_idle(true)
        .connect_with_connector_lazy(connector);
    Channel::new(transport.map_err(move |error| explain(&address, &error)))
}

async fn connect(address: &str, secret: Option<Secret>) -> Result<Member, Status> {
    let secret = secret.ok_or_else(|| {
        Status::unauthenticated("no cluster secret; set WEFT_SECRET or pass --secret-file")
    })?;
    let stream = net::connect(address)
        .await
        .map_err(|error| unreachable(address, &error))?;
    let name = ServerName::try_from(MEMBER_NAME).map_err(|error| unreachable(address, &error))?;
    let mut keys = secret.0.subscribe();
    let connector = keys.borrow_and_update().connector.clone();
    let handshake = timeout(HANDSHAKE_TIMEOUT, connector.connect(name, buffered(stream))).await;
    let error = match handshake {
        Ok(Ok(stream)) => return Ok(Member::new(stream.into(), keys)),
        Ok(Err(error)) => error,
        Err(_) => io::Error::other("no answer to the TLS handshake"),
    };
    Err(
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(_)) => Status::unauthenticated(format!(
                "wrong secret: {address} has a different one; \
             give every node and command the same WEFT_SECRET or --secret-file"
            )),
            _ => unreachable(address, &error),
        },
    )
}

fn unreachable(address: &str, cause: &dyn Error) -> Status {
    Status::unavailable(format!(
        "cannot reach {address}: {cause}; check that the server runs and that this is its gRPC port"
    ))
}

fn explain(address: &str, error: &(dyn Error + 'static)) -> Status {
    let mut root = error;
    for cause in iter::successors(Some(error), |&error| error.source()) {
        if let Some(status) = cause.downcast_ref::<Status>() {
            return status.clone();
        }
        if cause.is::<tonic::TimeoutExpired>() {
            return Status::deadline_exceeded(format!("{address} did not answer in time"));
        }
        root = cause;
    }
    unreachable(address, root)
}

/// Serves `routes` to holders of the secret until `env` stops, which also ends calls in progress.
pub fn serve(env: &Env, listener: TcpListener, secret: &Secret, routes: Routes) {
    let (scope, secret, routes) = (env.clone(), secret.clone(), routes.prepare());
    // Only connections that have yet to prove the secret are counted.
    let strangers = Gate::new(env);
    env.spawn(async move {
        loop {
            let accepted = net::accept(&listener).await;
            let Some(place) = strangers.admit(accepted.peer.ip()) else {
                continue;
            };
            scope.spawn(serve_connection(
                scope.clone(),
                (accepted, place),
                secret.clone(),
                routes.clone(),
            ));
        }
    });
}

async fn serve_connection(
    env: Env,
    (accepted, place): (Accepted, Place),
    secret: Secret,
    routes: Routes,
) {
    let Accepted {
        stream,
        peer,
        local,
    } = accepted;
    let stream = buffered(stream);
    let mut keys = secret.0.subscribe();
    let acceptor = keys.borrow_and_update().acceptor.clone();
    let handshake = tokio::select! {
        biased;
        () = place.displaced() => return,
        handshake = timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)) => handshake,
    };
    drop(place);
    let stream = match handshake {
        Ok(Ok(stream)) => Member::new(stream.into(), keys.clone()),
        Ok(Err(error)) => return tracing::debug!(%peer, "refused a gRPC connection: {error}"),
        Err(_) => return tracing::debug!(%peer, "a TLS handshake timed out"),
    };
    let service = service_fn(move |mut request: Request<Incoming>| {
        let addresses = TcpConnectInfo {
            local_addr: Some(local),
            remote_addr: Some(peer),
        };
        request.extensions_mut().insert(addresses);
        routes.clone().oneshot(request)
    });
    let connection = http2::Builder::new(Executor(env))
        .timer(TokioTimer::new())
        .auto_date_header(false)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES_MAX)
        .max_concurrent_streams(STREAMS_MAX)
        // Peers are authenticated, and one that loses its leadership cancels all its calls at once.
        .max_pending_accept_reset_streams(STREAMS_MAX as usize)
        .keep_alive_interval(SERVER_PING)
        .keep_alive_timeout(SERVER_PING)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = pin!(connection);
    let ended = tokio::select! {
        biased;
        ended = &mut connection => ended,
        // The peer finishes its calls here, and makes new ones where it sees the new secrets.
        Ok(()) = keys.changed() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = ended {
        tracing::debug!(%peer, "a gRPC connection ended: {error}");
    }
}

#[derive(Clone)]
struct Executor(Env);

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, task: F) {
        self.0.spawn(task);
    }
}

#[cfg(test)]
mod tests {
    use tokio::{io::AsyncReadExt, net::TcpStream};
    use tonic::Code;

    use super::*;
    use crate::{
        control::v1::{SizeRequest, grants_client::GrantsClient},
        env::System,
    };

    const TEXT: &str = "sixteen bytes or more";

    /// Starts a server with no services, which answers its members with `Unimplemented`.
    fn start() -> (Env, String) {
        start_with(&Secret::new(TEXT).unwrap())
    }

    fn start_with(secret: &Secret) -> (Env, String) {
        let listener = net::bind("127.0.0.1:0".parse().unwrap(), "--grpc-port").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let env = System::env(None);
        serve(&env, listener, secret, Routes::default());
        (env, address)
    }

    async fn call(address: &str, secret: Secret) -> Status {
        let mut client = GrantsClient::new(dial(address, Some(secret)));
        client.size(SizeRequest::default()).await.unwrap_err()
    }

    #[tokio::test]
    async fn a_member_is_served_beside_a_stalled_handshake() {
        let (_env, address) = start();
        let _stalled = TcpStream::connect(&address).await.unwrap();
        let status = call(&address, Secret::new(format!("{TEXT}\n")).unwrap()).await;
        assert_eq!(status.code(), Code::Unimplemented, "{status}");
    }

    #[tokio::test]
    async fn a_wrong_secret_is_told_from_a_stopped_server() {
        let (env, address) = start();
        let secret = Secret::new("another cluster's secret").unwrap();
        let status = call(&address, secret.clone()).await;
        assert_eq!(status.code(), Code::Unauthenticated, "{status}");
        assert!(status.message().contains("WEFT_SECRET"));
        env.stop();
        let status = call(&address, secret).await;
        assert_eq!(status.code(), Code::Unavailable, "{status}");
        assert!(
            status
                .message()
                .starts_with(&format!("cannot reach {address}"))
        );
    }

    #[tokio::test]
    async fn a_caller_that_trusts_the_server_still_needs_its_own_certificate() {
        let (_env, address) = start();
        let secret = Secret::new(TEXT).unwrap();
        let stranger = Secret::new("another cluster's secret").unwrap();
        let mut config = (**secret.0.borrow().connector.config()).clone();
        config.client_auth_cert_resolver = stranger
            .0
            .borrow()
            .connector
            .config()
            .client_auth_cert_resolver
            .clone();
        secret
            .0
            .send_modify(|keys| keys.connector = Arc::new(config).into());
        assert_eq!(call(&address, secret).await.code(), Code::Unavailable);
    }

    #[tokio::test]
    async fn one_secret_in_common_is_enough_until_it_is_withdrawn() {
        const NEW: &str = "the secret that follows it";
        let secret = Secret::new(format!("{TEXT}\nalso: {NEW}")).unwrap();
        let (_env, address) = start_with(&secret);
        for text in [TEXT, NEW, &format!("a third, unknown to it\nalso: {NEW}")] {
            let status = call(&address, Secret::new(text).unwrap()).await;
            assert_eq!(status.code(), Code::Unimplemented, "{status}");
        }
        // This peer ignores the request to leave.
        let mut old = connect(&address, Secret::new(TEXT).ok()).await.unwrap();
        old.read_u8().await.unwrap();
        secret.replace(&Secret::new(NEW).unwrap());
        let status = call(&address, Secret::new(TEXT).unwrap()).await;
        assert_eq!(status.code(), Code::Unauthenticated, "{status}");
        let end = timeout(SERVER_PING, old.read_to_end(&mut Vec::new()))
            .await
            .map(drop);
        assert_eq!(end, Ok(()));
    }

    #[test]
    fn a_short_secret_is_refused_without_being_printed() {
        let error = Secret::new("hunter2").unwrap_err().to_string();
        assert!(error.contains("7 bytes") && !error.contains("hunter2"));
    }
}
