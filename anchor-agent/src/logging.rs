//! The log, which both binaries write to standard error.

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Logging {
    /// How to write the log; RUST_LOG says how much
    #[arg(
        long,
        global = true,
        env = "CXP_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text",
        display_order = 100
    )]
    log_format: Format,
}

impl Logging {
    pub fn start(self) {
        // openraft reports each failed heartbeat to a dead peer as an error, several times a second.
        let filter =
            EnvFilter::try_from_default_env().unwrap_or_else(|_| "info,openraft=off".into());
        let has_colour = std::io::stderr().is_terminal()
            && std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
        let log = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(std::io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        match self.log_format {
            Format::Text => log.with_ansi(has_colour).init(),
            Format::Json => log.json().flatten_event(true).init(),
        }
    }
}
