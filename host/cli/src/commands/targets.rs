use anyhow::{Context, Result};
use backstitch_gateway::{ConfigFile, ConfigScope, ServiceRegistry, ServiceStatus};
use clap::Args;

use crate::exit::Exit;
use crate::flags::GlobalFlags;
use crate::output::{escape, print, print_json, print_stderr, table};
use crate::remote::ServerFlag;

/// Show the state of each target of the gateway's services
#[derive(Args)]
#[command(
    after_help = "With --config, each target is checked now. A server shows its operator everything, and a tenant the states of its own services.\n\nExamples:\n  backstitch targets --config gateway.toml\n  backstitch targets --server http://127.0.0.1:7707"
)]
pub struct TargetsCommand {
    /// Print a JSON list of services
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ServerFlag,
}

impl TargetsCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let services = match &global.config {
            Some(path) => {
                let gateway = ServiceRegistry::default();
                gateway.apply(ConfigFile::read(path, ConfigScope::Services, &|name| {
                    std::env::var(name).ok()
                })?);
                gateway.checked().await
            }
            None => {
                let remote = self.server.connect(global)?;
                let remote = remote.context(
                    "give --config FILE to check its targets now, or --server URL to ask a server",
                )?;
                remote.services().await?
            }
        };
        match &services[..] {
            _ if self.json => print_json(&services)?,
            [] => print_stderr("there are no services"),
            _ => print_table(&services)?,
        }
        Ok(Exit::Done)
    }
}

fn print_table(services: &[ServiceStatus]) -> Result<()> {
    let mut rows = vec![["SERVICE", "TARGET", "STATE", "OPEN", "ERROR"].map(String::from)];
    for service in services {
        for (number, target) in (1..).zip(&service.targets) {
            rows.push([
                escape(&service.name),
                target
                    .url
                    .as_deref()
                    .map_or_else(|| format!("#{number}"), escape),
                target.state.as_str().into(),
                target
                    .in_flight
                    .map(|open| open.to_string())
                    .unwrap_or_default(),
                target.error.as_deref().map(escape).unwrap_or_default(),
            ]);
        }
    }
    print(table(&rows).join("\n"))
}
