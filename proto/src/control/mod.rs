//! The gRPC control protocol between servers, and between admin verbs and the cluster.

use tonic::{
    body::Body,
    codegen::{StdError, http},
};

mod group;
mod leader;
mod member;
mod secret;
mod transport;

pub use leader::{Leaders, not_leader};
pub use secret::{Secret, SecretError};
pub(crate) use transport::dial;
pub use transport::serve;

/// The messages and services of `protos/*.proto`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("weft.v1");
}

/// A way to one server's gRPC port, which any generated client accepts. It connects on demand.
pub type Channel =
    tower::util::BoxCloneSyncService<http::Request<Body>, http::Response<Body>, tonic::Status>;

/// How the refusal of a data server that was removed begins. Every release says it so.
pub const DS_REMOVED: &str = "this data server was removed from the cluster";

/// Why a call that every metadata server takes has failed.
pub fn reason(status: &tonic::Status) -> &str {
    match status.code() {
        tonic::Code::Unimplemented if status.message().is_empty() => {
            "that is a data server's port; name a metadata server, whose port is 7049 by default"
        }
        _ => status.message(),
    }
}

/// Wraps a transport, or a server's routes, as a [`Channel`].
pub fn channel<S>(service: S) -> Channel
where
    S: tower::Service<http::Request<Body>, Response = http::Response<Body>>,
    S: Clone + Send + Sync + 'static,
    S::Error: Into<StdError>,
    S::Future: Send + 'static,
{
    Channel::new(tower::ServiceExt::map_err(service, |error: S::Error| {
        tonic::Status::from_error(error.into())
    }))
}
