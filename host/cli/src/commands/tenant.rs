use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::{Context, Result};
use backstitch_core::units::{parse_duration, parse_size};
use backstitch_server::{Admin, Quotas, TenantSettings, Vault};
use clap::{Args, Subcommand};
use etcetera::BaseStrategy;
use serde_json::json;

use crate::exit::Exit;
use crate::flags::{GlobalFlags, GrantFlags, LimitFlags};
use crate::output::{escape, print, print_json, print_stderr, table};

/// Add, list, change and remove a server's tenants, in its store
#[derive(Args)]
#[command(
    after_help = "Example:\n  backstitch tenant add acme --allow-http https://pay.example.com --secret PAY_TOKEN --max-active-runs 1000"
)]
pub struct TenantCommand {
    #[command(subcommand)]
    action: TenantAction,
}

#[derive(Subcommand)]
enum TenantAction {
    /// Add a tenant, and print its first token, once
    Add {
        name: String,
        #[command(flatten)]
        flags: TenantFlags,
    },
    /// List the tenants, with what they use
    List {
        /// Print a JSON list, with their grants, limits and quotas
        #[arg(long)]
        json: bool,
    },
    /// Change what is given, and leave the rest; a server needs no restart
    Set {
        name: String,
        /// Take away the grant with this name or origin
        #[arg(long, value_name = "NAME|ORIGIN")]
        revoke: Vec<String>,
        #[command(flatten)]
        flags: TenantFlags,
    },
    /// Remove a tenant with its tokens, secrets, workflows and runs
    Remove {
        name: String,
        /// Even if it has unfinished runs, whose effects then stay
        #[arg(long)]
        force: bool,
    },
}

#[derive(Args)]
struct TenantFlags {
    #[command(flatten)]
    key: KeyFlag,
    #[command(flatten)]
    grants: GrantFlags,
    #[command(flatten)]
    limits: LimitFlags,
    #[command(flatten)]
    quotas: QuotaFlags,
}

#[derive(Args)]
pub struct KeyFlag {
    /// The key that tenants' secrets are encrypted with; it is made when the first is set [default: in your configuration folder]
    #[arg(long, env = "BACKSTITCH_KEY_FILE", value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl KeyFlag {
    pub fn vault(&self) -> Result<Vault> {
        let default = || {
            etcetera::choose_base_strategy()
                .map(|folders| folders.config_dir().join("backstitch").join("secrets.key"))
        };
        let path = self.key_file.clone().map_or_else(default, Ok);
        Ok(Vault::new(path.context(
            "there is no home folder to keep a key in; give --key-file FILE",
        )?))
    }
}

#[derive(Args)]
#[command(next_help_heading = "Quotas (each takes `none`, which is the default)")]
struct QuotaFlags {
    /// Plugin calls in flight, on each node
    #[arg(long, value_name = "N", value_parser = quota(count))]
    max_calls: Option<Quota>,
    /// The memory of those calls together; each counts as its --max-memory
    #[arg(long, value_name = "SIZE", value_parser = quota(parse_size))]
    max_total_memory: Option<Quota>,
    /// Runs that have not finished
    #[arg(long, value_name = "N", value_parser = quota(count))]
    max_active_runs: Option<Quota>,
    /// Requests a second, to each node
    #[arg(long, value_name = "N", value_parser = quota(count))]
    max_request_rate: Option<Quota>,
    /// Journals, notes and deployed workflows
    #[arg(long, value_name = "SIZE", value_parser = quota(parse_size))]
    max_stored_bytes: Option<Quota>,
    /// How long finished runs are kept
    #[arg(long, value_name = "DURATION", value_parser = quota(|text| parse_duration(text).map(|kept| kept.as_secs())))]
    retention: Option<Quota>,
}

#[derive(Clone, Copy)]
struct Quota(Option<u64>);

fn quota(read: fn(&str) -> Result<u64, String>) -> impl Fn(&str) -> Result<Quota, String> + Clone {
    move |text| (text != "none").then(|| read(text)).transpose().map(Quota)
}

fn count(text: &str) -> Result<u64, String> {
    text.parse()
        .map(NonZeroU64::get)
        .map_err(|_| "write a whole number above 0, or `none`".into())
}

impl QuotaFlags {
    fn over(&self, old: Quotas) -> Quotas {
        let or = |given: Option<Quota>, old| given.map_or(old, |Quota(most)| most);
        Quotas {
            calls: or(self.max_calls, old.calls),
            total_memory: or(self.max_total_memory, old.total_memory),
            active_runs: or(self.max_active_runs, old.active_runs),
            request_rate: or(self.max_request_rate, old.request_rate),
            stored_bytes: or(self.max_stored_bytes, old.stored_bytes),
            retention_s: or(self.retention, old.retention_s),
        }
    }
}

impl TenantFlags {
    fn apply(&self, tenant: &str, settings: &mut TenantSettings) -> Result<()> {
        settings.limits = self.limits.over(settings.limits);
        settings.quotas = self.quotas.over(settings.quotas);
        Ok(settings.grant(tenant, self.grants.grants()?, &self.key.vault()?)?)
    }
}

pub async fn admin(global: &GlobalFlags) -> Result<Admin> {
    Ok(Admin::new(
        backstitch_runtime::open_shared(global.store()?).await?,
    ))
}

impl TenantCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        let admin = admin(global).await?;
        match self.action {
            TenantAction::Add { name, flags } => {
                let mut settings = TenantSettings::default();
                flags.apply(&name, &mut settings)?;
                admin.add_tenant(&name, &settings).await?;
                let token = admin.add_token(&name, "", false).await?;
                if !global.quiet {
                    print_stderr(format!(
                        "added {name}; keep its token, which cannot be shown again"
                    ));
                }
                print(token)?;
            }
            TenantAction::Set {
                name,
                revoke,
                flags,
            } => {
                let change = |settings: &mut TenantSettings| {
                    revoke.iter().try_for_each(|grant| settings.revoke(grant))?;
                    flags.apply(&name, settings)
                };
                admin.change_tenant(&name, change).await?;
            }
            TenantAction::Remove { name, force } => admin.remove_tenant(&name, force).await?,
            TenantAction::List { json } => list(&admin, json).await?,
        }
        Ok(Exit::Done)
    }
}

async fn list(admin: &Admin, json: bool) -> Result<()> {
    let tenants = admin.tenants().await?;
    if json {
        let tenants = tenants.iter().map(|(name, TenantSettings { grants, limits, quotas, .. }, usage)| {
            json!({"name": name, "active_runs": usage.active_runs, "stored_bytes": usage.stored_bytes, "grants": grants, "limits": limits, "quotas": quotas})
        });
        return print_json(&tenants.collect::<Vec<_>>());
    }
    let of = |used: u64, quota: Option<u64>| {
        quota.map_or(used.to_string(), |quota| format!("{used} of {quota}"))
    };
    let mut rows = vec![["NAME", "ACTIVE RUNS", "STORED BYTES", "GRANTS"].map(String::from)];
    for (name, settings, usage) in &tenants {
        let (runs, bytes) = (
            of(usage.active_runs, settings.quotas.active_runs),
            of(usage.stored_bytes, settings.quotas.stored_bytes),
        );
        rows.push([
            escape(name),
            runs,
            bytes,
            escape(&settings.granted().join(" ")),
        ]);
    }
    print(table(&rows).join("\n"))
}
