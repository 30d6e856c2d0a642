//! From a query to its answer. There is no recursion: a name outside the zone is refused.

use std::net::IpAddr;
use std::sync::Arc;

use cxp_planner::Map;
use cxp_topology::BadValue;
use hickory_proto::op::{Edns, Header, Message, MessageType, Metadata, OpCode, ResponseCode};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsCode, EdnsOption};
use hickory_proto::rr::rdata::{NS, SOA};
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::BinDecodable;
use ipnet::IpNet;
use parking_lot::RwLock;

use crate::answers::{Answers, host_name};

/// What DNS Flag Day 2020 settled on.
const UDP_BYTES: u16 = 1232;
const NS_TTL: u32 = 3600;

pub struct Zone {
    name: Name,
    apex: Name,
    servers: Vec<Name>,
    ttl: u32,
    answers: RwLock<Option<Arc<Answers>>>,
}

impl Zone {
    /// It serves one `name`, in the zone `apex`, which by default is the name's parent.
    pub fn new(
        name: &str,
        apex: Option<&str>,
        servers: &[String],
        ttl: u32,
    ) -> Result<Self, BadValue> {
        let name = host_name(name)?;
        let apex = apex.map_or_else(|| Ok(name.base_name()), host_name)?;
        if apex.is_root() || !apex.zone_of(&name) {
            return Err(BadValue::new(format!("{name} is not in a zone {apex}")));
        }
        let mut servers: Vec<_> =
            servers.iter().map(|server| host_name(server)).collect::<Result<_, _>>()?;
        if let Some(inside) = servers.iter().find(|server| apex.zone_of(server)) {
            return Err(BadValue::new(format!(
                "the name server {inside} must be outside {apex}, which has no address for it"
            )));
        }
        servers.extend(servers.is_empty().then(|| host_name("localhost")).transpose()?);
        Ok(Self { name, apex, servers, ttl, answers: RwLock::default() })
    }

    /// A map that cannot be served leaves the last one in place.
    pub(crate) fn publish(&self, map: Map) -> Result<Arc<Answers>, BadValue> {
        let answers = Arc::new(Answers::new(map)?);
        if let Some(alias) =
            answers.aliases().find(|alias| self.name == self.apex || self.apex.zone_of(alias))
        {
            return Err(BadValue::new(format!(
                "the answer {alias} is a host name, which must be outside the zone, and cannot stand at its top"
            )));
        }
        *self.answers.write() = Some(answers.clone());
        Ok(answers)
    }

    /// `None` for what is not a query, which must get no answer.
    pub(crate) fn answer(&self, bytes: &[u8], sender: IpAddr, is_udp: bool) -> Option<Vec<u8>> {
        let asked = Header::from_bytes(bytes)
            .ok()
            .filter(|it| it.metadata.message_type == MessageType::Query)?
            .metadata;
        let mut reply = Message::response(asked.id, asked.op_code);
        reply.metadata = Metadata::response_from_request(&asked);
        let query = Message::from_vec(bytes);
        let limit = query.as_ref().map_or(512, |it| it.max_payload().min(UDP_BYTES));
        reply.metadata.response_code =
            query.map_or(ResponseCode::FormErr, |query| self.fill(query, sender, &mut reply));
        let whole = reply.to_vec().ok()?;
        if is_udp && whole.len() > limit.into() {
            reply.truncate().to_vec().ok()
        } else {
            Some(whole)
        }
    }

    fn fill(&self, query: Message, sender: IpAddr, reply: &mut Message) -> ResponseCode {
        if let Some(asked) = &query.edns {
            reply
                .edns
                .insert(Edns::new())
                .set_max_payload(UDP_BYTES)
                .set_dnssec_ok(asked.flags().dnssec_ok);
        }
        let Ok([question]) = <[_; 1]>::try_from(query.queries) else {
            let is_query = query.metadata.op_code == OpCode::Query;
            return if is_query { ResponseCode::FormErr } else { ResponseCode::NotImp };
        };
        let owner = question.name.clone();
        let wanted = question.query_type;
        let class = question.query_class;
        reply.queries.push(question);
        let subnet =
            match query.edns.as_ref().map(|edns| (edns.version(), edns.option(EdnsCode::Subnet))) {
                _ if query.metadata.op_code != OpCode::Query => return ResponseCode::NotImp,
                Some((1.., _)) => return ResponseCode::BADVERS,
                Some((_, Some(EdnsOption::Subnet(subnet)))) => {
                    match IpNet::new(subnet.addr(), subnet.source_prefix()) {
                        Ok(prefix) if prefix == prefix.trunc() => Some(prefix),
                        _ => return ResponseCode::FormErr,
                    }
                }
                _ => None,
            };
        if class != DNSClass::IN
            || !self.apex.zone_of(&owner)
            || matches!(wanted, RecordType::AXFR | RecordType::IXFR)
        {
            return ResponseCode::Refused;
        }
        let Some(answers) = self.answers.read().clone() else { return ResponseCode::ServFail };
        let (record, mut scope) = (|ttl, data| Record::from_rdata(owner.clone(), ttl, data), 0);
        if owner == self.apex && wanted == RecordType::SOA {
            reply.answers.push(self.start_of_authority());
        } else if owner == self.apex && wanted == RecordType::NS {
            reply.answers.extend(
                self.servers.iter().map(|server| record(NS_TTL, RData::NS(NS(server.clone())))),
            );
        } else if owner == self.name {
            // A subnet of no bits asks that the client be left out of it (RFC 7871, 7.1.2).
            let client = subnet.filter(|it| it.prefix_len() > 0).map(|it| it.addr());
            reply.answers.extend(
                answers
                    .draw(client.unwrap_or(sender), wanted)
                    .map(|data| record(self.ttl, data.clone())),
            );
            if !reply.answers.is_empty()
                && let Some(client) = client
            {
                scope = answers.map.scope(client);
            }
        }
        if let Some((edns, subnet)) = reply.edns.as_mut().zip(subnet) {
            edns.options_mut().insert(EdnsOption::Subnet(ClientSubnet::new(
                subnet.addr(),
                subnet.prefix_len(),
                scope,
            )));
        }
        reply.metadata.authoritative = true;
        reply.authorities.extend(reply.answers.is_empty().then(|| self.start_of_authority()));
        if owner.zone_of(&self.name) { ResponseCode::NoError } else { ResponseCode::NXDomain }
    }

    /// No secondary copies this zone, so the serial and the timers of transfers mean nothing.
    fn start_of_authority(&self) -> Record {
        let contact = self.apex.prepend_label("hostmaster").unwrap_or_else(|_| self.apex.clone());
        let data = SOA::new(self.servers[0].clone(), contact, 1, 3600, 600, 86_400, self.ttl);
        Record::from_rdata(self.apex.clone(), self.ttl, RData::SOA(data))
    }
}
