//! `nfs://HOST[:PORT]/PATH`.

use std::{fmt, str::FromStr};

use weft_proto::{
    name,
    net::{Address, AddressError, port},
};

use crate::{Client, Place};

/// A path on a server. Several hosts, with commas between, are addresses of the same server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    pub addresses: Vec<Address>,
    /// Starts with a slash. `%` and two hexadecimal digits have become that byte.
    pub path: Vec<u8>,
    /// What the path is, if it was copied from what a verb printed.
    printed: Vec<u8>,
    text: String,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UrlError {
    #[error("write it as nfs://HOST[:PORT]/PATH")]
    Scheme,
    #[error(transparent)]
    Address(#[from] AddressError),
}

impl FromStr for Url {
    type Err = UrlError;

    fn from_str(text: &str) -> Result<Self, UrlError> {
        let parts = text
            .split_once("://")
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("nfs"));
        let (_, rest) = parts.ok_or(UrlError::Scheme)?;
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let addresses = hosts
            .split(',')
            .map(|host| Address::parse(host, port::MDS_NFS));
        let addresses = addresses.collect::<Result<_, _>>()?;
        let path = format!("/{path}");
        Ok(Self {
            addresses,
            path: unescape(&path),
            printed: name::spelled_as(path.as_bytes()).unwrap_or(path.into_bytes()),
            text: text.to_owned(),
        })
    }
}

impl Url {
    /// The URL, with the path as a verb would have printed it if only that one exists.
    pub async fn for_reading(&self, client: &Client) -> Self {
        self.choose(client, |place| place.found.is_some()).await
    }

    /// The same for the directories on the path. A guess never picks a file to overwrite.
    pub async fn for_writing(&self, client: &Client) -> Self {
        let fits = |place: &Place| place.found.as_ref().is_none_or(|it| it.is_dir());
        self.choose(client, fits).await
    }

    async fn choose(&self, client: &Client, fits: impl Fn(&Place) -> bool) -> Self {
        let mut url = self.clone();
        if self.printed != self.path
            && let Some(other) = client.locate(&self.printed).await.ok().filter(fits)
            && match client.locate(&self.path).await {
                Ok(own) => own.found.is_none() && other.found.is_some(),
                Err(_) => true,
            }
        {
            url.path.clone_from(&self.printed);
        }
        url
    }

    /// What follows the path's last slash.
    pub fn file_name(&self) -> &[u8] {
        self.path
            .rsplit(|&byte| byte == b'/')
            .next()
            .unwrap_or_default()
    }
}

/// A `%` that starts no escape stands for itself.
fn unescape(text: &str) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let (mut rest, mut path) = (text.as_bytes(), Vec::new());
    while let [first, others @ ..] = rest {
        rest = others;
        if let (b'%', [high, low, after @ ..]) = (first, others)
            && let (Some(high), Some(low)) = (digit(high), digit(low))
        {
            path.push((high * 16 + low) as u8);
            rest = after;
        } else {
            path.push(*first);
        }
    }
    path
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_get_the_default_port_and_paths_are_unescaped() {
        let url: Url = "nfs://a,[::1]:7/x y/%e9%2550%/%zz".parse().unwrap();
        let addresses: Vec<_> = url.addresses.iter().map(ToString::to_string).collect();
        assert_eq!(addresses, ["a:2049", "[::1]:7"]);
        assert_eq!(url.path, b"/x y/\xe9%50%/%zz");
        assert_eq!("NFS://a".parse::<Url>().unwrap().path, b"/");
    }

    #[test]
    fn other_forms_are_refused() {
        for text in ["a:/x", "http://a/x", "nfs:///x", "nfs://a,/x", "nfs://a:x/"] {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
