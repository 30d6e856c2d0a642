//! The ISPs' service.

use cxp_proto::convert::{Field, invalid_argument, required, without_item};
use cxp_proto::v1::isp_service_server::IspService;
use cxp_proto::v1::list_pathlets_response::Entry;
use cxp_proto::v1::{self, AdvertiseResponse, Impact};
use cxp_topology::{Access, Asn, IxpId, Pathlet, PathletId, Timestamp, Window, parse_prefix};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::{Api, page, page_token, ticket};
use crate::leader::Task;
use crate::state::{Fault, Rejection, Serial, State};
use crate::stored::command::Kind;
use crate::stored::{AddPathlets, PutAccess, SetHealth, Ticket};

/// A stream is held in memory until it has been checked.
const MAX_STREAM_ITEMS: usize = 2_000_000;
const MAX_STREAM_BYTES: usize = 256 << 20;
/// It is then committed in parts of about this size, between which other writes get their turn.
const PART_BYTES: usize = 128 << 10;

/// The items of a bulk stream, and its key.
async fn gather<M: Message, T>(
    mut stream: Streaming<M>,
    open: impl Fn(M) -> (String, Vec<T>),
) -> Result<(String, Vec<T>), Status> {
    let (mut key, mut items, mut bytes) = (None, Vec::new(), 0);
    while let Some(message) = stream.message().await? {
        bytes += message.encoded_len();
        let (own_key, own_items) = open(message);
        key.get_or_insert(own_key);
        items.extend(own_items);
        if items.len() > MAX_STREAM_ITEMS || bytes > MAX_STREAM_BYTES {
            let limit = format!("{MAX_STREAM_ITEMS} items and {} MiB", MAX_STREAM_BYTES >> 20);
            return Err(Status::resource_exhausted(format!("a stream holds at most {limit}")));
        }
    }
    Ok((key.unwrap_or_default(), items))
}

impl Api {
    /// Checks all the items, then commits them part by part.
    async fn advertise<T: Message + 'static>(
        &self,
        (key, items): (String, Vec<T>),
        check: fn(&State, &[T]) -> Result<(), Rejection>,
        command: fn(Vec<T>) -> Kind,
    ) -> Result<Response<AdvertiseResponse>, Status> {
        self.confirmed().await?;
        let mut hash = xxhash_rust::xxh3::Xxh3::new();
        items.iter().for_each(|item| hash.update(&item.encode_length_delimited_to_vec()));
        let whole = ticket(&key, &AdvertiseResponse::default())?;
        let part_ticket = |part: usize| {
            let key = if part == 0 { key.clone() } else { format!("{key}\0{part}") };
            whole.as_ref().map(|_| Ticket { key, fingerprint: hash.digest() })
        };
        // A repeat passed this check the first time, whatever has happened since.
        let first = part_ticket(0);
        let checked =
            self.replica.study(move |state| match first.and_then(|first| state.recall(&first)) {
                Some(outcome) => outcome.map(|_| items),
                None => check(state, &items).map(|()| items),
            });
        let mut items = checked.await?.into_iter().peekable();
        let (mut total, mut parts) = (AdvertiseResponse::default(), 0..);
        while let Some(part) = parts.next().filter(|_| items.peek().is_some()) {
            let mut bytes = 0;
            let next = || {
                items.next_if(|_| bytes < PART_BYTES).inspect(|item| bytes += item.encoded_len())
            };
            let receipt =
                self.write(part_ticket(part), command(std::iter::from_fn(next).collect())).await?;
            total.changed += receipt.changed;
            total.unchanged += receipt.unchanged;
        }
        Ok(Response::new(total))
    }

    /// Commits a change to an offer, and waits for the repair of what it displaced.
    async fn disturb(
        &self,
        ticket: Option<Ticket>,
        command: Kind,
    ) -> Result<Response<Impact>, Status> {
        let displaced = self.write(ticket, command).await?.serials;
        if !displaced.is_empty() {
            self.leading()?.submit(None, Task::Settle).await?;
        }
        let state = self.state().await;
        let reservations = displaced.iter().filter_map(|&serial| state.reservation(Serial(serial)));
        let failed = reservations.filter(|held| held.failure.is_some()).count() as u64;
        Ok(Response::new(Impact { moved: displaced.len() as u64 - failed, failed }))
    }
}

#[tonic::async_trait]
impl IspService for Api {
    async fn advertise_pathlet(
        &self,
        call: Request<v1::AdvertisePathletRequest>,
    ) -> Result<Response<AdvertiseResponse>, Status> {
        let call = call.into_inner();
        let ticket = ticket(&call.idempotency_key, &call)?;
        let pathlets = vec![required(call.pathlet, "pathlet").map_err(invalid_argument)?];
        let receipt = self.write(ticket, Kind::AddPathlets(AddPathlets { pathlets })).await;
        let receipt = receipt.map_err(|status| without_item(&status))?;
        Ok(Response::new(AdvertiseResponse {
            changed: receipt.changed,
            unchanged: receipt.unchanged,
        }))
    }

    async fn advertise_pathlets(
        &self,
        call: Request<Streaming<v1::AdvertisePathletsRequest>>,
    ) -> Result<Response<AdvertiseResponse>, Status> {
        let bulk = gather(call.into_inner(), |part| (part.idempotency_key, part.pathlets)).await?;
        let command = |pathlets| Kind::AddPathlets(AddPathlets { pathlets });
        self.advertise(bulk, |state, pathlets| state.check_pathlets(pathlets).map(drop), command)
            .await
    }

    async fn update_pathlet(
        &self,
        call: Request<v1::UpdatePathletRequest>,
    ) -> Result<Response<Impact>, Status> {
        let call = call.into_inner();
        self.disturb(ticket(&call.idempotency_key, &call)?, Kind::UpdatePathlet(call)).await
    }

    async fn withdraw_pathlet(
        &self,
        call: Request<v1::WithdrawPathletRequest>,
    ) -> Result<Response<Impact>, Status> {
        let call = call.into_inner();
        self.disturb(ticket(&call.idempotency_key, &call)?, Kind::WithdrawPathlet(call.id)).await
    }

    async fn list_pathlets(
        &self,
        call: Request<v1::ListPathletsRequest>,
    ) -> Result<Response<v1::ListPathletsResponse>, Status> {
        let call = call.into_inner();
        let after = page_token::<PathletId>(&call.page_token)?;
        self.confirmed().await?;
        let state = self.state().await;
        let topology = state.topology();
        let exchange = |text: &Option<String>, field| {
            let known = |id: IxpId| topology.exchange_key(&id).map(|_| id);
            let id = text.as_ref().map(|text| text.parse().and_then(known)).transpose();
            id.field(field).map_err(invalid_argument)
        };
        let (from, to) = (exchange(&call.from_ixp, "from_ixp")?, exchange(&call.to_ixp, "to_ixp")?);
        let wanted = |pathlet: &Pathlet| {
            call.asn.is_none_or(|asn| asn == pathlet.asn.number())
                && from.as_ref().is_none_or(|id| *id == pathlet.from)
                && to.as_ref().is_none_or(|id| *id == pathlet.to)
        };
        let keys = topology.pathlets_after(after.as_ref()).filter(|&key| wanted(&topology[key]));
        let entries = keys.map(|key| {
            let SetHealth { down, slow_latency_us, .. } =
                Fault::command(state.fault(&topology[key].id), &topology[key].id);
            let booked_kbps = state.network().booked(key, Window::ALWAYS).kbps();
            (
                topology[key].id.to_string(),
                Entry {
                    pathlet: Some((&topology[key]).into()),
                    booked_kbps,
                    down,
                    slow_latency_us,
                },
            )
        });
        let (entries, next_page_token) = page(entries, call.page_size);
        Ok(Response::new(v1::ListPathletsResponse { entries, next_page_token }))
    }

    async fn advertise_access(
        &self,
        call: Request<Streaming<v1::AdvertiseAccessRequest>>,
    ) -> Result<Response<AdvertiseResponse>, Status> {
        let bulk = gather(call.into_inner(), |part| (part.idempotency_key, part.access)).await?;
        let command = |access| Kind::PutAccess(PutAccess { access });
        self.advertise(bulk, |state, access| state.check_access(access).map(drop), command).await
    }

    async fn withdraw_access(
        &self,
        call: Request<v1::WithdrawAccessRequest>,
    ) -> Result<Response<Impact>, Status> {
        let call = call.into_inner();
        self.disturb(ticket(&call.idempotency_key, &call)?, Kind::WithdrawAccess(call)).await
    }

    async fn list_compliance(
        &self,
        _: Request<v1::ListComplianceRequest>,
    ) -> Result<Response<v1::ListComplianceResponse>, Status> {
        self.confirmed().await?;
        Ok(Response::new(v1::ListComplianceResponse {
            records: self.state().await.compliance(Timestamp::now()),
        }))
    }

    async fn list_access(
        &self,
        call: Request<v1::ListAccessRequest>,
    ) -> Result<Response<v1::ListAccessResponse>, Status> {
        let call = call.into_inner();
        let after = page_token::<AccessToken>(&call.page_token)?;
        self.confirmed().await?;
        let state = self.state().await;
        let listed = state.topology().access_after(after.as_ref().map(|at| (at.0, at.1, &at.2)));
        let wanted = listed.filter(|access| call.asn.is_none_or(|asn| asn == access.asn.number()));
        let entries = wanted.map(|access| (AccessToken::of(&access), (&access).into()));
        let (access, next_page_token) = page(entries, call.page_size);
        Ok(Response::new(v1::ListAccessResponse { access, next_page_token }))
    }
}

/// The identity of the last access pathlet on a page.
struct AccessToken(ipnet::IpNet, Asn, IxpId);

impl AccessToken {
    fn of(access: &Access) -> String {
        format!("{} {} {}", access.prefix, access.asn, access.ixp)
    }
}

impl std::str::FromStr for AccessToken {
    type Err = cxp_topology::BadValue;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut parts = text.splitn(3, ' ');
        let mut next = || parts.next().unwrap_or_default();
        Ok(Self(parse_prefix(next())?, next().parse()?, next().parse()?))
    }
}
