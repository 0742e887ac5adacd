//! `foreign-client put|get URL PATH` copies standard input to a file, or a file to standard output.

use std::{
    error::Error,
    io::{self, Read, Write},
};

use nfs_rs::{OPEN_READ, parse_url_and_mount, write_all};

const BLOCK_BYTES: u32 = 1 << 20;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let [verb, url, path] = &words[..] else {
        return Err("usage: foreign-client put|get URL PATH".into());
    };
    let mount = parse_url_and_mount(url).await?;
    let file = if verb == "put" {
        let mut content = Vec::new();
        io::stdin().read_to_end(&mut content)?;
        let file = mount.create_path(path, Some(0o644)).await?;
        write_all(&*mount, file.fh.clone(), 0, content.into()).await?;
        file
    } else {
        let file = mount.open_path(path, OPEN_READ).await?;
        let mut offset = 0;
        loop {
            let block = mount.read(file.fh.clone(), offset, BLOCK_BYTES).await?;
            if block.is_empty() {
                break file;
            }
            io::stdout().write_all(&block)?;
            offset += block.len() as u64;
        }
    };
    mount.close(file.fh).await?;
    Ok(mount.umount().await?)
}
