//! The cluster's shared secret, and the TLS identity that follows from it.
//!
//! Everyone who has the secret derives the same certificate authority, and signs a fresh key of
//! their own with it. So membership is all that a certificate proves, and none is ever stored.

use std::{error::Error, fmt, num::NonZeroU32, sync::Arc};

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, PKCS_ED25519};
use ring::pbkdf2;
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer},
    server::WebPkiClientVerifier,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// The name in every member's certificate.
pub(super) const MEMBER_NAME: &str = "member.weft.invalid";
const SECRET_BYTES_MIN: usize = 16;
/// The salt and the count are part of the protocol: nodes that differ in them cannot talk.
const SALT: &[u8] = b"weft certificate authority 1";
/// Anyone who can connect sees a signature to test guesses against, so each guess must be slow.
const ITERATIONS: NonZeroU32 = NonZeroU32::new(50_000).unwrap();
/// What precedes the 32-byte seed in an Ed25519 PKCS #8 key (RFC 8410, section 7).
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// Proof of membership in a cluster. It does not keep the text that it was made from.
#[derive(Clone)]
pub struct Secret {
    pub(super) acceptor: TlsAcceptor,
    pub(super) connector: TlsConnector,
}

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error(
        "the secret has {0} bytes and needs {SECRET_BYTES_MIN} or more; \
         make one with `head -c 24 /dev/urandom | base64`"
    )]
    TooShort(usize),
    #[error("cannot derive TLS keys from the secret: {0}")]
    Derivation(String),
}

impl Secret {
    /// White space around `text` does not count, so a file and a variable give the same secret.
    pub fn new(text: impl AsRef<[u8]>) -> Result<Self, SecretError> {
        let text = text.as_ref().trim_ascii();
        if text.len() < SECRET_BYTES_MIN {
            return Err(SecretError::TooShort(text.len()));
        }
        Self::derive(text).map_err(|error| SecretError::Derivation(error.to_string()))
    }

    fn derive(text: &[u8]) -> Result<Self, Box<dyn Error>> {
        let mut seed = [0; 32];
        pbkdf2::derive(
            pbkdf2::PBKDF2_HMAC_SHA256,
            ITERATIONS,
            SALT,
            text,
            &mut seed,
        );
        let der = PrivatePkcs8KeyDer::from([PKCS8_PREFIX, &seed].concat());
        let authority_key = KeyPair::from_pkcs8_der_and_sign_algo(&der, &PKCS_ED25519)?;
        let mut authority = CertificateParams::default();
        authority
            .distinguished_name
            .push(DnType::CommonName, "Weft cluster");
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        let mut roots = RootCertStore::empty();
        roots.add(authority.self_signed(&authority_key)?.into())?;
        let roots = Arc::new(roots);

        let key = KeyPair::generate_for(&PKCS_ED25519)?;
        let mut member = CertificateParams::new([MEMBER_NAME.to_owned()])?;
        member
            .distinguished_name
            .push(DnType::CommonName, "Weft member");
        let chain = vec![
            member
                .signed_by(&key, &Issuer::new(authority, authority_key))?
                .into(),
        ];
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());

        #[allow(
            deprecated,
            reason = "ring is the provider that builds with only a C compiler"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let members = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(members.build()?)
            .with_single_cert(chain.clone(), key.clone_key())?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        server.alpn_protocols = vec![b"h2".to_vec()];
        client.alpn_protocols = server.alpn_protocols.clone();
        Ok(Self {
            acceptor: Arc::new(server).into(),
            connector: Arc::new(client).into(),
        })
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
