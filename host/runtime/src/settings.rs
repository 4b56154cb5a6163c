//! How a runtime is set up.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use backstitch_bundle::PublicKey;
use etcetera::BaseStrategy;
use indexmap::IndexMap;

use crate::{Error, Middleware, Numbers, Update, native};

type Observer = Box<dyn Fn(Update<'_>) + Send + Sync>;

/// What is fixed for the life of a runtime, and is the same for all its tenants.
pub struct Settings {
    /// The number of instances, and the cache folder.
    pub sandbox: backstitch_sandbox::SandboxConfig,
    /// Hooks that every run calls, in order.
    pub middleware: Vec<Arc<dyn Middleware>>,
    /// Values of secrets, by name. They take precedence over the environment.
    pub secrets: HashMap<String, String>,
    /// If there are any, only bundles that one of them has signed are loaded.
    pub trusted: Vec<PublicKey>,
    /// How long numbers appear in results.
    pub numbers: Numbers,
    /// Whether a unique prefix or suffix of a generated id finds its run.
    pub accepts_partial_ids: bool,
    /// By plugin, then by step.
    pub(crate) native: HashMap<String, IndexMap<String, native::Step>>,
    pub(crate) observers: Vec<Observer>,
    pub(crate) config: Option<PathBuf>,
}

impl Default for Settings {
    /// Compiled plugins are kept in the user's cache folder.
    fn default() -> Self {
        let mut sandbox = backstitch_sandbox::SandboxConfig::default();
        sandbox.cache_dir = etcetera::choose_base_strategy()
            .ok()
            .map(|folders| folders.cache_dir().join("backstitch"));
        Self {
            sandbox,
            middleware: Vec::new(),
            secrets: HashMap::new(),
            trusted: Vec::new(),
            numbers: Numbers::default(),
            accepts_partial_ids: true,
            native: HashMap::new(),
            observers: Vec::new(),
            config: None,
        }
    }
}

impl Settings {
    /// Registers a native step as `plugin/step`.
    pub fn add_step(&mut self, name: &str, step: native::Step) {
        let (plugin, name) = name.split_once('/').unwrap_or((name, ""));
        let steps = self.native.entry(plugin.into()).or_default();
        steps.insert(name.into(), step);
    }

    /// Has `observer` called with every update. The run waits meanwhile, so it must be quick.
    pub fn add_observer(&mut self, observer: impl Fn(Update<'_>) + Send + Sync + 'static) {
        self.observers.push(Box::new(observer));
    }

    /// Sets the file that says where services are. Runs remember it, so the path is made absolute.
    pub fn set_config(&mut self, file: Option<PathBuf>) {
        self.config = file.map(|file| std::path::absolute(&file).unwrap_or(file));
    }

    /// Fails if a native step is misnamed or the config file has problems.
    pub(crate) fn check(&self) -> Result<(), Error> {
        if let Some((plugin, _)) = self.native.iter().find(|(_, steps)| steps.contains_key("")) {
            return Err(Error::Invalid(format!(
                "a native step is named `plugin/step`, as in `{plugin}/run`; found `{plugin}`"
            )));
        }
        if let Some(file) = &self.config {
            self.read_config(file, &[])?;
        }
        Ok(())
    }
}
