//! What a caller has shown to prove who it is: a certificate, or a token of the HTTP API.

use std::fmt::Write;

use cxp_engine::state::Token;
use cxp_proto::Bearer;
use cxp_topology::Timestamp;
use ring::digest::{SHA256, digest};
use ring::rand::{SystemRandom, generate};

/// Lets a scanner recognise a token that has leaked.
const PREFIX: &str = "cxp_";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credential {
    pub bearer: Bearer,
    /// The id of its token, if it is one.
    pub token: Option<u64>,
}

impl From<Bearer> for Credential {
    fn from(bearer: Bearer) -> Self {
        Self { bearer, token: None }
    }
}

impl From<&Token> for Credential {
    fn from(token: &Token) -> Self {
        // The revocation of an identity marks its tokens one by one, so they need no time of issue.
        let issued = Timestamp::MAX;
        let bearer = Bearer { identity: token.identity.clone(), issued, expires: token.expires() };
        Self { bearer, token: Some(token.details.id) }
    }
}

/// The random part of a token. Its 256 bits make a salt or a slow hash needless.
pub struct Secret(String);

impl Secret {
    /// `None` if the system has no random numbers to give.
    pub fn generate() -> Option<Self> {
        let bytes: [u8; 32] = generate(&SystemRandom::new()).ok()?.expose();
        let mut hex = String::new();
        for byte in bytes {
            write!(hex, "{byte:02x}").ok()?;
        }
        Some(Self(hex))
    }

    pub fn hash(&self) -> Vec<u8> {
        digest(&SHA256, self.0.as_bytes()).as_ref().into()
    }

    /// The token as its holder sends it.
    pub fn with_id(&self, id: u64) -> String {
        format!("{PREFIX}{id}_{}", self.0)
    }

    /// Undoes [`Self::with_id`].
    pub fn parse(token: &str) -> Option<(u64, Self)> {
        let (id, secret) = token.strip_prefix(PREFIX)?.split_once('_')?;
        Some((id.parse().ok()?, Self(secret.into())))
    }
}
