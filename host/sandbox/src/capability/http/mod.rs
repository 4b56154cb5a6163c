//! `--allow-http ORIGIN`: requests to an origin, through `wasi:http`.
//!
//! The host does not follow redirects. A guest follows them itself, so each hop is checked.

mod credentials;
mod doubt;
mod empty_body;
mod metered;
mod origin;
mod send;
mod services;
mod tracestate;

use std::borrow::Cow;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use backstitch_net::{AddressPolicy, ConnectOptions, Sender};
use wasmtime::component::Linker;
use wasmtime_wasi::WasiCtx;
use wasmtime_wasi_http::WasiHttpCtx;

use self::doubt::ResponseHistory;
use self::origin::HostPattern;
pub use self::origin::Origin;
pub(crate) use self::services::ServiceCapability;
use self::tracestate::TraceState;
use super::grants::{Denial, Grants, flag_hint};
use super::store_data::StoreData;
use super::{Capability, Need, StepArgument};
use crate::limits::{MAX_HEADERS, saturate};
use crate::{Call, Connections, Failure, GrantError, lock};

pub(crate) struct HttpCapability;

/// Sends requests to the granted origins.
pub(crate) struct HttpClient {
    connections: Connections,
    /// Made on the first request, since many runs send none.
    sender: OnceLock<Sender>,
}

impl HttpClient {
    /// A sender that connects only to addresses that are public or that the operator granted.
    fn sender(&self, grants: &Grants) -> &Sender {
        self.sender.get_or_init(|| {
            self.connections.sender(ConnectOptions {
                addresses: address_policy(grants),
                ..ConnectOptions::default()
            })
        })
    }
}

/// An instance keeps no connection between calls: each request uses the client of its own call.
impl PartialEq for HttpClient {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Why a request was denied.
pub(crate) enum DeniedRequest<'a> {
    /// Its origin is not granted.
    Origin(&'a Origin),
    /// Its origin is granted, but resolves to this private address, which is not.
    Address(&'a Origin, SocketAddr),
}

/// What one call has done over HTTP, with origins and services together.
#[derive(Default)]
pub(crate) struct HttpUsage {
    trace_state: Option<TraceState>,
    responses: Mutex<ResponseHistory>,
    requests: AtomicU32,
    in_flight: AtomicU32,
    /// Body bytes, sent and received.
    bytes: AtomicU64,
}

impl Capability for HttpCapability {
    const FLAG: &'static str = "--allow-http";
    const KEPT_IF_UNLISTED: bool = true;
    const STORED_IF_EMPTY: bool = true;

    type Grant = Origin;
    type Opened = HttpClient;
    type Denied<'a> = DeniedRequest<'a>;
    type PerInstance = WasiHttpCtx;
    type PerCall = HttpUsage;

    fn parse(text: &str) -> Result<Origin, GrantError> {
        text.parse()
    }

    fn name(origin: &Origin) -> Cow<'_, str> {
        origin.to_string().into()
    }

    /// Either side may have the wildcard, so this keeps the narrower of each matching pair.
    fn narrow(granted: Vec<Origin>, allowed: &[String]) -> Result<Vec<Origin>, GrantError> {
        let allowed: Vec<Origin> = allowed
            .iter()
            .map(|entry| entry.parse())
            .collect::<Result<_, _>>()?;
        let kept = granted
            .iter()
            .filter(|origin| allowed.iter().any(|it| it.covers(origin)));
        let narrower = allowed.iter().filter(|origin| {
            granted.iter().any(|it| it.covers(origin)) && !granted.contains(origin)
        });
        Ok(kept.chain(narrower).cloned().collect())
    }

    fn denial(grants: &Grants, denied: DeniedRequest<'_>) -> String {
        let origin = match denied {
            DeniedRequest::Origin(origin) => origin,
            DeniedRequest::Address(origin, address) => {
                return format!(
                    "{origin} resolves to {}, which is not a public address; allow that too with {}",
                    address.ip(),
                    flag_hint::<Self>(&origin.at(address).to_string())
                );
            }
        };
        let text = origin.to_string();
        let is_granted = grants.operator().covers(origin);
        let covers = |entry: &String| entry.parse::<Origin>().is_ok_and(|it| it.covers(origin));
        let as_host = grants.denial::<Self>(Denial {
            what: &text,
            flag_value: (!is_granted).then_some(&text),
            allow_entry: &text,
            is_allowed_by: &|allowed| allowed.iter().any(covers),
        });
        // `http://payments` may be a service or a host, until the operator grants it as one of them.
        match origin.service() {
            Some(name) if grants.operator().has::<ServiceCapability>(name) => {
                ServiceCapability::denial(grants, name)
            }
            Some(name) if !is_granted => {
                let as_service = ServiceCapability::denial(grants, name);
                format!("{as_service}\nif it is a host and no service: {as_host}")
            }
            _ => as_host,
        }
    }

    fn link(linker: &mut Linker<StoreData>) -> wasmtime::Result<()> {
        wasmtime_wasi_http::p2::add_only_http_to_linker_async(linker)
    }

    fn open(_: &Grants, connections: &Connections) -> Result<HttpClient, GrantError> {
        Ok(HttpClient {
            connections: connections.clone(),
            sender: OnceLock::new(),
        })
    }

    fn instantiate(_: Option<&HttpClient>, _: &mut WasiCtx) -> WasiHttpCtx {
        let mut context = WasiHttpCtx::new();
        context.set_field_size_limit(saturate(MAX_HEADERS));
        context
    }

    fn begin_call(call: &Call) -> HttpUsage {
        HttpUsage {
            trace_state: TraceState::of(&call.meta),
            ..HttpUsage::default()
        }
    }

    fn mark_doubt(usage: &HttpUsage, failure: &mut Failure) {
        lock(&usage.responses).mark(failure);
    }

    fn is_idle(usage: &HttpUsage) -> bool {
        usage.in_flight.load(Relaxed) == 0
    }

    fn need(argument: StepArgument<'_>) -> Option<Need> {
        match origin_in(url_in(argument)?) {
            Some(origin) if origin.service().is_some() => None,
            Some(origin) => Some(Need::Known(origin.into())),
            None => Some(Need::Unknown),
        }
    }
}

impl Grants {
    fn covers(&self, origin: &Origin) -> bool {
        self.of::<HttpCapability>()
            .any(|granted| granted.covers(origin))
    }
}

/// Uses the operator's grants: a workflow narrows host names, and cannot know their addresses.
fn address_policy(grants: &Grants) -> AddressPolicy {
    let mut policy = AddressPolicy::default();
    for origin in grants.operator().of::<HttpCapability>() {
        match &origin.host {
            HostPattern::Address(address) => policy.grant(*address, origin.port),
            HostPattern::Name(name) if name == "localhost" => policy.grant_loopback(origin.port),
            HostPattern::Name(_) | HostPattern::ChildOf(_) => {}
        }
    }
    policy
}

/// The argument's text, if it is the URL of a step of the standard `http` plugin.
fn url_in(argument: StepArgument<'_>) -> Option<&str> {
    (argument.plugin == "http" && argument.name == "url").then_some(argument.text)
}

/// A URL's origin, if it is written out. One that holds an expression does not parse.
fn origin_in(url: &str) -> Option<Origin> {
    let (scheme, rest) = url.split_once("://")?;
    let authority = rest.split(['/', '?', '#']).next()?;
    format!("{scheme}://{authority}").parse().ok()
}
