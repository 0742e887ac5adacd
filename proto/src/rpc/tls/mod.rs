//! RPC-with-TLS (RFC 9289): a NULL call that asks for TLS, then a handshake on the same stream.
//!
//! A client that asked for TLS never goes on without it.

mod revocation;
mod session;

use std::{fmt, future::pending, io, sync::Arc, time::Duration};

use revocation::Authorities;
use rustls::{
    ClientConfig, DigitallySignedStruct, DistinguishedName, RootCertStore, ServerConfig,
    SignatureScheme,
    client::danger::HandshakeSignatureValid,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{
        NoServerSessionStorage,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    version::TLS13,
};
use session::Session;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::watch,
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{
    Procedure, Transport, flavor,
    message::{self, Verifier},
    record,
};
use crate::{env::Stream, xdr::Encoder};

const ALPN: &[u8] = b"sunrpc";
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
const NULL_REPLY_BYTES_MAX: u32 = 512;

/// Which input is at fault, and why. It never quotes the input.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("{0}")]
    Certificate(String),
    #[error("{0}")]
    Key(String),
    #[error("{0}")]
    Authority(String),
}

/// A certificate chain and its private key, in PEM.
#[derive(Clone, Copy)]
pub struct Identity<'a> {
    pub chain: &'a [u8],
    pub key: &'a [u8],
}

impl Identity<'_> {
    fn parse(self) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), TlsError> {
        let key = PrivateKeyDer::from_pem_slice(self.key)
            .map_err(|_| TlsError::Key("it holds no unencrypted private key in PEM".into()));
        Ok((
            certificates(self.chain).map_err(TlsError::Certificate)?,
            key?,
        ))
    }
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    let all = all.ok().filter(|all| !all.is_empty());
    all.ok_or_else(|| "it holds no certificate in PEM".into())
}

fn roots(pem: &[u8]) -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(pem).map_err(TlsError::Authority)? {
        roots.add(certificate).map_err(bad_authority)?;
    }
    Ok(roots)
}

fn bad_authority(error: impl fmt::Display) -> TlsError {
    TlsError::Authority(error.to_string())
}

fn bad_identity(error: rustls::Error) -> TlsError {
    match error {
        rustls::Error::InconsistentKeys(_) => {
            TlsError::Key("it is not the key of the certificate".into())
        }
        rustls::Error::InvalidCertificate(_) => TlsError::Certificate(error.to_string()),
        _ => TlsError::Key(error.to_string()),
    }
}

pub(crate) fn provider() -> Arc<CryptoProvider> {
    #[allow(
        deprecated,
        reason = "ring is the provider that builds with only a C compiler"
    )]
    Arc::new(rustls::crypto::ring::default_provider())
}

/// A server's certificate, and the authorities of its clients' certificates.
#[derive(Clone)]
pub struct ServerTls(watch::Sender<Keys>);

#[derive(Clone)]
struct Keys {
    acceptor: TlsAcceptor,
    clients: Arc<dyn ClientCertVerifier>,
}

impl ServerTls {
    /// `client_authorities` is PEM: certificates, and perhaps their revocation lists. A client may
    /// still come without a certificate, since export rules say where it needs one.
    pub fn new(
        identity: Identity<'_>,
        client_authorities: Option<&[u8]>,
    ) -> Result<Self, TlsError> {
        let (chain, key) = identity.parse()?;
        let clients: Arc<dyn ClientCertVerifier> = match client_authorities {
            Some(pem) => Arc::new(Authorities::parse(pem)?),
            None => Arc::new(NoAuthority),
        };
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])
            .and_then(|builder| {
                let builder = builder.with_client_cert_verifier(clients.clone());
                builder.with_single_cert(chain, key)
            })
            .map_err(bad_identity)?;
        config.alpn_protocols = vec![ALPN.to_vec()];
        // A resumed session would skip the check of a certificate that has since been revoked.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        let acceptor = Arc::new(config).into();
        Ok(Self(watch::Sender::new(Keys { acceptor, clients })))
    }

    /// Makes every clone use `other` for the handshakes to come. Open connections go on,
    /// except those whose client's certificate it does not trust (section 5.2.1).
    pub fn replace(&self, other: &Self) {
        let keys = other.0.borrow().clone();
        self.0.send_replace(keys);
    }

    /// Agrees to the probe `xid`, and takes the client's handshake.
    pub(super) async fn accept(
        &self,
        mut stream: Box<dyn Stream>,
        xid: u32,
    ) -> io::Result<(Box<dyn Stream>, Transport)> {
        let mut keys = self.0.subscribe();
        let acceptor = keys.borrow_and_update().acceptor.clone();
        let stream = in_time(async {
            stream.write_all(&agreement(xid)).await?;
            stream.flush().await?;
            acceptor.accept(stream).await
        });
        let stream = stream.await?;
        let Some(chain) = stream.get_ref().1.peer_certificates().map(<[_]>::to_vec) else {
            return Ok((Box::new(Session::new(stream, pending())), Transport::Tls));
        };
        let session = Session::new(stream, distrust(keys, chain));
        Ok((Box::new(session), Transport::MutualTls))
    }
}

/// Waits for keys that do not trust a client's chain, and says why they do not.
async fn distrust(
    mut keys: watch::Receiver<Keys>,
    chain: Vec<CertificateDer<'static>>,
) -> rustls::Error {
    while keys.changed().await.is_ok()
        && let Some((own, issuers)) = chain.split_first()
    {
        let clients = keys.borrow_and_update().clients.clone();
        if let Err(error) = clients.verify_client_cert(own, issuers, UnixTime::now()) {
            return error;
        }
    }
    pending().await
}

/// A server must ask every client for a certificate, and turn away one that it cannot check
/// (section 4.2), so also when it has no authority to check any by.
#[derive(Debug)]
struct NoAuthority;

impl NoAuthority {
    fn refuse<T>() -> Result<T, rustls::Error> {
        let why = "it showed a certificate, which needs --tls-client-ca";
        Err(rustls::Error::General(why.into()))
    }
}

impl ClientCertVerifier for NoAuthority {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        Self::refuse()
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Self::refuse()
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Self::refuse()
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        let algorithms = provider().signature_verification_algorithms;
        algorithms.supported_schemes()
    }
}

/// The record by which a server agrees to TLS (section 4.1).
fn agreement(xid: u32) -> Vec<u8> {
    let mut out = Encoder::new();
    record::frame(&mut out, xid, |out| {
        message::encode_reply(out, Ok(Encoder::default()), &Verifier::StartTls);
    });
    out.to_vec()
}

async fn in_time<T>(handshake: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, "the TLS handshake timed out");
    timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(late)?
}

/// The authorities that a client trusts, and its own certificate if it has one.
#[derive(Clone, Debug)]
pub struct ClientTls(Arc<ClientConfig>);

impl ClientTls {
    pub fn new(authorities: &[u8], identity: Option<Identity<'_>>) -> Result<Self, TlsError> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])
            .map_err(bad_authority)?
            .with_root_certificates(roots(authorities)?);
        let mut config = match identity.map(Identity::parse).transpose()? {
            Some((chain, key)) => builder
                .with_client_auth_cert(chain, key)
                .map_err(bad_identity)?,
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![ALPN.to_vec()];
        Ok(Self(config.into()))
    }

    /// Puts a new connection to `host` under TLS. `null` is its program's NULL procedure.
    pub async fn start(
        &self,
        mut stream: Box<dyn Stream>,
        host: &str,
        null: Procedure,
    ) -> io::Result<Box<dyn Stream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        in_time(async {
            let reply = call_null(&mut stream, null, flavor::TLS).await?;
            // Only the verifier counts, and not the status after it (section 4.1).
            let agreement = agreement(flavor::TLS);
            if !reply.starts_with(&agreement[4..agreement.len() - 4]) {
                return Err(io::Error::other(
                    "it does not offer TLS; start it with --tls-cert and --tls-key",
                ));
            }
            let connector = TlsConnector::from(self.0.clone());
            let mut stream = connector.connect(name, stream).await?;
            if stream.get_ref().1.alpn_protocol() != Some(ALPN) {
                return Err(io::Error::other("its TLS is not for RPC"));
            }
            // In TLS 1.3 a client learns that its certificate was refused only when it next reads.
            call_null(&mut stream, null, flavor::NONE).await?;
            Ok(Box::new(Session::new(stream, pending())) as Box<dyn Stream>)
        })
        .await
    }
}

/// Makes a call whose xid is `flavor`, and reads its reply and not a byte more.
async fn call_null(stream: &mut impl Stream, null: Procedure, flavor: u32) -> io::Result<Vec<u8>> {
    let mut call = Encoder::new();
    record::frame(&mut call, flavor, |out| {
        message::encode_bare_call(out, null, flavor);
    });
    stream.write_all(&call.to_vec()).await?;
    stream.flush().await?;
    let length = stream.read_u32().await? ^ record::LAST_FRAGMENT;
    if length > NULL_REPLY_BYTES_MAX {
        return Err(io::Error::other("it does not speak RPC"));
    }
    let mut reply = vec![0; length as usize];
    stream.read_exact(&mut reply).await?;
    Ok(reply)
}
