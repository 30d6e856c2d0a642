//! The entries of the model's multipart replies.

use prost::bytes::BufMut;

use super::{Flow, Meter, State, Traits};
use crate::openflow::wire::matching::Match;
use crate::openflow::wire::{ANY, Count, part, u32_at, u64_at};

/// `None` if the switch does not know the request.
pub fn entries(state: &State, part: u8, request: &[u8]) -> Option<Vec<Vec<u8>>> {
    let State { traits, tables, ports, .. } = state;
    let flows = tables.flows.iter().filter(|flow| {
        let mask = u64_at(request, 24).unwrap();
        let out_port = u32_at(request, 4).unwrap();
        flow.cookie & mask == u64_at(request, 16).unwrap() & mask
            && (out_port == ANY || flow.output() == Some(out_port))
    });
    let meters =
        tables.meters.iter().filter(|(id, _)| [ANY, **id].contains(&u32_at(request, 0).unwrap()));
    Some(match part {
        part::FLOW => flows.map(|it| flow(it, traits)).collect(),
        part::AGGREGATE => {
            let packets: u64 = flows.map(|flow| flow.count.packets).sum();
            vec![[packets, 0, 0].map(u64::to_be_bytes).concat()]
        }
        part::METER_FEATURES if traits.max_meters > 0 => {
            vec![words(&[traits.max_meters, traits.band_types, traits.meter_flags.into(), 1 << 24])]
        }
        part::METER_CONFIG if traits.max_meters > 0 => meters
            .map(|(&id, it)| {
                words(&[24 << 16 | u32::from(it.flags), id, 0x1_0010, it.rate, it.burst, 0])
            })
            .collect(),
        part::METER if traits.max_meters > 0 => {
            meters.map(|(&id, meter)| meter_stats(id, meter, state)).collect()
        }
        part::GROUP_FEATURES if traits.has_groups => {
            vec![words(&[0b1111, 0b1111, 9, 9, 9, 9999, 0, 0, 0, 0])]
        }
        part::GROUP_DESC if traits.has_groups => {
            let header =
                |id, buckets: &[u8]| words(&[(8 + buckets.len() as u32) << 16 | 3 << 8, id]);
            tables.groups.iter().map(|(&id, it)| [&header(id, it), &it[..]].concat()).collect()
        }
        part::PORT_DESC if traits.describes_ports => {
            ports.iter().map(|(&number, &bits)| port(number, bits)).collect()
        }
        _ => return None,
    })
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn count(count: Count, is_hidden: bool) -> Vec<u8> {
    let counters = if is_hidden { [u64::MAX; 2] } else { [count.packets, count.bytes] };
    counters.map(u64::to_be_bytes).concat()
}

pub fn port(number: u32, state: u32) -> Vec<u8> {
    words(&[number, 0, 0, 0, 0, 0, 0, 0, 0, state, 0, 0, 0, 0, 0, 0])
}

fn meter_stats(id: u32, meter: &Meter, state: &State) -> Vec<u8> {
    let users = state.tables.flows.iter().filter(|flow| flow.meter == Some(id)).count();
    let offered = count(meter.offered, state.traits.hides_offered);
    let dropped = count(meter.dropped, state.traits.hides_drops);
    [words(&[id, 56 << 16, 0, users as u32]), offered, vec![0; 8], dropped].concat()
}

fn flow(flow: &Flow, traits: &Traits) -> Vec<u8> {
    let mut fields: Vec<_> = flow.matching.fields().collect();
    let mut instructions = Vec::from_iter(flow.meter.map(|id| words(&[6 << 16 | 8, id])));
    let header = words(&[4 << 16 | (8 + flow.actions.len() as u32), 0]);
    instructions.push([&header, &flow.actions[..]].concat());
    if traits.reorders_fields {
        fields.reverse();
        instructions.reverse();
    }
    if traits.rewrites_entries {
        // Clear-actions, which changes nothing here.
        instructions.push(words(&[5 << 16 | 8, 0]));
    }
    let mut entry = words(&[0, 0, 0, u32::from(flow.priority) << 16, flow.flags.into(), 0]);
    entry.put_u64(flow.cookie);
    entry.extend(count(flow.count, traits.hides_offered && traits.hides_drops));
    Match(fields.concat()).encode(&mut entry);
    entry.extend(instructions.concat());
    let length = entry.len() as u16;
    entry[..2].copy_from_slice(&length.to_be_bytes());
    entry
}
