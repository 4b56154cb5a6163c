//! `--allow-service NAME`: requests to `http://NAME/`, which go to the targets that `--config` lists.

use std::borrow::Cow;

use backstitch_net::{
    Body, SERVICE_NAME_RULE, SendError, SendErrorKind, Timeouts, is_service_name,
};
use http::{Request, Response};
use wasmtime::component::Linker;

use super::{Capability, Grants, Need, StepArgument, StoreData, credentials, origin_in, url_in};
use crate::{Call, Connections, GrantError};

pub(crate) struct ServiceCapability;

/// Sends requests to the granted services.
pub(crate) struct ServiceClient(Connections);

impl ServiceClient {
    /// Sends a request, and masks the service's credentials in the response.
    pub(super) async fn send(
        &self,
        service: &str,
        caller: &CallingRun,
        request: Request<Body>,
        timeouts: Timeouts,
    ) -> Result<Response<Body>, SendError> {
        let router = self.0.services().ok_or_else(|| {
            let why = format!("nothing says where the service {service} is; give --config FILE");
            SendErrorKind::Unavailable(why).unsent()
        })?;
        let response = router
            .send(service, &caller.0, request, timeouts, &self.0)
            .await?;
        Ok(credentials::mask(response))
    }
}

/// An instance keeps no connection between calls: each request uses the client of its own call.
impl PartialEq for ServiceClient {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// The id of the run that is calling. A `sticky` service keeps a run on one target.
#[derive(Default)]
pub(crate) struct CallingRun(String);

impl Capability for ServiceCapability {
    const FLAG: &'static str = "--allow-service";
    const KEPT_IF_UNLISTED: bool = true;

    /// The service's name.
    type Grant = String;
    type Opened = ServiceClient;
    type Denied<'a> = &'a str;
    type PerInstance = ();
    type PerCall = CallingRun;

    fn parse(name: &str) -> Result<String, GrantError> {
        if !is_service_name(name) {
            return Err(GrantError(SERVICE_NAME_RULE.into()));
        }
        Ok(name.into())
    }

    fn name(name: &String) -> Cow<'_, str> {
        name.into()
    }

    fn narrow(mut granted: Vec<String>, allowed: &[String]) -> Result<Vec<String>, GrantError> {
        granted.retain(|name| allowed.contains(name));
        Ok(granted)
    }

    fn denial(grants: &Grants, name: &str) -> String {
        grants.denial_of_name::<Self>("service", name)
    }

    /// Plugins reach services through `wasi:http`, which the HTTP capability links.
    fn link(_: &mut Linker<StoreData>) -> wasmtime::Result<()> {
        Ok(())
    }

    fn open(_: &Grants, connections: &Connections) -> Result<ServiceClient, GrantError> {
        Ok(ServiceClient(connections.clone()))
    }

    fn begin_call(call: &Call) -> CallingRun {
        CallingRun(call.run_id.clone())
    }

    fn need(argument: StepArgument<'_>) -> Option<Need> {
        let origin = origin_in(url_in(argument)?)?;
        Some(Need::Known(origin.service()?.into()))
    }
}

impl Grants {
    /// The names of the granted services.
    pub fn services(&self) -> impl Iterator<Item = &String> {
        self.of::<ServiceCapability>()
    }
}
