//! The cluster's shared secret, and the TLS identity that follows from it.
//!
//! Everyone who has the secret derives the same certificate authority, and signs a fresh key of
//! their own with it. So membership is all that a certificate proves, and none is ever stored.
//!
//! While the secret is being changed a node has several, and each one's authority signs its key.
//! Two nodes can talk if they have any secret in common.

use std::{collections::BTreeSet, error::Error, fmt, num::NonZeroU32, sync::Arc};

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, PKCS_ED25519};
use ring::pbkdf2;
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer, UnixTime},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};
use tokio::sync::watch;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::rpc::tls::provider;

/// The name in every member's certificate.
pub(super) const MEMBER_NAME: &str = "member.weft.invalid";
const SECRET_BYTES_MIN: usize = 16;
const SECRETS_MAX: usize = 4;
/// What starts a further secret. A new line alone does not, or the fixed first line of a key file
/// that is given as the secret would be a secret by itself.
const SEPARATOR: &[u8] = b"\nalso:";
/// With fewer bits than this, by [`estimate_bits`], a secret is within reach of a search.
const STRONG_BITS: f64 = 60.0;
/// What people type when they are asked for anything, and the docs' own placeholder.
const FAMILIAR: &[u8] =
    b"01234567890 9876543210 abcdefghijklmnopqrstuvwxyz qwertyuiopasdfghjklzxcvbnm \
                          password changeme letmein admin weft paste-the-secret-here";
/// This, the salt and the count are part of the protocol: nodes that differ in them cannot talk.
const CLUSTER_NAME: &str = "Weft cluster";
const SALT: &[u8] = b"weft certificate authority 1";
/// Anyone who can connect sees a signature to test guesses against, so each guess must be slow.
const ITERATIONS: NonZeroU32 = NonZeroU32::new(50_000).unwrap();
/// What precedes the 32-byte seed in an Ed25519 PKCS #8 key (RFC 8410, section 7).
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// Proof of membership in a cluster. It does not keep the text that it was made from.
#[derive(Clone)]
pub struct Secret(pub(super) watch::Sender<Keys>);

#[derive(Clone)]
pub(super) struct Keys {
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
    members: Arc<dyn ClientCertVerifier>,
    is_weak: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error(
        "the secret has {0} bytes and needs {SECRET_BYTES_MIN} or more; \
         make one with `head -c 24 /dev/urandom | base64`"
    )]
    TooShort(usize),
    #[error("there are more than {SECRETS_MAX} secrets; remove the `also:` lines of old ones")]
    TooMany,
    #[error("cannot derive TLS keys from the secret: {0}")]
    Derivation(String),
}

impl Secret {
    /// A line that starts with `also:` begins a further secret. White space around each does not
    /// count, so a file and a variable give the same secret.
    pub fn new(text: impl AsRef<[u8]>) -> Result<Self, SecretError> {
        let texts = split(text.as_ref());
        if let Some(short) = texts.iter().find(|text| text.len() < SECRET_BYTES_MIN) {
            return Err(SecretError::TooShort(short.len()));
        }
        if texts.len() > SECRETS_MAX {
            return Err(SecretError::TooMany);
        }
        let keys = Keys::derive(&texts).map_err(|error| SecretError::Derivation(error.to_string()));
        Ok(Self(watch::Sender::new(keys?)))
    }

    /// Whether any of the secrets is plainly easy to guess. One that is not may still be.
    pub fn is_weak(&self) -> bool {
        self.0.borrow().is_weak
    }

    /// Makes every clone the same as `other`. Connections that it does not vouch for end soon.
    pub fn replace(&self, other: &Self) {
        let keys = other.0.borrow().clone();
        self.0.send_replace(keys);
    }
}

fn split(mut text: &[u8]) -> Vec<&[u8]> {
    let mut texts = Vec::new();
    while let Some(end) = (text.windows(SEPARATOR.len())).position(|part| part == SEPARATOR) {
        texts.push(text[..end].trim_ascii());
        text = &text[end + SEPARATOR.len()..];
    }
    texts.push(text.trim_ascii());
    texts
}

/// The most that a text can be worth. A byte adds nothing if it ends a run of three that is
/// familiar or has come before.
fn estimate_bits(text: &[u8]) -> f64 {
    let has = |class: fn(&u8) -> bool| f64::from(text.iter().any(class));
    let alphabet = match text.iter().all(u8::is_ascii_hexdigit) {
        true => 10.0 + 6.0 * has(u8::is_ascii_alphabetic),
        false => {
            26.0 * (has(u8::is_ascii_lowercase) + has(u8::is_ascii_uppercase))
                + 10.0 * has(u8::is_ascii_digit)
                + 33.0 * has(|byte| !byte.is_ascii_alphanumeric())
        }
    };
    let (mut seen, text) = (
        BTreeSet::from_iter(FAMILIAR.windows(3)),
        text.to_ascii_lowercase(),
    );
    let novel = text.windows(3).filter(|run| seen.insert(run)).count();
    (2 + novel) as f64 * alphabet.log2()
}

fn authority(name: &str) -> CertificateParams {
    let mut authority = CertificateParams::default();
    authority.distinguished_name.push(DnType::CommonName, name);
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority
}

fn authority_key(text: &[u8]) -> Result<KeyPair, rcgen::Error> {
    let mut seed = [0; 32];
    pbkdf2::derive(
        pbkdf2::PBKDF2_HMAC_SHA256,
        ITERATIONS,
        SALT,
        text,
        &mut seed,
    );
    let der = PrivatePkcs8KeyDer::from([PKCS8_PREFIX, &seed].concat());
    KeyPair::from_pkcs8_der_and_sign_algo(&der, &PKCS_ED25519)
}

impl Keys {
    /// A certificate has one issuer. So the member's is issued by a key of the node's own, which
    /// has a certificate from each secret's authority.
    fn derive(texts: &[&[u8]]) -> Result<Self, Box<dyn Error>> {
        let (node, node_key) = (
            authority("Weft node"),
            KeyPair::generate_for(&PKCS_ED25519)?,
        );
        let key = KeyPair::generate_for(&PKCS_ED25519)?;
        let mut member = CertificateParams::new([MEMBER_NAME.to_owned()])?;
        (member.distinguished_name).push(DnType::CommonName, "Weft member");
        let member = member.signed_by(&key, &Issuer::from_params(&node, &node_key))?;
        let (mut chain, mut roots) = (vec![member.into()], RootCertStore::empty());
        for text in texts {
            let (cluster, cluster_key) = (authority(CLUSTER_NAME), authority_key(text)?);
            roots.add(cluster.self_signed(&cluster_key)?.into())?;
            let issuer = Issuer::new(cluster, cluster_key);
            chain.push(node.signed_by(&node_key, &issuer)?.into());
        }
        let (key, roots) = (
            PrivateKeyDer::Pkcs8(key.serialize_der().into()),
            Arc::new(roots),
        );

        let members = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider());
        let members = members.build()?;
        let mut server = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(members.clone())
            .with_single_cert(chain.clone(), key.clone_key())?;
        let mut client = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        server.alpn_protocols = vec![b"h2".to_vec()];
        client.alpn_protocols = server.alpn_protocols.clone();
        Ok(Self {
            acceptor: Arc::new(server).into(),
            connector: Arc::new(client).into(),
            members,
            is_weak: texts.iter().any(|text| estimate_bits(text) < STRONG_BITS),
        })
    }

    /// Whether one of these secrets signed a chain that a peer showed.
    pub(super) fn vouch_for(&self, chain: &[CertificateDer<'_>]) -> bool {
        chain.split_first().is_some_and(|(member, issuers)| {
            let verified = (self.members).verify_client_cert(member, issuers, UnixTime::now());
            verified.is_ok()
        })
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[test]
fn only_an_also_line_starts_another_secret() {
    let texts = split(b" one\ntwo also: three\r\nalso: four\n");
    assert_eq!(texts, [&b"one\ntwo also: three"[..], b"four"]);
}

#[test]
fn repeats_runs_and_familiar_words_are_weak_and_random_text_is_not() {
    let is_weak = |text: &str| estimate_bits(text.as_bytes()) < STRONG_BITS;
    for weak in [
        "aaaaaaaaaaaaaaaa",
        "abababababababababababababababababab",
        "0123456789abcdef",
        "8302957164028471",
        "Password12345678",
        "hunter2hunter2hunter2",
        "paste-the-secret-here",
    ] {
        assert!(is_weak(weak), "{weak}");
    }
    for strong in ["3f9c07d1b25e48a6c0917be4d3a85f62", "kQ7+vR2mZx0LpT9c"] {
        assert!(!is_weak(strong), "{strong}");
    }
}

/// Servers of different releases must derive the same one. OpenSSL gave this key.
#[test]
fn the_authority_of_a_secret_never_changes() {
    let key = authority_key(b"sixteen bytes or more").unwrap();
    let hex = String::from_iter(key.public_key_raw().iter().map(|it| format!("{it:02x}")));
    assert_eq!(
        hex,
        "59b300f671f19274f79d24fe580e001e9d9272c4cda6361961c7345cd8564a3b"
    );
    let mut roots = RootCertStore::empty();
    let certificate = authority(CLUSTER_NAME).self_signed(&key).unwrap();
    roots.add(certificate.into()).unwrap();
    assert_eq!(
        &roots.roots[0].subject[..],
        b"\x31\x15\x30\x13\x06\x03\x55\x04\x03\x0c\x0cWeft cluster"
    );
}
