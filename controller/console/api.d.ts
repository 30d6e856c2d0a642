// What the console reads of the API's answers. The .proto files say what each field means.

/** The fields of a request. */
type Fields = Record<string, unknown>;
type Paged = { next_page_token: string };
type Windowed = { start_unix_us?: number; end_unix_us?: number };
type Numbers<Name extends string> = Record<Name, number>;
type Texts<Name extends string> = Record<Name, string>;

type Exchange = Texts<"id" | "name"> & { location?: Numbers<"latitude" | "longitude"> };
type ExchangeEntry = Texts<"data_address" | "fault"> & {
  exchange: Exchange;
  anchor_connected: boolean;
};
type Bundle = Numbers<"a" | "b" | "pathlets" | "faulty" | "offered_kbps" | "booked_kbps">;
type Survey = { exchanges: Exchange[]; bundles: Bundle[]; all_bundles: number };

type Handoff = { port: number; vlan?: number };
interface Tariff extends Numbers<"micros_per_mbps" | "discount_micros"> {
  steps: Numbers<"from_kbps" | "micros_per_mbps">[];
  basis: string;
}
interface Pathlet extends Windowed, Texts<"id" | "from_ixp" | "to_ixp"> {
  asn: number;
  bandwidth_kbps: number;
  latency_us: number;
  from_handoff?: Handoff;
  to_handoff?: Handoff;
  tariff?: Tariff;
  risk_groups: string[];
  mtu?: number;
  tunnel?: Texts<"from" | "to">;
  dscp: number;
}
interface PathletEntry extends Texts<"fault" | "mismatch" | "handoff_problem"> {
  pathlet: Pathlet;
  booked_kbps: number;
  capacity_kbps?: number;
  slow_latency_us?: number;
}
type Advertised = Numbers<"changed" | "unchanged">;
type Impact = Numbers<"moved" | "failed" | "degraded">;
interface ReadTable extends Record<"problems" | "warnings", string[]> {
  pathlets: Pathlet[];
  access: Access[];
  exchanges: Exchange[];
}

type Access = Texts<"prefix" | "ixp"> & Numbers<"asn" | "latency_us"> & { handoff?: Handoff };
interface AccessTerms {
  asn: number;
  ixp: string;
  capacity_kbps?: number;
  tariff?: Tariff;
  bgp_latency_us?: number;
  reflectors: string[];
}
interface AccessTermsEntry extends Numbers<
  "entering_kbps" | "leaving_kbps" | "learned" | "refused"
> {
  terms: AccessTerms;
  measurements: { reflector: string; latency_us?: number; problem: string }[];
}
interface AccessUser {
  reservation_id: string;
  bandwidth_kbps: number;
  uses: { ixp: string; is_egress: boolean; flow?: FlowMatch; label?: number; is_live: boolean }[];
}
type BgpSession = Texts<"address" | "state" | "last_error"> &
  Numbers<"asn" | "time_in_state_us" | "received" | "announced">;

interface Maintenance extends Windowed, Texts<"announcer" | "note"> {
  id: number;
  pathlet_id?: string;
  asn?: number;
  ixp?: string;
}
type Announced = Numbers<"movable" | "stuck"> & { stuck_ids: string[] };
type Compliance = Numbers<"asn" | "outages" | "down_us" | "slowdowns" | "slow_us" | "displaced">;
interface Signal extends Numbers<"max_latency_us" | "demand_kbps" | "scarcity"> {
  from_ixp: string;
  to_ixp: string;
  requests?: number;
}

type FlowMatch = Texts<"src_prefix" | "dst_prefix"> &
  Partial<Numbers<"protocol" | "src_port" | "dst_port">>;
type Receiver = { dst: string; max_latency_us?: number };
interface Protection extends Numbers<"data_legs" | "parity_legs"> {
  kind: string;
  disjoint_isps: boolean;
  disjoint_ixps: boolean;
}
interface PathRequest extends Windowed, Texts<"name" | "src" | "dst" | "from_port" | "to_port"> {
  bandwidth_kbps: number;
  max_latency_us: number;
  flow?: FlowMatch;
  bidirectional: boolean;
  protection?: Protection;
  budget_micros?: number;
  gamma_micros_per_ms?: number;
  receivers: Receiver[];
  mtu?: number;
  burst_us?: number;
  hold_us?: number;
  max_wait_us?: number;
  max_hops?: number;
  avoid_asns: number[];
  avoid_ixps: string[];
  pinned: boolean;
  sender: string;
  reverse_sender: string;
  customer: string;
}
interface Leg extends Texts<"direction" | "receiver">, Numbers<"index" | "latency_us"> {
  pathlet_ids: string[];
  ixps: string[];
  ingress_label?: number;
  egress_label?: number;
  measured_latency_us?: number;
  measured_loss?: number;
}
type Counters = Numbers<"packets" | "policed_packets">;
interface Reservation extends Texts<"id" | "state" | "reason" | "owner"> {
  request: PathRequest;
  legs: Leg[];
  missing_anchors: string[];
  diverse_from_ids: string[];
  created_unix_us: number;
  ended_unix_us?: number;
  price_micros?: number;
  counters?: Counters;
  reverse_counters?: Counters;
  steering: { asn: number; means: string; problem: string }[];
}
type Refusal = { reason: string };
type Admission = { reservation?: Reservation; refusal?: Refusal };
type Quote = { price_micros: number; leg: Leg; warning: string };
type Hop = { pathlet: Pathlet; leg_index: number } & Texts<"direction" | "receiver"> &
  Partial<Numbers<"measured_latency_us" | "measured_loss" | "to_egress_us">>;
type Sample = { unix_us: number } & Partial<
  Numbers<"forward_bps" | "reverse_bps" | "policed_pps" | "latency_us" | "loss">
>;
interface Charge
  extends
    Numbers<"rate_bps" | "start_unix_us" | "time_us" | "amount_micros" | "deduction_micros">,
    Texts<"kind" | "party" | "reservation_id" | "pathlet_id" | "basis" | "customer"> {
  access?: { asn: number; ixp: string; is_egress: boolean };
}

type Port = Texts<"id" | "ixp" | "owner" | "remote"> &
  Numbers<"number" | "speed_kbps" | "first_vlan" | "last_vlan">;
interface PortCircuit
  extends Windowed, Texts<"reservation_id" | "end" | "other_end" | "requester" | "state"> {
  bandwidth_kbps: number;
  awaits_consent: boolean;
}
interface PortEntry {
  port: Port;
  booked_kbps: number;
  circuits: PortCircuit[];
  keys: { key: string; port: string; max_bandwidth_kbps?: number; once: boolean }[];
}

interface Token extends Texts<"identity" | "note" | "creator">, Numbers<"id" | "expires_unix_us"> {
  read_only: boolean;
  revoked_unix_us?: number;
}
interface Grant {
  identity: string;
  prefixes: string[];
  origin_asns: number[];
  max_reservations?: number;
  max_bandwidth_kbps?: number;
  max_access?: number;
  max_billing_lines?: number;
  max_advance_us?: number;
  revoked_unix_us?: number;
}
type GrantImpact = Numbers<"access_count" | "ended_count" | "displaced_count">;
type LoggedEvent = Numbers<"number" | "unix_us"> & Texts<"actor" | "action" | "subject">;

interface Member extends Partial<
  Numbers<"version" | "lag_entries" | "clock_offset_us" | "snapshot_progress">
> {
  id: number;
  address: string;
  voter: boolean;
  problem: string;
}
interface Round extends Numbers<
  "unix_us" | "took_us" | "planned" | "moved" | "restored" | "admitted"
> {
  saved_micros: number;
  above_bound_micros: number;
  out_of_time: boolean;
}
interface Health {
  leader: Numbers<"id" | "term" | "applied_index" | "cluster_version"> & {
    leader: boolean;
    members: Member[];
  };
  anchors: { ixp: string; connected: boolean; ever_connected: boolean; unconfirmed: number }[];
  faults: { pathlet_id: string; slow_latency_us?: number }[];
  rounds: Round[];
}
type Score = Numbers<"before" | "after" | "bound">;
interface RoundReport extends Partial<
  Record<"unrestored" | "waiting" | "payout_micros" | "booked_kbps", Score>
> {
  moves: { reservation_id: string; from_pathlet_ids: string[]; to_pathlet_ids: string[] }[];
  moved: number;
  reservations: number;
  out_of_time: boolean;
  is_partial: boolean;
}
type Loss = { pathlet_id?: string; risk_group?: string; asn?: number; ixp?: string };
type Harm = Numbers<
  "failed" | "failed_kbps" | "degraded" | "degraded_kbps" | "moved" | "gained" | "at_risk"
> &
  Numbers<"lost_revenue_micros" | "gained_revenue_micros" | "payout_change_micros">;

/** The answer of each route that the console calls. */
interface Routes {
  "GET /v1/network": Survey;
  "GET /v1/search": { reservations: Reservation[]; has_more: boolean };
  "POST /v1/quotes": { quotes: Quote[]; refusal?: Refusal; approximate: boolean };
  "POST /v1/paths": Admission;
  "POST /v1/pairs": { reservations: Reservation[]; refusal?: Refusal };
  "GET /v1/paths/{id}": Reservation;
  "PATCH /v1/paths/{id}": Admission;
  "DELETE /v1/paths/{id}": Reservation;
  "POST /v1/paths/{id}/commit": Reservation;
  "POST /v1/paths/{id}/ping": { sent: number; latencies_us: number[] };
  "POST /v1/paths/{id}/trace": { hops: Hop[] };
  "GET /v1/paths/{id}/history": { reservation: Reservation; history: LoggedEvent[] };
  "GET /v1/paths/{id}/samples": Numbers<"step_us" | "now_unix_us"> & {
    samples: Sample[];
    is_recorded: boolean;
  };
  "GET /v1/charges": Paged & { charges: Charge[]; end_unix_us: number; commission_ppm?: number };
  "PUT /v1/commission": unknown;

  "GET /v1/ports": Paged & { entries: PortEntry[] };
  "POST /v1/ports": unknown;
  "DELETE /v1/ports/{id}": unknown;
  "POST /v1/port-keys": unknown;
  "POST /v1/ports/{port_id}/revoke-key": unknown;
  "POST /v1/circuits/{reservation_id}/accept": unknown;
  "DELETE /v1/circuits/{reservation_id}": unknown;

  "GET /v1/tokens": Paged & { tokens: Token[] };
  "POST /v1/tokens": { token: string; details: Token };
  "DELETE /v1/tokens/{id}": Token;

  "POST /v1/tables": ReadTable;
  "POST /v1/previews/impact": Impact;
  "GET /v1/pathlets": Paged & { entries: PathletEntry[] };
  "POST /v1/pathlets": Advertised;
  "POST /v1/bulk/pathlets": Advertised;
  "POST /v1/sync/pathlets": Numbers<"added" | "changed" | "withdrawn" | "unchanged"> &
    Record<"added_ids" | "changed_ids" | "withdrawn_ids", string[]> & {
      impact: Impact;
      changed_terms?: string[];
    };
  "PATCH /v1/pathlets/{id}": Impact;
  "DELETE /v1/pathlets/{id}": Impact;
  "GET /v1/access": Paged & {
    access: Access[];
    problems: Record<number, string>;
    slow_latency_us: Record<number, number>;
    from_bgp: number[];
  };
  "POST /v1/access": Advertised;
  "DELETE /v1/access": Impact;
  "GET /v1/access/terms": Paged & { entries: AccessTermsEntry[] };
  "POST /v1/access/terms": Impact;
  "GET /v1/access/users": Paged & { users: AccessUser[] };
  "GET /v1/bgp/sessions": Paged & { entries: { ixp: string; session: BgpSession }[] };
  "GET /v1/maintenance": Paged & { maintenance: Maintenance[] };
  "POST /v1/maintenance": Announced;
  "PATCH /v1/maintenance/{id}": Announced;
  "DELETE /v1/maintenance/{id}": unknown;
  "GET /v1/compliance": { records: Compliance[] };
  "GET /v1/signals": { signals: Signal[] };

  "GET /v1/exchanges": { entries: ExchangeEntry[] };
  "POST /v1/exchanges": Advertised;
  "DELETE /v1/exchanges/{id}": { withdrawn: number; impact: Impact };
  "GET /v1/grants": Paged & { grants: Grant[] };
  "POST /v1/previews/grant": GrantImpact;
  "PATCH /v1/grants/{identity}": unknown;
  "PATCH /v1/grants/{identity}/limits": unknown;
  "POST /v1/grants/{identity}/revoke": unknown;
  "GET /v1/search/events": { events: LoggedEvent[]; next_before_number?: number };
  "GET /v1/health": Health;
  "GET /v1/time": { problem: string };
  "POST /v1/nodes/{id}": unknown;
  "POST /v1/hand-over": { leader_id: number };
  "GET /v1/audit": Numbers<"reservations" | "switches_checked"> &
    Record<"violations" | "switches_away", string[]>;
  "POST /v1/rounds": RoundReport;
  "POST /v1/what-if": Numbers<"refusals_admitted" | "refusals_admitted_kbps"> & {
    harm: Harm;
    effects: { change: string; reservation: Reservation }[];
  };
  "GET /v1/failures": Numbers<"tried" | "untried"> & { failures: { loss: Loss; harm: Harm }[] };
}
