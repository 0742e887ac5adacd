//! The flags for TLS and Kerberos between clients and servers.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use weft_proto::rpc::{ClientTls, Identity, Kerberos, Protection, ServerTls, TlsError};

use crate::reload::{self, read};

#[derive(Clone, clap::Args)]
#[group(skip)]
pub struct ServerOptions {
    /// Offer TLS to clients, with this certificate chain in PEM; reloaded when it changes
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The private key of --tls-cert, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Accept client certificates from these authorities; the PEM may hold revocation lists too
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Offer Kerberos to clients, with the nfs/HOST keys in this keytab
    #[arg(long, value_name = "FILE")]
    keytab: Option<PathBuf>,
}

impl ServerOptions {
    pub fn start(&self) -> Result<Protection> {
        let kerberos = self.keytab.as_deref().map(|keytab| {
            Kerberos::with_keytab(keytab)
                .map_err(|error| anyhow!("cannot use --keytab {}: {error}", keytab.display()))
        });
        let tls = self.tls_cert.clone().zip(self.tls_key.clone());
        let tls = tls.map(|(chain, key)| {
            let authorities = self.tls_client_ca.clone();
            let paths = [chain.clone(), key.clone()].into_iter();
            let paths = paths.chain(authorities.clone()).collect();
            let load = move || server_tls(&chain, &key, authorities.as_deref());
            reload::follow("the TLS certificates", paths, load, ServerTls::replace)
        });
        Ok(Protection::new(tls.transpose()?, kerberos.transpose()?))
    }
}

fn server_tls(chain: &Path, key: &Path, authorities: Option<&Path>) -> Result<ServerTls> {
    let identity = Identity {
        chain: &read(chain)?,
        key: &read(key)?,
    };
    let made = ServerTls::new(identity, authorities.map(read).transpose()?.as_deref());
    blame(made, Some(chain), Some(key), authorities)
}

#[derive(Clone, clap::Args)]
#[group(skip)]
pub struct ClientOptions {
    /// Use TLS, and trust servers that these authorities, in PEM, vouch for
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Show the servers this certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires_all = ["tls_ca", "tls_client_key"])]
    tls_client_cert: Option<PathBuf>,
    /// The private key of --tls-client-cert, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_client_cert")]
    tls_client_key: Option<PathBuf>,
}

impl ClientOptions {
    pub fn tls(&self) -> Result<Option<ClientTls>> {
        let Some(authorities) = self.tls_ca.as_deref() else {
            return Ok(None);
        };
        let (chain, key) = (
            self.tls_client_cert.as_deref(),
            self.tls_client_key.as_deref(),
        );
        let own = (chain.map(read).transpose()?).zip(key.map(read).transpose()?);
        let identity = own.as_ref().map(|(chain, key)| Identity { chain, key });
        let made = ClientTls::new(&read(authorities)?, identity);
        blame(made, chain, key, Some(authorities)).map(Some)
    }
}

/// Names the file that an error is about.
fn blame<T>(
    made: Result<T, TlsError>,
    chain: Option<&Path>,
    key: Option<&Path>,
    authorities: Option<&Path>,
) -> Result<T> {
    let path = match &made {
        Ok(_) => None,
        Err(TlsError::Certificate(_)) => chain,
        Err(TlsError::Key(_)) => key,
        Err(TlsError::Authority(_)) => authorities,
    };
    made.with_context(|| format!("cannot use {}", path.unwrap_or(Path::new("TLS")).display()))
}
