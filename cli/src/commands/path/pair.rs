//! `cxp path pair`

use cxp_client::Remote;
use cxp_proto::new_key;
use cxp_proto::v1::PathRequest;
use cxp_proto::v1::admission::Outcome;
use cxp_topology::{BadValue, Endpoint, PortEnd};
use itertools::Itertools;

use super::request::Request;
use super::{activated, admitted, safe_to_repeat};
use crate::commands::reservation;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Pair {
    #[command(flatten)]
    first: Request,
    /// [default: as --from]
    #[arg(long, value_name = "ENDPOINT", conflicts_with = "from_port")]
    second_from: Option<Endpoint>,
    /// [default: as --to]
    #[arg(long, value_name = "ENDPOINT", conflicts_with = "from_port")]
    second_to: Option<Endpoint>,
    /// The second circuit needs a port or a VLAN of its own at each end
    #[arg(long, value_name = "ID[/VLAN]", requires = "from_port", requires = "second_to_port")]
    second_from_port: Option<PortEnd>,
    /// Its other end
    #[arg(long, value_name = "ID[/VLAN]", requires = "second_from_port")]
    second_to_port: Option<PortEnd>,
    /// [default: as --port-key]
    #[arg(long, value_name = "KEY", requires = "second_to_port")]
    second_port_key: Option<String>,
}

fn or_else(own: Option<impl ToString>, first: &str) -> String {
    own.map_or_else(|| first.into(), |own| own.to_string())
}

impl Pair {
    pub async fn run(self, remote: &Remote, output: &Output) -> anyhow::Result<()> {
        let mut first = self.first.to_wire();
        if !first.from_port.is_empty() && self.second_from_port.is_none() {
            let problem = "a pair of circuits needs --second-from-port and --second-to-port";
            return Err(BadValue::new(problem).into());
        }
        let second = PathRequest {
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
        let key = self.first.key.unwrap_or_else(new_key);
        let answer = remote.request_pair([first, second], key.clone()).await;
        let answer = answer.map_err(|status| safe_to_repeat(status, &key))?;
        if let Some(refusal) = answer.refusal {
            return admitted(Outcome::Refusal(refusal), output).map(drop);
        }
        let mut booked = Vec::new();
        for member in answer.reservations {
            booked.push(activated(remote, member).await);
        }
        let text = || booked.iter().map(reservation::details).join("\n\n");
        Ok(output.result(booked.iter().map(reservation::json).collect(), text)?)
    }
}
