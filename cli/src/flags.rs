//! From a field of the API to the flag that gave it its value.

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Command};
use itertools::Itertools;

/// The arguments that can fill a field, where they are not named after it. The usual one is first.
const ARGUMENTS: &[(&str, &[&str])] = &[
    ("src", &["from", "from-port"]),
    ("dst", &["to", "to-port"]),
    ("from_ixp", &["from"]),
    ("to_ixp", &["to"]),
    ("second.src", &["second-from"]),
    ("second.dst", &["second-to"]),
    ("max_latency_us", &["latency"]),
    ("end_unix_us", &["end", "for", "start"]),
    ("duration_us", &["for"]),
    ("lifetime_us", &["lifetime", "for"]),
    ("max_wait_us", &["wait"]),
    ("until_unix_us", &["max-end"]),
    ("unix_us", &["time"]),
    ("avoid_asns", &["avoid-isp"]),
    ("avoid_ixps", &["avoid-ixp"]),
    ("gamma_micros_per_ms", &["gamma"]),
    ("protection", &["protect"]),
    ("receivers", &["receiver", "receivers"]),
    ("join", &["receivers"]),
    ("leave", &["receivers"]),
    ("direction", &["reverse"]),
    ("flow", &["flow", "src-prefix", "dst-prefix", "protocol", "src-port", "dst-port"]),
    ("tariff", &["price", "price-steps", "price-discount"]),
    ("location", &["latitude", "longitude"]),
    ("bgp_latency_us", &["from-bgp"]),
    ("idempotency_key", &["key"]),
    ("id", &["id", "circuit", "ixp"]),
    ("port_id", &["id"]),
    ("pathlet_id", &["pathlet", "lose-pathlet"]),
    ("risk_group", &["lose-risk-group"]),
    ("asn", &["asn", "lose-isp"]),
    ("ixp", &["ixp", "lose-ixp"]),
    ("commission_ppm", &["share"]),
];
const UNITS: [&str; 4] = ["_unix_us", "_us", "_kbps", "_micros"];

struct Flag {
    name: String,
    /// As the command's help has it: `--from`, or `<ID>`.
    shown: String,
    is_typed: bool,
}

/// The arguments of the subcommand that is being run.
pub struct Flags(Vec<Flag>);

impl Flags {
    pub fn of(command: &Command, matches: &ArgMatches) -> Self {
        if let Some((name, matches)) = matches.subcommand()
            && let Some(subcommand) = command.find_subcommand(name)
        {
            return Self::of(subcommand, matches);
        }
        let is_typed = |id: &str| {
            let is_present = matches.ids().any(|present| present == id);
            is_present && matches.value_source(id) == Some(ValueSource::CommandLine)
        };
        let flag = |argument: &Arg| {
            let id = argument.get_id().as_str();
            let value_name = argument.get_value_names().and_then(<[_]>::first);
            let shown = match argument.get_long() {
                Some(long) => format!("--{long}"),
                None => format!("<{}>", value_name.map_or(id, |name| name.as_str())),
            };
            Flag { name: argument.get_long().unwrap_or(id).into(), shown, is_typed: is_typed(id) }
        };
        Self(command.get_arguments().map(flag).collect())
    }

    /// Turns `FIELD: problem` into `FLAG: problem`. Any other message stays as it is.
    pub fn reword(&self, message: &str) -> String {
        let reworded = |(field, problem)| Some(format!("{}: {problem}", self.for_field(field)?));
        message.split_once(": ").and_then(reworded).unwrap_or_else(|| message.into())
    }

    /// Those that were typed, or else the usual one.
    fn for_field(&self, field: &str) -> Option<String> {
        let names = match ARGUMENTS.iter().find(|(known, _)| *known == field) {
            Some((_, names)) => names.iter().map(ToString::to_string).collect(),
            None => vec![named_after(field)],
        };
        let find = |name: &String| self.0.iter().find(|flag| flag.name == *name);
        let typed = names.iter().filter_map(find).filter(|flag| flag.is_typed);
        let typed = typed.map(|flag| &flag.shown).join(", ");
        if typed.is_empty() { Some(find(names.first()?)?.shown.clone()) } else { Some(typed) }
    }
}

fn named_after(field: &str) -> String {
    let field = field.strip_prefix("flow.").unwrap_or(field);
    let bare = UNITS.iter().find_map(|unit| field.strip_suffix(unit)).unwrap_or(field);
    bare.replace(['_', '.'], "-")
}

#[test]
fn a_field_is_named_as_it_was_typed() {
    let request = "path request --from a --to b --bandwidth 1G";
    for (line, field, expected) in [
        (format!("{request} --for 2h"), "end_unix_us", "--for"),
        (format!("{request} --end +2h"), "end_unix_us", "--end"),
        (request.into(), "bandwidth_kbps", "--bandwidth"),
        (request.into(), "budget_micros", "--budget"),
        (request.into(), "flow.dst_prefix", "--dst-prefix"),
        (format!("{request} --protocol 1 --dst-port 5"), "flow", "--protocol, --dst-port"),
        (request.into(), "flow", "flow"),
        ("path pair --from a --to b --bandwidth 1G".into(), "second.name", "--second-name"),
        ("path show web".into(), "id", "<ID>"),
        ("what-if --lose-isp 1".into(), "asn", "--lose-isp"),
        ("access set --asn 1 --ixp a --from-bgp 1ms".into(), "bgp_latency_us", "--from-bgp"),
        ("audit".into(), "no leader", "no leader"),
    ] {
        let command = crate::command_line();
        let words = ["cxp"].into_iter().chain(line.split(' '));
        let flags = Flags::of(&command, &command.clone().get_matches_from(words));
        assert_eq!(flags.reword(&format!("{field}: bad")), format!("{expected}: bad"), "{line}");
    }
}
