//! How an engine is set up.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use backstitch_bundle::PublicKey;
use backstitch_store::{Memory, Postgres, Sqlite, Store, Tenancy};
use etcetera::BaseStrategy;
use indexmap::IndexMap;

use crate::{Engine, Error, Middleware, Update, blocking, native};

/// How an [`Engine`] is set up.
#[must_use]
pub struct EngineBuilder {
    store: Location,
    pub(crate) settings: Settings,
}

enum Location {
    Named(PathBuf),
    Open(Arc<dyn Store>),
}

type Observer = Box<dyn Fn(Update<'_>) + Send + Sync>;

#[derive(Default)]
pub(crate) struct Settings {
    pub sandbox: backstitch_sandbox::Config,
    /// By plugin, then by step.
    pub native: HashMap<String, IndexMap<String, native::Step>>,
    pub middleware: Vec<Arc<dyn Middleware>>,
    pub observers: Vec<Observer>,
    pub secrets: HashMap<String, String>,
    pub trusted: Vec<PublicKey>,
    pub config: Option<PathBuf>,
    pub numbers: crate::view::Numbers,
}

impl Engine {
    /// An engine that keeps its runs in memory, and compiled plugins in the user's cache folder.
    pub fn builder() -> EngineBuilder {
        let mut settings = Settings::default();
        settings.sandbox.cache_dir = etcetera::choose_base_strategy()
            .ok()
            .map(|folders| folders.cache_dir().join("backstitch"));
        EngineBuilder {
            store: Location::Named("memory".into()),
            settings,
        }
    }
}

impl EngineBuilder {
    /// For a program that only serialises the runs that it gets, and must keep every digit.
    #[doc(hidden)]
    pub fn exact_numbers(mut self) -> Self {
        self.settings.numbers = crate::view::Numbers::Exact;
        self
    }

    /// Where runs are kept: the path of a SQLite file, which is made if need be; a `postgres://` URL;
    /// or `memory`.
    pub fn store(self, location: impl Into<PathBuf>) -> Self {
        Self {
            store: Location::Named(location.into()),
            ..self
        }
    }

    #[doc(hidden)]
    pub fn open_store(self, store: Arc<dyn Store>) -> Self {
        Self {
            store: Location::Open(store),
            ..self
        }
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
        let (plugin, name) = name.split_once('/').unwrap_or((name, ""));
        self.settings
            .native
            .entry(plugin.into())
            .or_default()
            .insert(name.into(), step);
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
        self.settings.observers.push(Box::new(observer));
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
        let file = file.into();
        self.settings.config = Some(std::path::absolute(&file).unwrap_or(file));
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
        if let Some((plugin, _)) = self
            .settings
            .native
            .iter()
            .find(|(_, steps)| steps.contains_key(""))
        {
            return Err(Error::Invalid(format!(
                "a native step is named `plugin/step`, as in `{plugin}/run`; found `{plugin}`"
            )));
        }
        if let Some(file) = &self.settings.config {
            self.settings.read_config(file, &[])?;
        }
        let store = match self.store {
            Location::Open(store) => store,
            Location::Named(location) => open(location).await?,
        };
        Ok(Engine::new(store, self.settings))
    }
}

async fn open(location: PathBuf) -> Result<Arc<dyn Store>, Error> {
    match location.to_str() {
        Some("memory") => Ok(Arc::new(Memory::default())),
        _ => Ok(open_shared(location).await?),
    }
}

/// Opens a store that other processes can open too.
pub async fn open_shared(location: PathBuf) -> Result<Arc<dyn Tenancy>, Error> {
    match location.to_str() {
        Some("memory") => Err(Error::invalid(
            "a server and its tenants need a store that lasts; give --store the path of a file, or a `postgres://` URL",
        )),
        Some("") => Err(Error::invalid(
            "the store's path is empty; give a file, or `memory`",
        )),
        Some(url) if Postgres::is_url(url) => Ok(Arc::new(Postgres::connect(url).await?)),
        // The rest of a URL may hold a password.
        Some(url) if let Some((scheme, _)) = url.split_once("://") => Err(Error::Invalid(format!(
            "there is no store for `{scheme}://` URLs; give the path of a SQLite file, a `postgres://` URL or `memory`"
        ))),
        _ => Ok(Arc::new(blocking(move || Sqlite::open(location)).await??)),
    }
}
