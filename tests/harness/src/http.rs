//! A server's HTTP port.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
};

use crate::PATIENCE;

/// The status code and the body, or none if nothing answers.
pub fn http_get(server: impl Into<SocketAddr>, path: &str) -> Option<(u16, String)> {
    let mut stream = TcpStream::connect_timeout(&server.into(), PATIENCE).ok()?;
    stream.set_read_timeout(Some(PATIENCE)).ok()?;
    (stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())).ok()?;
    let mut response = String::new();
    stream.read_to_string(&mut response).ok()?;
    let (head, body) = response.split_once("\r\n\r\n")?;
    Some((head.split(' ').nth(1)?.parse().ok()?, body.into()))
}

/// The sum of a metric's series that have all of `labels`, each written as `name="value"`.
pub fn metric(text: &str, name: &str, labels: &[&str]) -> f64 {
    let is_wanted = |line: &&str| {
        line.split(['{', ' ']).next() == Some(name) && labels.iter().all(|it| line.contains(it))
    };
    let value = |line: &str| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap();
    text.lines().filter(is_wanted).map(value).sum()
}
