//! Generates the gRPC code from `protos/*.proto`, with no system `protoc`.

use std::{error::Error, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=protos");
    let mut files = fs::read_dir("protos")?
        .map(|entry| entry.map(|entry| entry.path()))
        .collect::<Result<Vec<_>, _>>()?;
    files.sort();
    tonic_prost_build::configure()
        .bytes(".")
        .build_transport(false)
        .compile_fds(protox::compile(files, ["protos"])?)?;
    Ok(())
}
