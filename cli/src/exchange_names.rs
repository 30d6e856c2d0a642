//! Finds the exchange that a user means by an id or a name.

use cxp_client::Remote;
use cxp_topology::{BadValue, Endpoint, IxpId, Receiver};
use itertools::Itertools;
use tokio::sync::OnceCell;

use crate::suggestion::{did_you_mean, quoted};

const MAX_LISTED: usize = 5;

/// The ids and names of some exchanges.
pub struct ExchangeNames(Vec<(IxpId, String)>);

impl FromIterator<(IxpId, String)> for ExchangeNames {
    fn from_iter<I: IntoIterator<Item = (IxpId, String)>>(all: I) -> Self {
        Self(all.into_iter().collect())
    }
}

impl ExchangeNames {
    /// An exact id wins. Otherwise one id or one name must equal the text, in any capitals.
    /// An error starts with the flag.
    pub fn find(&self, flag: &str, typed: &IxpId) -> Result<IxpId, BadValue> {
        if self.0.iter().any(|(id, _)| id == typed) {
            return Ok(typed.clone());
        }
        let wanted = typed.as_str().to_lowercase();
        let spellings =
            self.0.iter().flat_map(|(id, name)| [(id.as_str(), id), (name.as_str(), id)]);
        let equal = spellings.clone().filter(|(spelling, _)| spelling.to_lowercase() == wanted);
        let fitting: Vec<_> = equal.map(|(_, id)| id).dedup().collect();
        let shown = quoted(typed.as_str());
        let problem = match fitting[..] {
            [only] => return Ok(only.clone()),
            [] => {
                let spellings = spellings.map(|(spelling, id)| (spelling, id.as_str()));
                format!("unknown exchange {shown}{}", did_you_mean(&wanted, spellings))
            }
            _ => format!(
                "{shown} fits {} exchanges; give the id of one, such as {}",
                fitting.len(),
                fitting.iter().take(MAX_LISTED).join(", ")
            ),
        };
        Err(BadValue::new(format!("{flag}: {problem}")))
    }
}

/// Puts ids in the place of names. It asks the cluster for its exchanges once, when it first needs them.
pub struct ExchangeResolver<'a> {
    remote: &'a Remote,
    names: OnceCell<ExchangeNames>,
}

impl<'a> ExchangeResolver<'a> {
    pub fn new(remote: &'a Remote) -> Self {
        Self { remote, names: OnceCell::new() }
    }

    async fn fetch(&self) -> anyhow::Result<ExchangeNames> {
        let listed = self.remote.exchanges().await?.into_iter().filter_map(|entry| entry.exchange);
        listed.map(|exchange| Ok((exchange.id.parse()?, exchange.name))).collect()
    }

    pub async fn id(&self, flag: &str, typed: &mut IxpId) -> anyhow::Result<()> {
        *typed = self.names.get_or_try_init(|| self.fetch()).await?.find(flag, typed)?;
        Ok(())
    }

    pub async fn ids(
        &self,
        flag: &str,
        typed: impl IntoIterator<Item = &mut IxpId>,
    ) -> anyhow::Result<()> {
        for id in typed {
            self.id(flag, id).await?;
        }
        Ok(())
    }

    /// Addresses stay as they are.
    pub async fn endpoints(
        &self,
        flag: &str,
        typed: impl IntoIterator<Item = &mut Endpoint>,
    ) -> anyhow::Result<()> {
        for endpoint in typed {
            if let Endpoint::Exchange(id) = endpoint {
                self.id(flag, id).await?;
            }
        }
        Ok(())
    }

    pub async fn receivers(&self, flag: &str, typed: &mut [Receiver]) -> anyhow::Result<()> {
        for receiver in typed {
            let mut endpoint = receiver.endpoint().clone();
            self.endpoints(flag, [&mut endpoint]).await?;
            *receiver = Receiver::new(endpoint, receiver.max_latency);
        }
        Ok(())
    }
}

#[test]
fn only_a_whole_id_or_name_stands_for_an_exchange() {
    let known = [
        ("de-cix", "DE-CIX Frankfurt"),
        ("linx", "LINX"),
        ("lon2", "linx"),
        ("ix-br", "IX.br São Paulo"),
    ];
    let names: ExchangeNames =
        known.into_iter().map(|(id, name)| (id.parse().unwrap(), name.into())).collect();
    let find = |text: &str| match names.find("--to", &text.parse().unwrap()) {
        Ok(id) => id.to_string(),
        Err(bad) => bad.to_string(),
    };
    assert_eq!(find("linx"), "linx");
    assert_eq!(find("DE-CIX"), "de-cix");
    assert_eq!(find("ix.br SÃO paulo"), "ix-br");
    assert_eq!(
        find("LINX"),
        "--to: \"LINX\" fits 2 exchanges; give the id of one, such as linx, lon2"
    );
    for near in ["decix", "Frankfurt", "Frankfrut"] {
        let expected = format!("--to: unknown exchange \"{near}\" (did you mean \"de-cix\"?)");
        assert_eq!(find(near), expected);
    }
    assert_eq!(find("Tokyo"), "--to: unknown exchange \"Tokyo\"");
}
