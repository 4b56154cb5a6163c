//! How an engine is set up.

use std::path::PathBuf;
use std::sync::Arc;

use backstitch_runtime::{Runtime, Settings};

use crate::bundle::PublicKey;
use crate::{Engine, Error, Middleware, Update, native};

/// How an [`Engine`] is set up.
#[must_use]
pub struct EngineBuilder {
    store: PathBuf,
    settings: Settings,
}

impl Engine {
    /// An engine that keeps its runs in memory, and compiled plugins in the user's cache folder.
    pub fn builder() -> EngineBuilder {
        EngineBuilder {
            store: "memory".into(),
            settings: Settings::default(),
        }
    }
}

impl EngineBuilder {
    /// Where runs are kept: the path of a SQLite file, which is made if need be; a `postgres://` URL;
    /// or `memory`.
    pub fn store(mut self, location: impl Into<PathBuf>) -> Self {
        self.store = location.into();
        self
    }

    /// Where compiled plugins and pulled bundles are kept between processes, if anywhere.
    pub fn cache_dir(mut self, folder: Option<PathBuf>) -> Self {
        self.settings.sandbox.cache_dir = folder;
        self
    }

    /// How many plugin instances may be alive at once. Default 256; further calls wait their turn.
    pub fn instances(mut self, instances: u32) -> Self {
        self.settings.sandbox.instances = instances.max(1);
        self
    }

    /// Registers a [native step](native) as `plugin/step`. It hides a standard plugin of that name.
    pub fn step(mut self, name: &str, step: native::Step) -> Self {
        self.settings.add_step(name, step);
        self
    }

    /// Adds hooks to every run, after those added before.
    pub fn middleware(mut self, middleware: impl Middleware) -> Self {
        self.settings.middleware.push(Arc::new(middleware));
        self
    }

    /// Has `observer` told of all that this engine does. The run waits meanwhile, so it must be quick.
    ///
    /// ```
    /// use backstitch::{Engine, Update};
    ///
    /// let builder = Engine::builder().observer(|update| {
    ///     if let Update::Event { run, event, .. } = update {
    ///         eprintln!("{run}: {:?} {}", event.kind(), event.step());
    ///     }
    /// });
    /// ```
    pub fn observer(mut self, observer: impl Fn(Update<'_>) + Send + Sync + 'static) -> Self {
        self.settings.add_observer(observer);
        self
    }

    /// Gives a secret its value, in place of the environment. Only runs that are
    /// [granted](crate::Grants::secret) it can read it.
    pub fn secret(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.settings.secrets.insert(name.into(), value.into());
        self
    }

    /// The gateway's TOML file, which says where [granted services](crate::Grants::allow_service) are.
    /// It is read whenever a run is started, resumed or undone. A run remembers the path, and uses it
    /// on an engine that has none.
    pub fn config(mut self, file: impl Into<PathBuf>) -> Self {
        self.settings.set_config(Some(file.into()));
        self
    }

    /// Refuses every bundle that no trusted key has signed, and every plugin that is in no bundle,
    /// apart from standard and native ones. A workflow file is loaded only if it declares a plugin,
    /// so that something is always checked.
    pub fn trust(mut self, key: PublicKey) -> Self {
        self.settings.trusted.push(key);
        self
    }

    /// Opens the store. The engine must be used within a tokio runtime.
    pub async fn build(self) -> Result<Engine, Error> {
        let runtime = Runtime::open(self.store, self.settings).await;
        runtime.map(Engine).map_err(Error::from_runtime)
    }
}
