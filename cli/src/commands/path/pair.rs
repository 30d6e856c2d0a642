//! `cxp path pair`

use cxp_client::Remote;
use cxp_proto::new_key;
use cxp_proto::v1::PathRequest;
use cxp_proto::v1::admission::Outcome;
use cxp_topology::{BadValue, Endpoint, PortEnd, ReservationName};
use itertools::Itertools;

use super::activation::Activation;
use super::request::Request;
use super::{admitted, safe_to_repeat};
use crate::commands::reservation;
use crate::exchange_names::ExchangeResolver;
use crate::output::Output;

const SECOND: &str = "The second path";

#[derive(clap::Args)]
pub struct Pair {
    #[command(flatten)]
    first: Request,
    /// [default: as --from]
    #[arg(long, value_name = "ENDPOINT", conflicts_with = "from_port")]
    #[arg(help_heading = SECOND)]
    second_from: Option<Endpoint>,
    /// [default: as --to]
    #[arg(long, value_name = "ENDPOINT", conflicts_with = "from_port")]
    #[arg(help_heading = SECOND)]
    second_to: Option<Endpoint>,
    /// The second circuit needs a port or a VLAN of its own at each end
    #[arg(long, value_name = "ID[/VLAN]", requires = "from_port", requires = "second_to_port")]
    #[arg(help_heading = SECOND)]
    second_from_port: Option<PortEnd>,
    /// Its other end
    #[arg(long, value_name = "ID[/VLAN]", requires = "second_from_port")]
    #[arg(help_heading = SECOND)]
    second_to_port: Option<PortEnd>,
    /// [default: as --port-key]
    #[arg(long, value_name = "KEY", requires = "second_to_port")]
    #[arg(help_heading = SECOND)]
    second_port_key: Option<String>,
    /// [default: the --name, with -2 after it]
    #[arg(long, value_name = "NAME")]
    #[arg(help_heading = SECOND)]
    second_name: Option<ReservationName>,
    #[command(flatten)]
    activation: Activation,
}

fn or_else(own: Option<impl ToString>, first: &str) -> String {
    own.map_or_else(|| first.into(), |own| own.to_string())
}

impl Pair {
    pub async fn run(mut self, remote: &Remote, output: &Output) -> anyhow::Result<()> {
        self.activation.check_hold(&self.first)?;
        let key = self.first.key.take().unwrap_or_else(new_key);
        let exchanges = ExchangeResolver::new(remote);
        let mut first = self.first.resolve(&exchanges).await?;
        exchanges.endpoints("--second-from", &mut self.second_from).await?;
        exchanges.endpoints("--second-to", &mut self.second_to).await?;
        if !first.from_port.is_empty() && self.second_from_port.is_none() {
            let problem = "a pair of circuits needs --second-from-port and --second-to-port";
            return Err(BadValue::new(problem).into());
        }
        let second_name =
            if first.name.is_empty() { String::new() } else { format!("{}-2", first.name) };
        let second = PathRequest {
            name: or_else(self.second_name, &second_name),
            src: or_else(self.second_from, &first.src),
            dst: or_else(self.second_to, &first.dst),
            from_port: or_else(self.second_from_port, &first.from_port),
            to_port: or_else(self.second_to_port, &first.to_port),
            port_key: or_else(self.second_port_key, &first.port_key),
            diverse_from: String::new(),
            ..first.clone()
        };
        if first.diverse_from.is_empty() {
            first.diverse_isps = false;
            first.diverse_ixps = false;
        }
        let answer = remote.request_pair([first, second], key.clone()).await;
        let answer = answer.map_err(|status| safe_to_repeat(status, &key))?;
        if let Some(refusal) = answer.refusal {
            return admitted(Outcome::Refusal(refusal), output).map(drop);
        }
        let mut booked = answer.reservations;
        self.activation.wait(remote, &mut booked).await;
        let text = || booked.iter().map(reservation::details).join("\n\n");
        output.result(booked.iter().map(reservation::json).collect(), text)?;
        booked.iter().try_for_each(|member| self.activation.check(member))
    }
}
