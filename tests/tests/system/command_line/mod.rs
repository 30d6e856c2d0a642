//! What makes the command line easy for people: names, times, lists, questions and defaults.

mod lists;
mod names;
mod offers;
mod profiles;
mod questions;
mod times;

use std::process::{Command, Output};

use serde_json::Value;

use crate::harness::{OPERATOR, Site, TRIANGLE, binary};

const BOOK: &str = "path request --from a --to c --bandwidth 10M";

/// The triangle on one controller, with no anchors.
fn quiet_cluster() -> Site {
    Site::cluster(TRIANGLE, "--nodes 1 --anchors 0")
}

impl Site {
    /// Runs a line through the shell, so that it can have quotes.
    fn shell(&self, line: &str) -> Output {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("\"$0\" {line}")]).arg(binary());
        command.current_dir(self.path("")).env("CXP_PROFILE", OPERATOR);
        command.envs(self.environment.iter().copied()).output().unwrap()
    }

    /// What such a line prints. It must succeed.
    #[track_caller]
    fn printed(&self, line: &str) -> String {
        let output = self.shell(line);
        assert!(output.status.success(), "cxp {line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim_end().into()
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.printed(&format!("--json {line}"))).unwrap()
    }

    /// The message of such a line, which must end with the status of bad input.
    #[track_caller]
    fn complaint(&self, line: &str) -> String {
        let output = self.shell(line);
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "cxp {line}: {message}");
        message.trim_end().into()
    }

    /// Issues a profile, and returns the option that names it.
    fn as_identity(&self, identity: &str) -> String {
        let file = format!("{}.toml", identity.replace(':', "-"));
        self.ok(&format!("pki issue {identity} --ca lab/pki --out {file}"));
        format!("--profile {file}")
    }
}
