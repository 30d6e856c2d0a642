//! The default profile.

use serde_json::Value;

use super::quiet_cluster;

#[test]
fn the_default_profile_counts_when_no_other_is_named() {
    let site = quiet_cluster();
    site.as_identity("client:acme");
    let run = |line: &str| {
        let mut command = site.command(&format!("--json {line}"));
        command.env_remove("CXP_PROFILE").env_remove("XDG_CONFIG_HOME");
        let output = command.env("HOME", site.path("home")).output().unwrap();
        (output.status.code().unwrap(), serde_json::from_slice::<Value>(&output.stdout).unwrap())
    };
    assert!(run("path list").1["error"].to_string().contains("cxp profile use"));
    assert_eq!(run("profile use net/ixps.csv").0, 2);
    assert_eq!(run("profile use lab/operator.toml").0, 0);
    assert_eq!(run("audit").0, 0);
    assert_eq!(run("profile use client-acme.toml").1["identity"], "client:acme");
    assert_eq!([run("path list").0, run("audit").0], [0, 1]);
    assert_eq!(run("audit --profile lab/operator.toml").0, 0);
    assert_eq!(run("profile show").1["identity"], "client:acme");

    assert_eq!([run("profile clear").0, run("path list").0], [0, 2]);
    // A copy in the default's place works too, and is never overwritten.
    site.write("home/.config/cxp/profile.toml", site.read("client-acme.toml"));
    assert_eq!([run("profile use lab/operator.toml").0, run("profile clear").0], [2, 2]);
    assert_eq!(run("profile show").1["identity"], "client:acme");
}
