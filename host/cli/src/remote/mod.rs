//! `--server`: the commands that act on a server rather than on a store.

mod client;
mod follow;

use std::path::Path;

use anyhow::{Result, ensure};
use backstitch_gateway::ServiceStatus;
use backstitch_runtime::history::Details;
use backstitch_runtime::{Error, RunSummary, Status};
use backstitch_server::wire::{Deployment, RunPage, SIGNATURE_HEADER, ServiceList};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use clap::Args;
use client::ApiClient;
use reqwest::Method;

use crate::flags::{GlobalFlags, TrustFlags};
use crate::session::Session;

/// The most runs that a server gives at once.
const PAGE: usize = 1000;

#[derive(Args)]
pub struct ServerFlag {
    /// Act on this server, with the token in BACKSTITCH_TOKEN
    #[arg(long, env = "BACKSTITCH_SERVER", value_name = "URL")]
    server: Option<String>,
}

impl ServerFlag {
    /// `None` if the command is to act on the store.
    pub fn connect(&self, global: &GlobalFlags) -> Result<Option<Remote>> {
        let Some(url) = self.server.as_deref().filter(|url| !url.is_empty()) else {
            return Ok(None);
        };
        ensure!(
            global.config.is_none(),
            "a server has its own --config, which its operator gives to `backstitch serve`"
        );
        let global = GlobalFlags {
            store: None,
            server: Some(url.into()),
            ..global.clone()
        };
        Ok(Some(Remote {
            client: ApiClient::new(url)?,
            global,
        }))
    }
}

pub struct Remote {
    client: ApiClient,
    /// Names the server, for the commands that are suggested.
    pub global: GlobalFlags,
}

impl Remote {
    /// Deploys a bundle, or a workflow file with all that it needs.
    pub async fn deploy(
        &self,
        source: &Path,
        name: Option<&str>,
        trust: &TrustFlags,
    ) -> Result<Deployment> {
        let runtime = Session::without_store(&self.global, trust.settings())
            .await?
            .runtime;
        let bundle = match backstitch_bundle::source::is_bundle(source)
            || source.to_string_lossy().starts_with("oci://")
        {
            true => runtime.loader().open_bundle(source).await?,
            false => runtime.loader().pack(source, Default::default()).await?,
        };
        let mut request = self.client.request(
            Method::PUT,
            &["workflows", name.unwrap_or(&bundle.manifest().name)],
        );
        if let Some(signature) = bundle.signature() {
            request = request.header(SIGNATURE_HEADER, STANDARD.encode(signature));
        }
        let request = request.body(bundle.as_bytes().to_vec());
        let deployed: Deployment = self.client.json(request).await?;
        deployed.warnings.iter().for_each(crate::output::warn);
        Ok(deployed)
    }

    /// The whole id of a run, which a server takes only in full.
    pub async fn full_id(&self, id: &str) -> Result<String, Error> {
        let why = match self
            .client
            .json::<backstitch_runtime::Run>(self.client.get(&["runs", id]))
            .await
        {
            Err(Error::NotFound(why)) => why,
            found => return found.map(|run| run.id),
        };
        match &self
            .client
            .json::<RunPage>(self.client.get(&["runs"]).query(&[("id_part", id)]))
            .await?
            .runs[..]
        {
            [] => Err(Error::NotFound(why)),
            [run] => Ok(run.id.clone()),
            [a, b, ..] => Err(Error::Invalid(format!(
                "`{id}` fits more than one run, such as {} and {}; write more of the id",
                a.id, b.id
            ))),
        }
    }

    /// All of them for the operator's token, and its own for a tenant's.
    pub async fn services(&self) -> Result<Vec<ServiceStatus>, Error> {
        let ask = |route| self.client.json::<ServiceList>(self.client.get(&[route]));
        let list = match ask("services").await {
            Err(Error::Refused(_)) => ask("targets").await,
            list => list,
        };
        list.map(|list| list.services)
    }

    pub async fn show(&self, id: &str) -> Result<Details, Error> {
        self.client
            .json(
                self.client
                    .get(&["runs", &self.full_id(id).await?, "details"]),
            )
            .await
    }

    pub async fn runs(
        &self,
        status: Option<Status>,
        workflow: Option<&str>,
        limit: usize,
    ) -> Result<Vec<RunSummary>, Error> {
        let (mut runs, mut cursor) = (Vec::new(), None);
        loop {
            let filter = [
                ("status", status.map(Status::as_str)),
                ("workflow", workflow),
                ("cursor", cursor.as_deref()),
            ];
            let request = self
                .client
                .get(&["runs"])
                .query(&filter)
                .query(&[("limit", PAGE.min(limit - runs.len()))]);
            let page: RunPage = self.client.json(request).await?;
            runs.extend(page.runs);
            cursor = page.next;
            if cursor.is_none() || runs.len() >= limit {
                return Ok(runs);
            }
        }
    }
}
