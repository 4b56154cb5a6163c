//! The gateway on a node: its listeners, and the reloading of its file.

mod hooks;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use backstitch_core::Diagnostics;
use backstitch_gateway::{ClientLimits, ConfigFile, ConfigScope, Front};
use backstitch_runtime::Error;

use crate::Server;

impl Server {
    /// Applies the file and opens its listeners. What it gives reloads the file at each SIGHUP, and
    /// ends once the node has begun to drain and the listeners have followed.
    pub async fn open_gateway(
        &self,
        path: PathBuf,
    ) -> Result<impl Future<Output = ()> + use<>, Error> {
        let (server, options) = (self.clone(), &self.node.options);
        let limits = ClientLimits {
            max_connections: options.max_connections,
            client_timeout: options.client_timeout,
        };
        let gateway = self.node.host.services();
        let mut hangups = SighupListener::listen()
            .map_err(|error| Error::Unavailable(format!("cannot listen for SIGHUP: {error}")))?;
        let front = Front::new(gateway.clone(), Arc::new(self.clone()), limits);
        front.apply(read(&path).await?).map_err(Error::Invalid)?;
        self.register_metrics(|registry| gateway.register_metrics(registry));
        Ok(async move {
            let reloads = async {
                loop {
                    hangups.next().await;
                    front.reload(read(&path).await);
                }
            };
            server.node.draining.run_until_cancelled(reloads).await;
            _ = tokio::time::timeout(server.node.options.drain_timeout, front.close()).await;
        })
    }
}

async fn read(path: &Path) -> Result<ConfigFile, Diagnostics> {
    let owned = path.to_owned();
    let read = move || {
        ConfigFile::read(&owned, ConfigScope::Everything, &|name| {
            std::env::var(name).ok()
        })
    };
    let read = tokio::task::spawn_blocking(read).await;
    read.unwrap_or_else(|error| {
        Err(backstitch_core::diagnostic::of_file(
            &path.to_string_lossy(),
            &error.to_string(),
            None,
        ))
    })
}

struct SighupListener(#[cfg(unix)] tokio::signal::unix::Signal);

impl SighupListener {
    fn listen() -> std::io::Result<Self> {
        #[cfg(unix)]
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self(
            #[cfg(unix)]
            signal(SignalKind::hangup())?,
        ))
    }

    async fn next(&mut self) {
        #[cfg(unix)]
        if self.0.recv().await.is_some() {
            return;
        }
        std::future::pending().await
    }
}
