//! Checking clients' certificates against every revocation list that the operator has given.
//!
//! webpki reads only an issuer's first list, so each list gets a verifier of its own.

use std::sync::Arc;

use rustls::{
    DigitallySignedStruct, DistinguishedName, SignatureScheme,
    client::danger::HandshakeSignatureValid,
    pki_types::{CertificateDer, CertificateRevocationListDer, UnixTime, pem::PemObject},
    server::{
        WebPkiClientVerifier,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
};

use super::{TlsError, bad_authority, provider, roots};

const LIST_BEGINS: &[u8] = b"BEGIN X509 CRL";

/// Trusts a certificate only if all of its verifiers do.
#[derive(Debug)]
pub(super) struct Authorities {
    first: Arc<dyn ClientCertVerifier>,
    others: Vec<Arc<dyn ClientCertVerifier>>,
}

impl Authorities {
    pub(super) fn parse(pem: &[u8]) -> Result<Self, TlsError> {
        let roots = Arc::new(roots(pem)?);
        let verifier = |list: Option<CertificateRevocationListDer<'static>>| {
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider())
                .with_crls(list)
                .allow_unknown_revocation_status()
                .allow_unauthenticated()
                .build()
                .map_err(bad_authority)
        };
        let mut lists = lists(pem)?.into_iter();
        Ok(Self {
            first: verifier(lists.next())?,
            others: (lists.map(Some).map(verifier)).collect::<Result<_, _>>()?,
        })
    }
}

fn lists(pem: &[u8]) -> Result<Vec<CertificateRevocationListDer<'static>>, TlsError> {
    let lists: Result<Vec<_>, _> = CertificateRevocationListDer::pem_slice_iter(pem).collect();
    let lists = lists.map_err(|_| bad_authority("a revocation list is not valid PEM"))?;
    // The reader passes over a list that was appended to a file with no final line break.
    let begun = pem
        .windows(LIST_BEGINS.len())
        .filter(|it| *it == LIST_BEGINS);
    if begun.count() != lists.len() {
        return Err(bad_authority(
            "a revocation list does not begin on a line of its own",
        ));
    }
    Ok(lists)
}

impl ClientCertVerifier for Authorities {
    fn client_auth_mandatory(&self) -> bool {
        self.first.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.first.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        for verifier in &self.others {
            verifier.verify_client_cert(own, issuers, now)?;
        }
        self.first.verify_client_cert(own, issuers, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        (self.first).verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        (self.first).verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.first.supported_verify_schemes()
    }
}
