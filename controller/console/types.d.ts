// The JSON of the messages in proto/cxp/v1 and controller/proto/cxp/console/v1, as far as it is read.

interface Exchange {
  id: string;
  name: string;
  location: { latitude: number; longitude: number } | null;
}
interface Bundle {
  a: number;
  b: number;
  pathlets: number;
  faulty: number;
  offered_kbps: number;
  booked_kbps: number;
}
interface Survey {
  exchanges: Exchange[];
  bundles: Bundle[];
  all_bundles: number;
}

interface PathRequest {
  src: string;
  dst: string;
  bandwidth_kbps: number;
  max_latency_us: number;
  start_unix_us: number | null;
  end_unix_us: number | null;
  budget_micros?: number;
  receivers?: { dst: string }[];
}
interface Leg {
  direction: number;
  index: number;
  receiver: string;
  ixps: string[];
  pathlet_ids: string[];
  latency_us: number;
  measured_latency_us: number | null;
  measured_loss: number | null;
}
interface Reservation {
  id: string;
  request: PathRequest;
  state: number;
  reason: string;
  owner: string;
  legs: Leg[];
  missing_anchors: string[];
  price_micros: number | null;
  created_unix_us: number;
  ended_unix_us: number | null;
  counters: { packets: number; bytes: number; policed_packets: number } | null;
  reverse_counters: Reservation["counters"];
}
interface Quote {
  price_micros: number;
  leg: Leg;
}
interface Refusal {
  reason: string;
}
interface Maintenance {
  subject: Record<string, string | number>;
  start_unix_us: number | null;
  end_unix_us: number;
  note: string;
}

interface Health {
  leader: {
    id: number;
    leader: boolean;
    term: number;
    applied_index: number;
    members: { id: number; address: string; voter: boolean }[];
  };
  lags: Record<number, number>;
  anchors: { ixp: string; connected: boolean; ever_connected: boolean; unconfirmed: number }[];
  faults: { pathlet_id: string; slow_latency_us: number | null }[];
  rounds: {
    unix_us: number;
    took_us: number;
    planned: number;
    moved: number;
    out_of_time: boolean;
    restored: number;
    admitted: number;
    saved_micros: number;
    above_bound_micros: number;
  }[];
}

interface Session {
  token: string;
  identity: string;
}

/** What each call answers. */
interface Answers {
  login: Session;
  logout: null;
  survey: Survey;
  search: { reservations: Reservation[]; has_more: boolean };
  inspect: {
    reservation: Reservation;
    history: { unix_us: number; actor: string; action: string; subject: string }[];
  };
  health: Health;
  quote: { quotes: Quote[]; refusal: Refusal | null };
  request: { outcome: { Reservation?: Reservation; Refusal?: Refusal } };
  modify: Answers["request"];
  commit: Reservation;
  release: Reservation;
  maintenance: { maintenance: Maintenance[] };
}

type Child = Node | string;

/** A page of the console. It is refreshed for as long as it is shown. */
interface View {
  nodes: Child[];
  refresh: () => Promise<void>;
}
