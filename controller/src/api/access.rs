//! The access ISPs' service.

use cxp_engine::state::{AccessPoint, Serial, State, tenant};
use cxp_engine::stored::command::Kind;
use cxp_engine::view::access_user;
use cxp_proto::convert::{Field, invalid_argument};
use cxp_proto::v1::access_service_server::AccessService;
use cxp_proto::v1::{
    list_access_terms_response, list_refused_routes_response, list_sessions_response,
};
use cxp_proto::{Identity, v1};
use cxp_topology::{Asn, BadValue, Invalid, IxpId};
use ipnet::IpNet;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::guard::Caller;
use super::isp::is_visible;
use super::{Api, idempotency, page, page_token};
use crate::leader::Leader;

/// The ISP that a call is about. An ISP may leave its own number out.
fn subject(asn: Option<u32>) -> Result<Asn, Status> {
    let caller = Caller::current();
    let own = match tenant(Some(caller.identity())) {
        Some(Identity::Isp(own)) => Some(own.number()),
        _ => None,
    };
    let unnamed = || Invalid::new("asn", "an operator must name the ISP, as with --asn");
    let asn = asn.or(own).ok_or_else(unnamed).map_err(invalid_argument)?;
    if !is_visible()(asn) {
        let problem = format!("{} cannot act for another ISP", caller.identity());
        return Err(Status::permission_denied(problem));
    }
    Asn::new(asn).field("asn").map_err(invalid_argument)
}

/// The last terms on a page.
struct TermsToken(AccessPoint);

impl std::str::FromStr for TermsToken {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let (asn, ixp) = text.split_once(' ').unwrap_or_default();
        Ok(Self((ixp.parse()?, asn.parse()?)))
    }
}

fn measurement(
    leader: &Leader,
    state: &State,
    (ixp, asn): &AccessPoint,
    address: std::net::SocketAddr,
) -> v1::AccessMeasurement {
    let reflector = address.to_string();
    let is_it = |it: &&v1::AccessMeasurement| it.asn == asn.number() && it.reflector == reflector;
    let exchange = state.topology().exchange_key(ixp).ok();
    let measured = exchange.and_then(|exchange| {
        leader.anchors.routers(exchange, |report| report.measurements.iter().find(is_it).cloned())
    });
    let problem = match measured {
        _ if state.offers().access_behind_reflector(ixp, *asn, address.ip()).is_none() => {
            "no access pathlet holds it"
        }
        Some(Some(measurement)) => return measurement,
        Some(None) => "its anchor has not measured it yet",
        None => "its anchor is out of touch, or has no --stamp",
    };
    v1::AccessMeasurement {
        asn: asn.number(),
        reflector,
        latency_us: None,
        problem: problem.into(),
    }
}

#[tonic::async_trait]
impl AccessService for Api {
    type WatchAccessUsersStream = ReceiverStream<Result<v1::AccessUser, Status>>;

    async fn set_access_terms(
        &self,
        call: Request<v1::SetAccessTermsRequest>,
    ) -> Result<Response<v1::Impact>, Status> {
        let call = call.into_inner();
        self.disturb(idempotency(&call.idempotency_key, &call)?, Kind::SetAccessTerms(call)).await
    }

    async fn list_access_terms(
        &self,
        call: Request<v1::ListAccessTermsRequest>,
    ) -> Result<Response<v1::ListAccessTermsResponse>, Status> {
        let call = call.into_inner();
        let last = page_token::<TermsToken>(&call.page_token)?.map(|token| token.0);
        let leader = self.confirmed().await?;
        let tables = leader.routes.tables().await;
        let state = self.state().await;
        let is_visible = is_visible();
        let wanted = state.offers().access_terms_after(last).filter(|((_, asn), _)| {
            is_visible(asn.number()) && call.asn.is_none_or(|wanted| wanted == asn.number())
        });
        let entries = wanted.map(|(point, terms)| {
            let [entering, leaving] = state.booked_access(point);
            let measured = |address: &_| measurement(&leader, &state, point, *address);
            let entry = list_access_terms_response::Entry {
                terms: Some(terms.to_wire(point)),
                entering_kbps: entering.kbps(),
                leaving_kbps: leaving.kbps(),
                learned: state.offers().learned_count(point) as u64,
                refused: tables.get(point).map_or(0, |table| table.refused_count() as u64),
                measurements: terms.reflectors.iter().map(measured).collect(),
            };
            (format!("{} {}", point.1, point.0), entry)
        });
        let (entries, next_page_token) = page(entries, call.page_size);
        Ok(Response::new(v1::ListAccessTermsResponse { entries, next_page_token }))
    }

    async fn list_access_users(
        &self,
        call: Request<v1::ListAccessUsersRequest>,
    ) -> Result<Response<v1::ListAccessUsersResponse>, Status> {
        let call = call.into_inner();
        let asn = subject(call.asn)?;
        let first = page_token::<u64>(&call.page_token)?.map_or(0, |last| last.saturating_add(1));
        self.confirmed().await?;
        let state = self.state().await;
        let onwards = state.index().access_users.onwards_from((asn, Serial(first)));
        let own = onwards.take_while(|(isp, _)| *isp == asn);
        let users = own.filter_map(|(_, serial)| {
            Some((serial.0.to_string(), access_user(state.reservation(serial)?, asn, &state)))
        });
        let (mut users, next_page_token) = page(users, call.page_size);
        users.retain(|user| !user.uses.is_empty());
        Ok(Response::new(v1::ListAccessUsersResponse { users, next_page_token }))
    }

    async fn watch_access_users(
        &self,
        call: Request<v1::WatchAccessUsersRequest>,
    ) -> Result<Response<Self::WatchAccessUsersStream>, Status> {
        self.watch_users(subject(call.into_inner().asn)?).await.map(Response::new)
    }

    async fn list_sessions(
        &self,
        call: Request<v1::ListSessionsRequest>,
    ) -> Result<Response<v1::ListSessionsResponse>, Status> {
        let call = call.into_inner();
        let skipped = page_token::<usize>(&call.page_token)?.unwrap_or(0);
        let leader = self.confirmed().await?;
        let is_visible = is_visible();
        let mut sessions = leader.sessions(&*self.state().await);
        sessions.retain(|(_, it)| is_visible(it.asn) && call.asn.is_none_or(|asn| asn == it.asn));
        let entries = (1_usize..).zip(sessions).skip(skipped).map(|(count, (ixp, session))| {
            let entry =
                list_sessions_response::Entry { ixp: ixp.to_string(), session: Some(session) };
            (count.to_string(), entry)
        });
        let (entries, next_page_token) = page(entries, call.page_size);
        Ok(Response::new(v1::ListSessionsResponse { entries, next_page_token }))
    }

    async fn list_refused_routes(
        &self,
        call: Request<v1::ListRefusedRoutesRequest>,
    ) -> Result<Response<v1::ListRefusedRoutesResponse>, Status> {
        let call = call.into_inner();
        let asn = subject(Some(call.asn))?;
        let ixp: IxpId = call.ixp.parse().field("ixp").map_err(invalid_argument)?;
        let last = page_token::<IpNet>(&call.page_token)?;
        let leader = self.confirmed().await?;
        self.exchange_key(&call.ixp).await?;
        let tables = leader.routes.tables().await;
        let refused = tables.get(&(ixp, asn)).into_iter().flat_map(|it| it.refused_after(last));
        let entries = refused.map(|(prefix, origin_asn, reason)| {
            let prefix = prefix.to_string();
            let reason = reason.to_string();
            (prefix.clone(), list_refused_routes_response::Entry { prefix, origin_asn, reason })
        });
        let (entries, next_page_token) = page(entries, call.page_size);
        Ok(Response::new(v1::ListRefusedRoutesResponse { entries, next_page_token }))
    }
}
