//! Flags that several commands share.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use backstitch_bundle::PublicKey;
use backstitch_core::units::{parse_duration, parse_size};
use backstitch_runtime::{DriveOptions, Grants, Halting, Level, Limits, Numbers, Settings};
use clap::{Args, ValueEnum};
use etcetera::BaseStrategy;

#[derive(Args, Clone)]
#[command(next_help_heading = "For every command")]
pub struct GlobalFlags {
    /// Where runs are kept: a SQLite file, a postgres:// URL or `memory` [default: in your data folder]
    #[arg(
        long,
        global = true,
        env = "BACKSTITCH_STORE",
        hide_env_values = true,
        value_name = "STORE"
    )]
    pub store: Option<PathBuf>,
    /// Where compiled plugins and pulled bundles are kept [default: in your cache folder]
    #[arg(long, global = true, env = "BACKSTITCH_CACHE", value_name = "DIR")]
    pub cache_dir: Option<PathBuf>,
    /// The gateway's services and routes, in TOML
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Show no progress and no logs
    #[arg(short, long, global = true)]
    pub quiet: bool,
    /// The least important log lines to show
    #[arg(
        long,
        global = true,
        value_enum,
        default_value = "debug",
        value_name = "LEVEL"
    )]
    pub log_level: LogLevel,
    /// Set by a command that acts on a server.
    #[arg(skip)]
    pub server: Option<String>,
}

impl GlobalFlags {
    pub fn store(&self) -> Result<PathBuf> {
        let default = || {
            etcetera::choose_base_strategy()
                .map(|folders| folders.data_dir().join("backstitch").join("store.db"))
        };
        self.store
            .clone()
            .map_or_else(default, Ok)
            .context("there is no home folder to keep runs in; give --store FILE")
    }

    /// Adds what these flags say to `settings`.
    pub fn apply_to(&self, mut settings: Settings) -> Settings {
        settings.numbers = Numbers::Exact;
        settings.set_config(self.config.clone());
        if let Some(folder) = &self.cache_dir {
            settings.sandbox.cache_dir = Some(folder.clone());
        }
        settings
    }

    pub fn has_memory_store(&self) -> bool {
        self.store
            .as_ref()
            .is_some_and(|store| store.as_os_str() == "memory")
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogLevel {
    Trace,
    Debug,
    Info,
    Warn,
    Error,
}

impl From<LogLevel> for Level {
    fn from(level: LogLevel) -> Self {
        [
            Self::Trace,
            Self::Debug,
            Self::Info,
            Self::Warn,
            Self::Error,
        ][level as usize]
    }
}

/// How a command that moves a run reports on it.
#[derive(Args)]
pub struct ReportFlags {
    /// Print the whole run as JSON, whatever its status
    #[arg(long)]
    pub json: bool,
    /// Write the run's events to this file, as JSON Lines
    #[arg(long, value_name = "FILE")]
    pub events: Option<PathBuf>,
}

#[derive(Args)]
pub struct TrustFlags {
    /// Refuse bundles and plugins that this public key, or its file, has not signed; may be repeated
    #[arg(long, value_name = "KEY", value_parser = PublicKey::open)]
    trust: Vec<PublicKey>,
}

impl TrustFlags {
    pub fn is_given(&self) -> bool {
        !self.trust.is_empty()
    }

    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.trusted.clone_from(&self.trust);
        settings
    }
}

#[derive(Args)]
#[command(next_help_heading = "Grants")]
pub struct GrantFlags {
    /// Let plugins use the folder PATH, as /NAME
    #[arg(long, value_name = "NAME=PATH[:ro]")]
    allow_dir: Vec<String>,
    /// Let plugins call this origin, such as https://api.example.com or https://*.example.com
    #[arg(long, value_name = "ORIGIN")]
    allow_http: Vec<String>,
    /// Let plugins call http://NAME/…, which goes where --config says
    #[arg(long, value_name = "NAME")]
    allow_service: Vec<String>,
    /// Give plugins this secret, from the environment or a file
    #[arg(long, value_name = "NAME[=@FILE]")]
    secret: Vec<String>,
}

impl GrantFlags {
    pub fn grants(&self) -> Result<Grants> {
        let mut grants = Grants::new();
        for dir in &self.allow_dir {
            grants = grants.allow_dir(dir).context("--allow-dir")?;
        }
        for origin in &self.allow_http {
            grants = grants.allow_http(origin).context("--allow-http")?;
        }
        for name in &self.allow_service {
            grants = grants.allow_service(name).context("--allow-service")?;
        }
        for secret in &self.secret {
            grants = grants.secret(secret).context("--secret")?;
        }
        Ok(grants)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub struct LimitFlags {
    /// The memory of one call [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_memory: Option<u64>,
    /// One value into or out of a step [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_value: Option<u64>,
}

impl LimitFlags {
    pub fn max_value(&self) -> Option<u64> {
        self.max_value
    }

    pub fn limits(&self) -> Limits {
        self.over(Limits::new())
    }

    /// `limits`, with those that the flags give replaced.
    pub fn over(&self, mut limits: Limits) -> Limits {
        if let Some(bytes) = self.max_memory {
            limits = limits.max_memory(bytes);
        }
        if let Some(bytes) = self.max_value {
            limits = limits.max_value(bytes);
        }
        limits
    }
}

#[derive(Args)]
#[command(next_help_heading = "Halting")]
pub struct HaltFlags {
    /// Halt once this much time has passed
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    halt_after: Option<Duration>,
    /// Halt rather than start more steps than this
    #[arg(long, value_name = "N")]
    max_iterations: Option<u64>,
    /// How long steps in flight get at a halt, before they are cut off [default: 5s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    halt_timeout: Option<Duration>,
}

impl HaltFlags {
    /// A halt belongs to the process that drives a run, and on a server that may be any node.
    pub fn refuse_on_server(&self) -> Result<()> {
        let is_given =
            self.halt_after.or(self.halt_timeout).is_some() || self.max_iterations.is_some();
        ensure!(
            !is_given,
            "--halt-after, --max-iterations and --halt-timeout do not apply on a server; give the workflow a `deadline`, or cancel the run"
        );
        Ok(())
    }

    pub fn options(&self) -> DriveOptions {
        let halting = Halting {
            after: self.halt_after,
            max_iterations: self.max_iterations,
            timeout: self.halt_timeout.unwrap_or(Halting::default().timeout),
        };
        DriveOptions {
            halting,
            ..DriveOptions::default()
        }
    }
}
