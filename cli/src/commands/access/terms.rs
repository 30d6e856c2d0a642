//! `cxp access set` and `cxp access terms`

use cxp_client::Remote;
use cxp_proto::v1::list_access_terms_response::Entry;
use cxp_proto::v1::set_access_terms_request::Reflectors;
use cxp_proto::v1::{AccessMeasurement, PreviewImpactRequest, SetAccessTermsRequest};
use cxp_topology::{Asn, Bandwidth, IxpId, Latency, Money};
use itertools::Itertools;
use serde_json::{Value, json};

use crate::commands::offer::{Price, show_impact, tariff_json};
use crate::confirmation::Confirmation;
use crate::exchange_names::ExchangeResolver;
use crate::listing::List;
use crate::output::{Output, joined, note};
use crate::quantity::{delay, offered_bandwidth, offered_latency, rate};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cxp access set --asn 64512 --ixp ams-ix --capacity 10G --price 0.05
  cxp access set --asn 64512 --ixp ams-ix --from-bgp 3ms --reflectors 192.0.2.53")]
#[command(group(clap::ArgGroup::new("terms").required(true).multiple(true)
    .args(["capacity", "unlimited", "price", "from_bgp", "no_bgp", "reflectors"])))]
pub struct Change {
    /// The access ISP's AS number
    #[arg(long)]
    asn: Asn,
    #[arg(long)]
    ixp: IxpId,
    /// The most that reservations may take into the exchange, and again out of it
    #[arg(long, value_name = "Q", value_parser = offered_bandwidth, allow_hyphen_values = true)]
    capacity: Option<Bandwidth>,
    /// Take that limit away
    #[arg(long, conflicts_with = "capacity")]
    unlimited: bool,
    #[command(flatten)]
    price: Price,
    /// Make the ISP's announcements to the anchor access pathlets, of this latency unless a community
    /// names another
    #[arg(long, value_name = "Q", value_parser = offered_latency, allow_hyphen_values = true)]
    from_bgp: Option<Latency>,
    /// Stop that, and withdraw those access pathlets
    #[arg(long, conflicts_with = "from_bgp")]
    no_bgp: bool,
    /// All the STAMP reflectors that the anchor is to measure; with no value, none [default port: 862]
    #[arg(long, value_name = "IP[:PORT],...", value_delimiter = ',', num_args = 0..=1)]
    reflectors: Option<Vec<String>>,
    #[command(flatten)]
    confirmation: Confirmation,
}

impl Change {
    pub async fn run(mut self, remote: &Remote, output: &Output) -> anyhow::Result<()> {
        ExchangeResolver::new(remote).id("--ixp", &mut self.ixp).await?;
        let change = SetAccessTermsRequest {
            asn: self.asn.number(),
            ixp: self.ixp.to_string(),
            capacity_kbps: self.capacity.map(Bandwidth::kbps),
            unlimited: self.unlimited,
            tariff: self.price.tariff()?.as_ref().map(Into::into),
            bgp_latency_us: self.from_bgp.map(|latency| latency.micros().into()),
            no_bgp: self.no_bgp,
            reflectors: self.reflectors.map(|addresses| Reflectors { addresses }),
            ..Default::default()
        };
        let changes =
            PreviewImpactRequest { set_access_terms: vec![change.clone()], ..Default::default() };
        self.confirmation.for_changes(remote, changes).await?;
        let done = format!("set the terms of {} at {}", self.asn, self.ixp);
        show_impact(output, remote.set_access_terms(change).await?, &done)?;
        if self.from_bgp.is_some() {
            note(
                "its announcements follow within seconds; what those displace is not counted here",
            );
        }
        Ok(())
    }
}

pub async fn list(remote: &Remote, asn: Option<Asn>) -> anyhow::Result<List> {
    let listed = remote.access_terms(asn.map(Asn::number)).await?;
    let header = [
        "ISP",
        "EXCHANGE",
        "CAPACITY",
        "BOOKED IN",
        "BOOKED OUT",
        "PRICE",
        "FROM BGP",
        "REFLECTORS",
    ];
    Ok(List::new(&header, &json(&Entry::default()))
        .aliases(&[("price", "price_per_mbps"), ("from_bgp", "learned")])
        .with(listed.iter().map(|entry| (json(entry), row(entry)))))
}

fn json(entry: &Entry) -> Value {
    let terms = entry.terms.clone().unwrap_or_default();
    let reflector = |it: &AccessMeasurement| {
        json!({
            "address": it.reflector,
            "latency_ms": it.latency_us.map(|micros| delay(micros).ms()),
            "problem": Some(&it.problem).filter(|problem| !problem.is_empty()),
        })
    };
    let own = json!({
        "asn": terms.asn,
        "ixp": terms.ixp,
        "capacity_mbps": terms.capacity_kbps.map(|kbps| rate(kbps).mbps()),
        "booked_in_mbps": rate(entry.entering_kbps).mbps(),
        "booked_out_mbps": rate(entry.leaving_kbps).mbps(),
        "bgp_latency_ms": terms.bgp_latency_us.map(|micros| delay(micros).ms()),
        "learned": entry.learned,
        "refused": entry.refused,
        "reflectors": entry.measurements.iter().map(reflector).collect::<Value>(),
    });
    joined([own, tariff_json(terms.tariff)])
}

fn row(entry: &Entry) -> [String; 8] {
    let Entry { learned, refused, .. } = entry;
    let terms = entry.terms.clone().unwrap_or_default();
    let from_bgp = |micros| format!("{learned} at {}, {refused} refused", delay(micros));
    let reflector = |it: &AccessMeasurement| {
        let finding = it.latency_us.map_or(it.problem.clone(), |micros| delay(micros).to_string());
        format!("{} ({finding})", it.reflector)
    };
    [
        format!("AS{}", terms.asn),
        terms.ixp,
        terms.capacity_kbps.map_or("unlimited".into(), |kbps| rate(kbps).to_string()),
        rate(entry.entering_kbps).to_string(),
        rate(entry.leaving_kbps).to_string(),
        Money::from_micros(terms.tariff.unwrap_or_default().micros_per_mbps).to_string(),
        terms.bgp_latency_us.map(from_bgp).unwrap_or_default(),
        entry.measurements.iter().map(reflector).join(", "),
    ]
}
