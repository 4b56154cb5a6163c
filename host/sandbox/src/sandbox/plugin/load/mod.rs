//! From bytes to a [`Plugin`]: check, compile or fetch from the cache, link and describe.

mod error;
mod shape;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, Weak};

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use wasmtime::component::Component;

pub use self::error::LoadError;
use crate::bindings::{self, Capability, PluginPre};
use crate::cache::digest;
use crate::capability::{Session, StoreData};
use crate::exports::Linked;
use crate::instance::Instance;
use crate::limits::MAX_COMPONENT;
use crate::{Access, Limits, Plugin, Sandbox, blocking, lock};

/// One step of a plugin, as it describes itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StepDescription {
    /// Unique within the plugin.
    pub name: String,
    /// A human-readable description.
    pub description: String,
    /// A JSON Schema for the arguments. It has been checked only to be valid JSON.
    pub args_schema: Option<String>,
    /// Whether `compensate` may be called.
    pub can_compensate: bool,
    /// Whether `undo` may be called.
    pub can_undo: bool,
}

/// What is cached beside a plugin's code, so that a later load need not run the plugin.
#[derive(Serialize, Deserialize)]
pub(crate) struct PluginDescription {
    pub steps: Vec<StepDescription>,
    pub imports: Vec<String>,
}

pub(crate) struct LoadedPlugin {
    pub digest: Arc<str>,
    pub manifest: PluginDescription,
    pub linked: Linked,
}

type Entry = Arc<tokio::sync::Mutex<Weak<LoadedPlugin>>>;

/// The plugins in use, by digest. An entry is locked while it loads, so it is compiled once.
#[derive(Default)]
pub(crate) struct LoadedPlugins(Mutex<HashMap<String, Entry>>);

impl LoadedPlugins {
    fn entry(&self, digest: &str) -> Entry {
        let mut entries = lock(&self.0);
        if entries.len() == entries.capacity() {
            entries.retain(|_, entry| {
                Arc::strong_count(entry) > 1
                    || entry.try_lock().is_ok_and(|it| it.strong_count() > 0)
            });
        }
        entries.entry(digest.to_owned()).or_default().clone()
    }
}

/// Checks a component's size, and computes its digest.
async fn checked_digest<B: AsRef<[u8]> + Send + 'static>(
    bytes: B,
) -> Result<(Arc<str>, B), LoadError> {
    let size = bytes.as_ref().len() as u64;
    if size > MAX_COMPONENT {
        return Err(LoadError::TooLarge { bytes: size });
    }
    Ok(blocking(move || (digest(bytes.as_ref()).into(), bytes)).await)
}

impl Sandbox {
    /// Loads a component. `on_compile` is called just before it is compiled, which can take
    /// seconds, and not at all if it is already loaded or cached.
    pub async fn load(
        &self,
        bytes: impl AsRef<[u8]> + Send + 'static,
        on_compile: impl FnOnce(),
    ) -> Result<Plugin, LoadError> {
        let (digest, bytes) = checked_digest(bytes).await?;
        let entry = self.0.registry.entry(&digest);
        let mut entry = entry.lock().await;
        let loaded = match self.find_compiled(&entry, &digest).await? {
            Some(loaded) => loaded,
            None => Arc::new(self.compile(digest, bytes, on_compile).await?),
        };
        *entry = Arc::downgrade(&loaded);
        Ok(Plugin::new(self.clone(), loaded))
    }

    /// Loads a component if that needs no compiling, and runs none of it.
    pub async fn load_cached(
        &self,
        bytes: impl AsRef<[u8]> + Send + 'static,
    ) -> Result<Option<Plugin>, LoadError> {
        let (digest, _) = checked_digest(bytes).await?;
        let entry = self.0.registry.entry(&digest);
        let mut entry = entry.lock().await;
        Ok(self.find_compiled(&entry, &digest).await?.map(|loaded| {
            *entry = Arc::downgrade(&loaded);
            Plugin::new(self.clone(), loaded)
        }))
    }

    /// The plugin from memory, or else from the cache.
    async fn find_compiled(
        &self,
        entry: &Weak<LoadedPlugin>,
        digest: &Arc<str>,
    ) -> Result<Option<Arc<LoadedPlugin>>, LoadError> {
        if let Some(loaded) = entry.upgrade() {
            return Ok(Some(loaded));
        }
        let (shared, key) = (self.0.clone(), digest.clone());
        let cached = blocking(move || shared.cache.as_ref()?.get::<PluginDescription>(&key)).await;
        let Some((component, manifest)) = cached else {
            return Ok(None);
        };
        Ok(Some(Arc::new(LoadedPlugin {
            digest: digest.clone(),
            linked: self.link(&component, &manifest.imports)?.1,
            manifest,
        })))
    }

    async fn compile(
        &self,
        digest: Arc<str>,
        bytes: impl AsRef<[u8]> + Send + 'static,
        on_compile: impl FnOnce(),
    ) -> Result<LoadedPlugin, LoadError> {
        let imports = shape::check(bytes.as_ref())?;
        on_compile();
        let engine = self.0.engine.clone();
        let component = blocking(move || Component::from_binary(&engine, bytes.as_ref()))
            .await
            .map_err(|error| LoadError::Invalid(format!("{error:#}")))?;
        let (whole, linked) = self.link(&component, &imports)?;
        let manifest = PluginDescription {
            steps: self.describe(&whole).await?,
            imports,
        };

        let shared = self.0.clone();
        Ok(blocking(move || {
            if let Some(cache) = &shared.cache {
                cache.put(&digest, &component, &manifest);
            }
            LoadedPlugin {
                digest,
                manifest,
                linked,
            }
        })
        .await)
    }

    fn link(
        &self,
        component: &Component,
        imports: &[String],
    ) -> Result<(PluginPre<StoreData>, Linked), LoadError> {
        let linked = self.0.linker.instantiate_pre(component).map_err(|error| {
            let outermost = error.to_string();
            match imports
                .iter()
                .find(|name| outermost.contains(&format!("`{name}`")))
            {
                Some(import) => {
                    let causes: Vec<_> = error.chain().skip(1).map(ToString::to_string).collect();
                    LoadError::MissingImport {
                        import: import.clone(),
                        reason: causes.join(": "),
                    }
                }
                None => LoadError::Invalid(format!("{error:#}")),
            }
        })?;
        PluginPre::new(linked.clone())
            .and_then(|whole| Ok((whole, Linked::new(linked)?)))
            .map_err(|error| LoadError::WrongInterface(format!("{error:#}")))
    }

    /// Lists the plugin's steps, in a temporary instance that has no grants.
    async fn describe(
        &self,
        linked: &PluginPre<StoreData>,
    ) -> Result<Vec<StepDescription>, LoadError> {
        let access = Access::nothing(Limits::default());
        let mut lease = self.0.plugins.lease(None).await;
        let session = Session::without_step(access, self.0.describe_timeout);
        let instance = Instance::begin(&mut lease.instance, &self.0.engine, session);
        let ended = instance.run(&self.0.ticker, async |store, _| {
            let instance = linked.instance_pre().instantiate_async(&mut *store).await?;
            // Wasmtime compares the exports' types only now.
            let plugin = match bindings::Plugin::new(&mut *store, &instance) {
                Ok(plugin) => plugin,
                Err(error) => return Ok(Err(LoadError::WrongInterface(format!("{error:#}")))),
            };
            let guest = plugin.backstitch_plugin_step();
            let mut steps = Vec::new();
            for info in guest.call_describe(&mut *store).await? {
                steps.push(StepDescription {
                    can_compensate: guest
                        .call_can(&mut *store, &info.name, Capability::Compensate)
                        .await?,
                    can_undo: guest
                        .call_can(&mut *store, &info.name, Capability::Undo)
                        .await?,
                    name: info.name,
                    description: info.description,
                    args_schema: info.args_schema,
                });
            }
            Ok(Ok(steps))
        });
        let steps = ended
            .await
            .result
            .map_err(|fault| LoadError::Describe(fault.message))??;
        check_steps(&steps).map_err(LoadError::Describe)?;
        Ok(steps)
    }
}

fn check_steps(steps: &[StepDescription]) -> Result<(), String> {
    let mut names = HashSet::new();
    for StepDescription {
        name, args_schema, ..
    } in steps
    {
        if name.is_empty() {
            return Err("found a step with no name; expected every step to have one".to_owned());
        }
        if !names.insert(name) {
            return Err(format!(
                "found two steps named {name:?}; expected each name once"
            ));
        }
        if let Some(Err(error)) = args_schema
            .as_deref()
            .map(serde_json::from_str::<IgnoredAny>)
        {
            return Err(format!(
                "found a schema for step {name:?} that is not JSON ({error}); expected a JSON Schema"
            ));
        }
    }
    Ok(())
}
