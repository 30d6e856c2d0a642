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

#[test]
fn an_edited_profile_or_configuration_works_or_has_its_key_named() {
    let site = quiet_cluster();
    let profile = site.read("lab/operator.toml");
    site.write("indented.toml", profile.replace('\n', "\n    "));
    site.ok("audit --profile indented.toml");

    let with_files = "[tls]\nca = 'ca.pem'\ncertificate = 'me.pem'\nkey = 'me.key'";
    for (content, command, cause) in [
        (with_files, "audit --profile", "f.toml: ca must be the PEM text itself"),
        ("plaintext = true\ncontrollers = []", "audit --profile", "f.toml: controllers: no"),
        ("plaintext = 'yes'", "controller --config", "f.toml: plaintext: write true or false"),
        ("max_moves = 'many'", "controller --config", "f.toml: max_moves: "),
    ] {
        site.write("f.toml", content);
        let message = site.complaint(&format!("{command} f.toml"));
        assert!(message.contains(cause), "{message}");
    }
}
