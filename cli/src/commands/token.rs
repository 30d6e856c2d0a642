//! `cxp token`

use std::time::Duration;

use cxp_proto::{Identity, v1};
use cxp_topology::{BadValue, parse_duration};
use serde_json::{Value, json};

use super::Context;
use crate::listing::{List, Listing};
use crate::output::{joined, note};
use crate::quantity::time;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a token, and show it this one time
    #[command(after_help = "Example:\n  cxp token create client:acme --for 30d --read-only")]
    Create {
        /// Whom it stands for, such as client:acme or isp:64512 [default: you]
        identity: Option<Identity>,
        /// How long it works [default: 90d]
        #[arg(long = "for", value_name = "Q", value_parser = lifetime)]
        lifetime: Option<Duration>,
        /// Allow only the calls that change nothing
        #[arg(long)]
        read_only: bool,
        /// What it is for
        #[arg(long, value_name = "TEXT")]
        note: Option<String>,
    },
    /// List the tokens that have not expired
    #[command(after_help = "Example:\n  cxp token list client:acme")]
    List {
        /// Only those of this identity
        identity: Option<Identity>,
        #[command(flatten)]
        listing: Listing,
    },
    /// End a token, and the tokens that were made with it
    #[command(after_help = "Example:\n  cxp token revoke 12")]
    Revoke {
        /// Its number in the list, or the token itself
        #[arg(value_parser = token_id)]
        id: u64,
    },
}

fn lifetime(text: &str) -> Result<Duration, BadValue> {
    let lifetime = parse_duration(text)?;
    if lifetime.as_micros() == 0 {
        return Err(BadValue::new("a token must work for some time"));
    }
    Ok(lifetime)
}

/// A token reads `cxp_ID_SECRET`.
fn token_id(text: &str) -> Result<u64, BadValue> {
    let id = text.split('_').nth(1).unwrap_or(text);
    id.parse().map_err(|_| BadValue::new("expected a number from `cxp token list`, or a token"))
}

fn describe(token: &v1::Token) -> Value {
    json!({
        "id": token.id,
        "identity": token.identity,
        "read_only": token.read_only,
        "expires": time(token.expires_unix_us),
        "revoked": token.revoked_unix_us.map(time),
        "creator": token.creator,
        "note": token.note,
    })
}

fn name_or_empty(identity: Option<Identity>) -> String {
    identity.map(|identity| identity.to_string()).unwrap_or_default()
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let remote = context.remote()?;
        match self {
            Self::Create { identity, lifetime, read_only, note: purpose } => {
                let lifetime_us = lifetime.unwrap_or_default().as_micros();
                let request = v1::CreateTokenRequest {
                    identity: name_or_empty(identity),
                    lifetime_us: lifetime_us.try_into().unwrap_or(u64::MAX),
                    read_only,
                    note: purpose.unwrap_or_default(),
                };
                let made = remote.create_token(request).await?;
                let details = made.details.unwrap_or_default();
                let secret = json!({ "token": made.token, "url": made.url });
                context.output.result(joined([secret, describe(&details)]), || &made.token)?;
                note(format!(
                    "token {} stands for {} at {}/v1 until {}; it is not shown again",
                    details.id,
                    details.identity,
                    made.url,
                    time(details.expires_unix_us)
                ));
            }
            Self::List { identity, listing } => {
                let tokens = remote.tokens(&name_or_empty(identity)).await?;
                let sample = describe(&v1::Token::default());
                let list = List::of_records(&sample, tokens.iter().map(describe));
                listing.show(list.if_empty("no tokens"), &context.output)?;
            }
            Self::Revoke { id } => {
                let token = remote.revoke_token(id).await?;
                let text = || format!("revoked token {id} of {}", token.identity);
                context.output.result(describe(&token), text)?;
            }
        }
        Ok(())
    }
}
