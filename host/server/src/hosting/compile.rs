//! Compiles a tenant's plugins in a child process, which leaves the code in the cache.
//!
//! A component can be made to take the compiler any amount of time and memory, and a thread can
//! neither be capped nor stopped.

use std::ffi::OsString;
use std::io::Read;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use backstitch_core::units::format_duration;
use backstitch_runtime::ports::{Compiled, Compiler};
use backstitch_runtime::{Error, Workflow};
use backstitch_sandbox::{MAX_COMPONENT, Plugin, Sandbox, SandboxConfig};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;

use super::account::Account;
use super::recent::RecentWorkflows;
use super::slots::FairSlots;
use crate::locked;

/// How many plugins are compiled at once. A tenant has at most one of them.
const MAX_COMPILATIONS: usize = 2;

/// How the child process is started, and what it may use.
pub struct CompilerCommand {
    /// A program that calls [`compile_for_parent`] with its last argument.
    pub program: PathBuf,
    /// The arguments before that one.
    pub args: Vec<OsString>,
    /// For one plugin.
    pub max_time: Duration,
    /// For one plugin, in bytes. It is enforced on Linux.
    pub max_memory: u64,
}

/// What the child is told. The component follows on its standard input.
#[derive(Serialize, Deserialize)]
struct CompileJob {
    cache_dir: Option<PathBuf>,
    is_pooled: bool,
    max_time: Duration,
    max_memory: u64,
}

/// What the compilers of a node's tenants share.
pub struct NodeCompiler {
    command: CompilerCommand,
    cache_dir: Option<PathBuf>,
    slots: Arc<FairSlots>,
    recent: Mutex<RecentWorkflows>,
}

impl NodeCompiler {
    pub fn new(command: CompilerCommand, cache_dir: Option<PathBuf>) -> Self {
        Self {
            command,
            cache_dir,
            slots: FairSlots::new(MAX_COMPILATIONS),
            recent: Mutex::default(),
        }
    }

    /// Lets go of the workflows that have not been used lately.
    pub fn forget_stale(&self) {
        locked(&self.recent).forget_stale();
    }
}

pub struct TenantCompiler {
    pub node: Arc<NodeCompiler>,
    pub account: Arc<Account>,
}

#[async_trait]
impl Compiler for TenantCompiler {
    async fn compile(
        &self,
        sandbox: &Sandbox,
        bytes: Arc<[u8]>,
        _on_cache_miss: &(dyn Fn() + Sync),
    ) -> Result<Compiled, Error> {
        let plugin = self.load_through_cache(sandbox, &bytes).await?;
        let shared = locked(&self.node.recent).component(plugin.digest());
        Ok((plugin, shared.unwrap_or(bytes)))
    }

    fn workflow_used(&self, workflow: &Workflow) {
        locked(&self.node.recent).keep(workflow);
    }
}

impl TenantCompiler {
    /// The plugin from the cache, where a child process puts it if need be.
    async fn load_through_cache(
        &self,
        sandbox: &Sandbox,
        bytes: &Arc<[u8]>,
    ) -> Result<Plugin, Error> {
        let compiler = &self.node.command;
        let cached = async || {
            sandbox
                .load_cached(bytes.clone())
                .await
                .map_err(|error| Error::Invalid(error.to_string()))
        };
        if let Some(plugin) = cached().await? {
            return Ok(plugin);
        }
        let _slot = self.node.slots.acquire(self.account.key, 1, false).await;
        if let Some(plugin) = cached().await? {
            return Ok(plugin);
        }
        let job = CompileJob {
            cache_dir: self.node.cache_dir.clone(),
            is_pooled: sandbox.is_pooled(),
            max_time: compiler.max_time,
            max_memory: compiler.max_memory,
        };
        tracing::info!(
            tenant = &*self.account.name,
            bytes = bytes.len(),
            "compiling a plugin"
        );
        compiler.run(&job, bytes).await?;
        cached().await?.ok_or_else(|| {
            Error::Unavailable("the server's cache folder cannot be written, or is not private to its user; its operator must correct --cache-dir".into())
        })
    }
}

impl CompilerCommand {
    async fn run(&self, job: &CompileJob, bytes: &[u8]) -> Result<(), Error> {
        let run = async {
            let mut child = tokio::process::Command::new(&self.program)
                .args(&self.args)
                .arg(serde_json::to_string(job)?)
                .env_clear()
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .kill_on_drop(true)
                .spawn()?;
            if let Some(mut stdin) = child.stdin.take() {
                // If it has died, its status says so.
                _ = stdin.write_all(bytes).await;
            }
            child.wait_with_output().await
        };
        let output = tokio::time::timeout(self.max_time, run).await.map_err(|_| {
            Error::Invalid(format!(
                "compiling it takes more than {}; make it smaller, or ask the operator to raise --compile-timeout",
                format_duration(self.max_time)
            ))
        })?;
        let output = output.map_err(|error| {
            Error::Unavailable(format!("the server cannot start its compiler: {error}"))
        })?;
        match serde_json::from_slice::<Result<(), String>>(&output.stdout) {
            Ok(verdict) => verdict.map_err(Error::Invalid),
            Err(_) => Err(Error::Invalid(format!(
                "the compiler was stopped ({}), most likely for needing more than {} bytes of memory; make the plugin smaller, or ask the operator to raise --compile-memory",
                output.status, self.max_memory
            ))),
        }
    }
}

/// All that the child process does. Gives what it is to print.
pub async fn compile_for_parent(job: &str) -> String {
    let verdict = compile(job).await.map_err(|error| error.to_string());
    serde_json::json!(verdict).to_string()
}

async fn compile(job: &str) -> Result<(), Box<dyn std::error::Error>> {
    let job: CompileJob = serde_json::from_str(job)?;
    let mut config = SandboxConfig::default();
    (config.cache_dir, config.pooled, config.instances) = (job.cache_dir.clone(), job.is_pooled, 1);
    let sandbox = Sandbox::new(config)?;
    #[cfg(unix)]
    limit_resources(&job)?;
    let mut bytes = Vec::new();
    std::io::stdin()
        .take(MAX_COMPONENT + 1)
        .read_to_end(&mut bytes)?;
    sandbox.load(bytes, || {}).await?;
    Ok(())
}

#[cfg(unix)]
fn limit_resources(job: &CompileJob) -> std::io::Result<()> {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let lower = |resource, most: u64| {
        let most = Some(
            getrlimit(resource)
                .current
                .map_or(most, |now| now.min(most)),
        );
        setrlimit(
            resource,
            Rlimit {
                current: most,
                maximum: most,
            },
        )
    };
    lower(Resource::Core, 0)?;
    // The parent enforces the timeout. This ends a child whose parent has died.
    lower(
        Resource::Cpu,
        job.max_time
            .as_secs()
            .saturating_add(1)
            .saturating_mul(*super::cpu::CORES as u64),
    )?;
    // Address space cannot be capped, since the sandbox reserves terabytes. What it has mapped for
    // writing is mostly untouched, and is not the plugin's doing.
    if let Ok(status) = std::fs::read_to_string("/proc/self/status") {
        let mapped = status.lines().find_map(|line| {
            line.strip_prefix("VmData:")?
                .split_whitespace()
                .next()?
                .parse::<u64>()
                .ok()
        });
        lower(
            Resource::Data,
            job.max_memory.saturating_add(mapped.unwrap_or(0) << 10),
        )?;
    }
    // Runs take priority over compiling. Threads that start from here on inherit this.
    _ = rustix::process::nice(5);
    Ok(())
}
