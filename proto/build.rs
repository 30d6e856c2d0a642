//! Generates the API's code with protox, so that building needs no `protoc`.

use std::error::Error;
use std::path::PathBuf;

/// The messages that the web console sends and receives.
const AS_JSON: &str = "Admission CommitPathRequest Counters Event Exchange FlowMatch Leg ListMaintenanceRequest
    ListMaintenanceResponse Location Maintenance ModifyPathRequest Node PathRequest Protection QuotePathRequest QuotePathResponse
    Receiver Refusal ReleasePathRequest RequestPathRequest Reservation Steering";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=cxp");
    let files = "model isp path anchor operator admin billing port access token"
        .split(' ')
        .map(|name| format!("cxp/v1/{name}.proto"));
    let descriptors = protox::compile(files, ["."])?;
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("cxp.v1.bin"), prost::Message::encode_to_vec(&descriptors))?;
    let mut messages = tonic_prost_build::Config::new();
    messages.enable_type_names();
    for name in AS_JSON.split_whitespace().map(|name| format!(".cxp.v1.{name}")) {
        messages.type_attribute(&name, "#[derive(serde::Serialize, serde::Deserialize)]");
        messages.message_attribute(name, "#[serde(default)]");
    }
    for name in [".cxp.v1.Handoff", ".cxp.v1.TunnelEnd"] {
        messages.type_attribute(name, "#[derive(PartialOrd, Ord)]");
    }
    // Few pathlets are tunnels, and there are many of these messages.
    messages.boxed(".cxp.v1.Pathlet.tunnel").boxed(".cxp.v1.Link.tunnel");
    let has_grpc = cfg!(feature = "grpc");
    Ok(tonic_prost_build::configure()
        .build_client(has_grpc)
        .build_server(has_grpc)
        .codec_path("crate::codec::LeanCodec")
        .compile_fds_with_config(descriptors, messages)?)
}
