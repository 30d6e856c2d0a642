//! Generates the stored formats.

use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let files = ["command", "snapshot"].map(|file| format!("cxp/store/v1/{file}.proto"));
    let descriptors = protox::compile(files, ["proto", "../proto"])?;
    let mut messages = tonic_prost_build::Config::new();
    messages.extern_path(".cxp.v1", "::cxp_proto::v1");
    Ok(messages.compile_fds(descriptors)?)
}
