//! The question before a command that would fail reservations. Only a person is asked, never a script.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use anyhow::ensure;
use clap::builder::BoolishValueParser;
use cxp_client::Remote;
use cxp_proto::v1::{Impact, PreviewImpactRequest};
use tonic::{Code, Status};

use crate::output::{count, spinner};

const MAX_ANSWER_BYTES: u64 = 4096;

#[derive(clap::Args)]
pub struct Confirmation {
    /// Do not ask first if reservations would fail; the question comes only on a terminal
    #[arg(long, short, env = "CXP_YES", value_parser = BoolishValueParser::new())]
    yes: bool,
}

impl Confirmation {
    /// If not, the command need not find out what it would do.
    pub fn is_wanted(&self) -> bool {
        !self.yes
            && io::stdin().is_terminal()
            && io::stdout().is_terminal()
            && io::stderr().is_terminal()
    }

    /// Tries changes of offers on a copy of the state, and asks if reservations would fail.
    pub async fn for_changes(
        &self,
        remote: &Remote,
        changes: PreviewImpactRequest,
    ) -> anyhow::Result<()> {
        if !self.is_wanted() {
            return Ok(());
        }
        let waiting = spinner("finding what this would do");
        let preview = remote.preview_impact(changes).await;
        waiting.finish_and_clear();
        let is_callers_fault = |status: &Status| {
            use Code::{AlreadyExists, InvalidArgument, NotFound, PermissionDenied};
            matches!(status.code(), InvalidArgument | NotFound | AlreadyExists | PermissionDenied)
        };
        match preview {
            // The command itself meets the same error, and can say where in its input it is.
            Err(status) if is_callers_fault(&status) => Ok(()),
            // A cluster of version 1 has no previews.
            Err(status)
                if matches!(status.code(), Code::FailedPrecondition | Code::Unimplemented) =>
            {
                self.without_count(status.message()).await
            }
            preview => self.for_preview(preview).await,
        }
    }

    /// Goes by the answer of a dry run. One that has run out of time does not bar the command.
    pub async fn for_preview(&self, preview: Result<Impact, Status>) -> anyhow::Result<()> {
        match preview {
            Ok(impact) => self.for_impact(impact).await,
            Err(status) if status.code() == Code::ResourceExhausted => {
                self.without_count(status.message()).await
            }
            Err(status) => Err(status.into()),
        }
    }

    async fn for_impact(&self, impact: Impact) -> anyhow::Result<()> {
        let Impact { moved, failed, degraded } = impact;
        if failed == 0 {
            return Ok(());
        }
        let failed = count(failed, "reservation");
        self.ask(&format!(
            "{failed} would fail, {degraded} would be degraded, and {moved} would move"
        ))
        .await
    }

    pub async fn without_count(&self, reason: &str) -> anyhow::Result<()> {
        self.ask(&format!("cannot tell how many reservations would fail: {reason}")).await
    }

    /// Fails unless the answer is yes.
    pub async fn ask(&self, consequence: &str) -> anyhow::Result<()> {
        if !self.is_wanted() {
            return Ok(());
        }
        write!(io::stderr(), "{}\nGo on? [y/N] ", consequence.replace(char::is_control, " "))?;
        // The connections to the cluster must be served meanwhile.
        let answer = tokio::task::spawn_blocking(read_answer).await??;
        ensure!(matches!(answer.as_str(), "y" | "yes"), "not confirmed, so nothing was changed");
        Ok(())
    }
}

fn read_answer() -> io::Result<String> {
    let mut line = Vec::new();
    io::stdin().lock().take(MAX_ANSWER_BYTES).read_until(b'\n', &mut line)?;
    Ok(String::from_utf8_lossy(&line).trim().to_lowercase())
}
