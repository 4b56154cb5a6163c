use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use backstitch_core::units::{parse_duration, parse_size};
use backstitch_runtime::open_shared;
use backstitch_server::{CompilerCommand, Options, Server, Telemetry, Tls, compile_for_parent};
use clap::Args;
use tokio::net::TcpListener;
use tracing::Level;

use super::tenant::KeyFlag;
use crate::exit::Exit;
use crate::flags::{GlobalFlags, TrustFlags};
use crate::follow::StopSignals;
use crate::output::print;

/// Serve the HTTP API and the dashboard, and drive every tenant's runs
#[derive(Args)]
#[command(after_help = "Example:\n  backstitch tenant add acme\n  backstitch serve")]
pub struct ServeCommand {
    /// Where to listen; port 0 takes any that is free
    #[arg(long, default_value = "127.0.0.1:7707", value_name = "ADDRESS")]
    listen: String,
    /// Serve HTTPS with this certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    #[command(flatten)]
    key: KeyFlag,
    #[command(flatten)]
    trust: TrustFlags,
    /// The token that may read /metrics; the variable keeps it out of process lists
    #[arg(
        long,
        env = "BACKSTITCH_METRICS_TOKEN",
        hide_env_values = true,
        value_name = "TOKEN"
    )]
    metrics_token: Option<String>,
    /// Send traces to this collector, as OTLP over HTTP [default: as the OTEL_* variables say]
    #[arg(long, value_name = "URL")]
    otlp_endpoint: Option<String>,
    #[command(flatten)]
    limits: NodeLimits,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
struct NodeLimits {
    /// Plugin calls in flight, of all tenants together
    #[arg(long, default_value = "1024", value_name = "N")]
    instances: NonZeroU32,
    /// Connections that are open; further ones wait
    #[arg(long, default_value = "10000", value_name = "N")]
    max_connections: NonZeroUsize,
    /// A JSON body
    #[arg(long, default_value = "64MiB", value_name = "SIZE", value_parser = parse_size)]
    max_body: u64,
    /// A bundle that is deployed
    #[arg(long, default_value = "256MiB", value_name = "SIZE", value_parser = parse_size)]
    max_bundle: u64,
    /// How long a client may take over its headers, or stall in a body
    #[arg(long, default_value = "30s", value_name = "DURATION", value_parser = parse_wait)]
    client_timeout: Duration,
    /// The time to compile one plugin
    #[arg(long, default_value = "5m", value_name = "DURATION", value_parser = parse_wait)]
    compile_timeout: Duration,
    /// The memory to compile one plugin
    #[arg(long, default_value = "2GiB", value_name = "SIZE", value_parser = parse_size)]
    compile_memory: u64,
    /// How long calls in flight get after SIGTERM, before they are left to be repeated
    #[arg(long, default_value = "25s", value_name = "DURATION", value_parser = parse_wait)]
    drain_timeout: Duration,
}

/// Caps the duration, so that adding it to the current time cannot overflow.
fn parse_wait(text: &str) -> Result<Duration, String> {
    parse_duration(text).map(|wait| wait.min(Duration::from_secs(u32::MAX.into())))
}

impl ServeCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let level = [
            Level::TRACE,
            Level::DEBUG,
            Level::INFO,
            Level::WARN,
            Level::ERROR,
        ][global.log_level as usize];
        let collector = self.otlp_endpoint.as_deref();
        let _telemetry =
            Telemetry::start(if global.quiet { Level::WARN } else { level }, collector)?;
        let tls = self
            .tls_cert
            .as_ref()
            .zip(self.tls_key.as_ref())
            .map(|(chain, key)| Tls::read(chain, key).map_err(anyhow::Error::msg))
            .transpose()?;
        let mut signals = StopSignals::listen()?;
        open_more_files();
        let listener = TcpListener::bind(&self.listen).await;
        let listener = listener.with_context(|| {
            format!(
                "cannot listen on {}; give --listen another address, such as 127.0.0.1:7708",
                self.listen
            )
        })?;
        let server = self.server(global).await?;
        let gateway = match &global.config {
            Some(file) => Some(tokio::spawn(server.open_gateway(file.clone()).await?)),
            None => None,
        };

        let address = listener.local_addr()?;
        if tls.is_none() && !address.ip().is_loopback() {
            tracing::warn!(
                "tokens will cross the network in the clear; give --tls-cert and --tls-key, or put a proxy with TLS in front"
            );
        }
        tracing::info!(
            url = format!(
                "{}://{address}",
                if tls.is_some() { "https" } else { "http" }
            ),
            "listening"
        );
        let (stop, stopped) = tokio::sync::oneshot::channel();
        let signalled_twice = async {
            _ = stop.send(signals.next().await);
            signals.next().await
        };
        let served = async {
            server
                .serve(listener, tls, async { _ = stopped.await })
                .await;
            if let Some(gateway) = gateway {
                _ = gateway.await;
            }
        };
        tokio::select! {
            () = served => Ok(Exit::Done),
            _ = signalled_twice => Ok(Exit::Interrupted),
        }
    }

    async fn server(&self, global: &GlobalFlags) -> Result<Server> {
        let limits = &self.limits;
        let compiler = CompilerCommand {
            program: this_program()?,
            args: vec!["compile".into()],
            max_time: limits.compile_timeout,
            max_memory: limits.compile_memory,
        };
        let options = Options {
            vault: self.key.vault()?.into(),
            metrics_token: self.metrics_token.clone().filter(|token| !token.is_empty()),
            max_body: limits.max_body,
            max_bundle: limits.max_bundle,
            max_connections: limits.max_connections.get(),
            client_timeout: limits.client_timeout,
            drain_timeout: limits.drain_timeout,
        };
        let mut settings = global.apply_to(self.trust.settings());
        settings.sandbox.instances = limits.instances.get();
        let store = open_shared(global.store()?).await?;
        Ok(Server::new(store, settings, compiler, options)?)
    }
}

/// On Linux it stays the same program when its file is replaced by an upgrade.
fn this_program() -> Result<PathBuf> {
    let link = PathBuf::from("/proc/self/exe");
    if link.exists() {
        Ok(link)
    } else {
        Ok(std::env::current_exe()?)
    }
}

/// Raises the limit on open files, which on many systems starts at 1,024.
fn open_more_files() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let maximum = getrlimit(Resource::Nofile).maximum;
        _ = setrlimit(
            Resource::Nofile,
            Rlimit {
                current: maximum,
                maximum,
            },
        );
    }
}

/// Compile the plugin on standard input into the cache, for `serve`
#[derive(Args)]
#[command(hide = true)]
pub struct CompileCommand {
    job: String,
}

impl CompileCommand {
    pub async fn run(self) -> Result<Exit> {
        print(compile_for_parent(&self.job).await).map(|()| Exit::Done)
    }
}
