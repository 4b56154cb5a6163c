//! Opens the store, and retries the requests that it fails to serve.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use backstitch_store::{Memory, Postgres, Sqlite, Store, Tenancy};

use crate::{Error, blocking};

/// How often the store is polled for what other processes do: requests, answers, locks and statuses.
pub const POLL: Duration = Duration::from_millis(50);

/// The wait before each retry of a request that the store could not serve.
const RETRY_WAITS_MS: [u64; 4] = [10, 50, 250, 1000];

/// Opens a SQLite file, a `postgres://` URL or `memory`.
pub async fn open(location: PathBuf) -> Result<Arc<dyn Store>, Error> {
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

/// Makes an idempotent request, and retries it for about a second while the store is unavailable.
pub async fn retry_transient<T, F>(request: impl Fn() -> F) -> Result<T, Error>
where
    F: Future<Output = backstitch_store::Result<T>>,
{
    for wait in RETRY_WAITS_MS {
        match request().await {
            Err(backstitch_store::Error::Unavailable(why)) => tracing::warn!("{why}"),
            outcome => return Ok(outcome?),
        }
        tokio::time::sleep(Duration::from_millis(wait)).await;
    }
    Ok(request().await?)
}
