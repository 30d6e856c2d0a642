//! The ISPs' service.

use cxp_engine::leader::{Depth, Rehearsal};
use cxp_engine::state::{Fault, Maintenance, Serial, acts_for};
use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{AddPathlets, IdempotencyKey, PutAccess, SetHealth};
use cxp_proto::convert::{Field, invalid_argument, required, without_item};
use cxp_proto::v1::isp_service_server::IspService;
use cxp_proto::v1::list_pathlets_response::Entry;
use cxp_proto::v1::{self, AdvertiseResponse, Impact};
use cxp_topology::{Access, Asn, IxpId, Pathlet, PathletId, Window, parse_prefix};
use tonic::{Request, Response, Status, Streaming};

use super::guard::Caller;
use super::{Api, idempotency, page, page_token, unexpected};
use crate::leader::{Answer, Task};

const MAX_STUCK_NAMED: usize = 10_000;

/// Whether the caller may see what this ISP offers.
pub(super) fn is_visible() -> impl Fn(u32) -> bool {
    let caller = Caller::current();
    move |asn| acts_for(Some(caller.identity()), asn)
}

impl Api {
    /// Commits a change to an offer, and waits for the repair of what it displaced.
    pub(super) async fn disturb(
        &self,
        idempotency: Option<IdempotencyKey>,
        command: Kind,
    ) -> Result<Response<Impact>, Status> {
        let displaced = self.write(idempotency, command).await?.serials;
        self.after_repairs(displaced).await.map(Response::new)
    }

    /// Waits for the repair of the reservations with these serials.
    pub(super) async fn after_repairs(&self, displaced: Vec<u64>) -> Result<Impact, Status> {
        if !displaced.is_empty() {
            self.leading()?.submit(Default::default(), None, Task::Settle).await?;
        }
        Ok(cxp_engine::view::impact(&*self.state().await, displaced.into_iter().map(Serial)))
    }

    /// Finds who could make way for maintenance. With a command, then puts it into the calendar.
    async fn schedule(
        &self,
        work: Maintenance,
        idempotency: Option<IdempotencyKey>,
        command: Option<Kind>,
    ) -> Result<Response<v1::AnnounceMaintenanceResponse>, Status> {
        let leader = self.leading()?;
        let task = Task::Rehearse(Rehearsal::new(work).into());
        let rehearsal = match leader.submit(Caller::current().origin(), None, task).await? {
            Answer::Done(receipt) => receipt,
            answer => return Err(unexpected(&answer)),
        };
        let mut id = 0;
        if let Some(command) = command {
            id = self.write(idempotency, command).await?.maintenance;
            leader.submit(Default::default(), None, Task::Settle).await?;
        }
        let state = self.state().await;
        let stuck = rehearsal
            .serials
            .iter()
            .filter_map(|&serial| state.reservation(Serial(serial)))
            .filter(|reservation| reservation.is_visible_to(Some(Caller::current().identity())));
        Ok(Response::new(v1::AnnounceMaintenanceResponse {
            id,
            movable: rehearsal.changed,
            stuck: rehearsal.serials.len() as u64,
            stuck_ids: stuck
                .take(MAX_STUCK_NAMED)
                .map(|reservation| reservation.id.to_string())
                .collect(),
        }))
    }
}

#[tonic::async_trait]
impl IspService for Api {
    async fn advertise_pathlet(
        &self,
        call: Request<v1::AdvertisePathletRequest>,
    ) -> Result<Response<AdvertiseResponse>, Status> {
        let call = call.into_inner();
        let idempotency = idempotency(&call.idempotency_key, &call)?;
        let pathlets = vec![required(call.pathlet, "pathlet").map_err(invalid_argument)?];
        let receipt = self.write(idempotency, Kind::AddPathlets(AddPathlets { pathlets })).await;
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
        let open = |part: v1::AdvertisePathletsRequest| (part.idempotency_key, part.pathlets);
        let command = |pathlets| Kind::AddPathlets(AddPathlets { pathlets });
        self.advertise(
            call.into_inner(),
            open,
            |state, actor, items| state.check_pathlets(actor, items, drop),
            command,
        )
        .await
    }

    async fn update_pathlet(
        &self,
        call: Request<v1::UpdatePathletRequest>,
    ) -> Result<Response<Impact>, Status> {
        let call = call.into_inner();
        self.disturb(idempotency(&call.idempotency_key, &call)?, Kind::UpdatePathlet(call)).await
    }

    async fn withdraw_pathlet(
        &self,
        call: Request<v1::WithdrawPathletRequest>,
    ) -> Result<Response<Impact>, Status> {
        let call = call.into_inner();
        self.disturb(idempotency(&call.idempotency_key, &call)?, Kind::WithdrawPathlet(call.id))
            .await
    }

    async fn sync_pathlets(
        &self,
        call: Request<Streaming<v1::SyncPathletsRequest>>,
    ) -> Result<Response<v1::SyncPathletsResponse>, Status> {
        self.sync(call.into_inner()).await.map(Response::new)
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
        let from = exchange(&call.from_ixp, "from_ixp")?;
        let to = exchange(&call.to_ixp, "to_ixp")?;
        let is_visible = is_visible();
        let wanted = |pathlet: &Pathlet| {
            is_visible(pathlet.asn.number())
                && call.asn.is_none_or(|asn| asn == pathlet.asn.number())
                && from.as_ref().is_none_or(|id| *id == pathlet.from)
                && to.as_ref().is_none_or(|id| *id == pathlet.to)
        };
        let keys = topology.pathlets_after(after.as_ref()).filter(|&key| wanted(&topology[key]));
        let entries = keys.map(|key| {
            let pathlet = &topology[key];
            let fault = state.health().fault(&pathlet.id);
            let SetHealth { down, slow_latency_us, .. } = Fault::command(fault, &pathlet.id);
            let handoff_problem = state.health().handoff_problem(&pathlet.id).cloned();
            let booked_kbps = state.network().booked(key, Window::ALWAYS).kbps();
            (
                pathlet.id.to_string(),
                Entry {
                    pathlet: Some(pathlet.into()),
                    booked_kbps,
                    down,
                    slow_latency_us,
                    fault: fault.map(Fault::name).unwrap_or_default().into(),
                    capacity_kbps: pathlet.tunnel.as_ref().map(|_| pathlet.capacity().kbps()),
                    mismatch: state.mismatch(pathlet).unwrap_or_default(),
                    handoff_problem: handoff_problem.unwrap_or_default(),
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
        let open = |part: v1::AdvertiseAccessRequest| (part.idempotency_key, part.access);
        let command = |access| Kind::PutAccess(PutAccess { access });
        self.advertise(
            call.into_inner(),
            open,
            |state, actor, items| state.check_access(actor, items, drop),
            command,
        )
        .await
    }

    async fn withdraw_access(
        &self,
        call: Request<v1::WithdrawAccessRequest>,
    ) -> Result<Response<Impact>, Status> {
        let call = call.into_inner();
        self.disturb(idempotency(&call.idempotency_key, &call)?, Kind::WithdrawAccess(call)).await
    }

    async fn announce_maintenance(
        &self,
        call: Request<v1::AnnounceMaintenanceRequest>,
    ) -> Result<Response<v1::AnnounceMaintenanceResponse>, Status> {
        let call = call.into_inner();
        self.leading()?;
        let idempotency = idempotency(&call.idempotency_key, &call)?;
        let wire = required(call.maintenance, "maintenance").map_err(invalid_argument)?;
        let state = self.state().await;
        let now = self.replica.now(&state);
        let work = state.check_maintenance(&wire, Some(Caller::current().identity()), now)?;
        drop(state);
        let command = (!call.dry_run).then_some(Kind::AnnounceMaintenance(wire));
        self.schedule(work, idempotency, command).await
    }

    async fn change_maintenance(
        &self,
        call: Request<v1::ChangeMaintenanceRequest>,
    ) -> Result<Response<v1::AnnounceMaintenanceResponse>, Status> {
        let mut call = call.into_inner();
        self.confirmed().await?;
        let idempotency = idempotency(&call.idempotency_key, &call)?;
        let state = self.state().await;
        let now = self.replica.now(&state);
        let checked = state.changed_maintenance(&call, Some(Caller::current().identity()), now);
        let earlier = idempotency.as_ref().and_then(|key| state.recall(key));
        drop(state);
        let work = match (checked, earlier) {
            (Ok(work), _) => work,
            // A repeat passed the check the first time, whatever has happened since.
            (Err(_), Some(Ok(_))) => {
                let answer = v1::AnnounceMaintenanceResponse { id: call.id, ..Default::default() };
                return Ok(Response::new(answer));
            }
            (Err(rejection), _) => return Err(rejection.into()),
        };
        call.idempotency_key.clear();
        let command = (!call.dry_run).then_some(Kind::ChangeMaintenance(call));
        self.schedule(work, idempotency, command).await
    }

    async fn cancel_maintenance(
        &self,
        call: Request<v1::CancelMaintenanceRequest>,
    ) -> Result<Response<v1::CancelMaintenanceResponse>, Status> {
        let call = call.into_inner();
        self.write(idempotency(&call.idempotency_key, &call)?, Kind::CancelMaintenance(call.id))
            .await?;
        Ok(Response::new(v1::CancelMaintenanceResponse {}))
    }

    async fn list_maintenance(
        &self,
        call: Request<v1::ListMaintenanceRequest>,
    ) -> Result<Response<v1::ListMaintenanceResponse>, Status> {
        let call = call.into_inner();
        let caller = Caller::current();
        let first = page_token::<u64>(&call.page_token)?.map_or(0, |last| last.saturating_add(1));
        self.confirmed().await?;
        let state = self.state().await;
        let own = state
            .calendar()
            .maintenance_from(first)
            .filter(|work| work.is_visible_to(Some(caller.identity())));
        let (maintenance, next_page_token) = page(
            own.map(|work| (work.announced.id.to_string(), work.announced.clone())),
            call.page_size,
        );
        Ok(Response::new(v1::ListMaintenanceResponse { maintenance, next_page_token }))
    }

    async fn list_signals(
        &self,
        call: Request<v1::ListSignalsRequest>,
    ) -> Result<Response<v1::ListSignalsResponse>, Status> {
        let depth = if call.get_ref().rough { Depth::Rough } else { Depth::Full };
        Ok(Response::new(v1::ListSignalsResponse { signals: self.signals(depth).await? }))
    }

    async fn list_compliance(
        &self,
        _: Request<v1::ListComplianceRequest>,
    ) -> Result<Response<v1::ListComplianceResponse>, Status> {
        self.confirmed().await?;
        let state = self.state().await;
        let mut records = state.compliance(self.replica.now(&state));
        let is_visible = is_visible();
        records.retain(|record| is_visible(record.asn));
        Ok(Response::new(v1::ListComplianceResponse { records }))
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
        let is_visible = is_visible();
        let wanted = listed
            .filter(|access| is_visible(access.asn.number()))
            .filter(|access| call.asn.is_none_or(|asn| asn == access.asn.number()));
        let wire = |access| (&state.offers().as_advertised(access)).into();
        let entries = wanted.map(|access| (AccessToken::of(&access), wire(access)));
        let (access, next_page_token): (Vec<v1::Access>, _) = page(entries, call.page_size);
        let mut response = v1::ListAccessResponse { next_page_token, ..Default::default() };
        for (index, wire) in (0..).zip(&access) {
            let current = Access::try_from(wire).ok().and_then(|it| state.offers().current(&it));
            let Some(current) = current else { continue };
            let problem = state.health().access_problem(&current);
            response.problems.extend(problem.map(|problem| (index, problem.clone())));
            let latency_us = current.latency.micros().into();
            response
                .slow_latency_us
                .extend((latency_us > wire.latency_us).then_some((index, latency_us)));
            response.from_bgp.extend(state.offers().is_learned(&current).then_some(index));
        }
        Ok(Response::new(v1::ListAccessResponse { access, ..response }))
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
