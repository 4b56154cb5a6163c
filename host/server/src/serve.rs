//! A node's life, from listening to draining.

use std::time::Duration;

use tokio::net::TcpListener;

use crate::{Server, Tls, api, listen, sweep};

impl Server {
    /// Answers requests and drives runs until `stop`, and then drains.
    pub async fn serve(
        &self,
        listener: TcpListener,
        tls: Option<Tls>,
        stop: impl Future<Output = ()>,
    ) {
        let node = &self.node;
        let drain = async {
            stop.await;
            tracing::info!("draining");
            node.draining.cancel();
            node.host.drain(node.options.drain_timeout).await;
            node.stopping.cancel();
        };
        let sweeps = tokio::spawn(
            node.draining
                .clone()
                .run_until_cancelled_owned(sweep::repeat(self.clone())),
        );
        _ = tokio::join!(
            drain,
            sweeps,
            tokio::spawn(listen::accept(
                self.clone(),
                listener,
                tls,
                api::router(self)
            ))
        );
        // A request that was under way may have taken a run since.
        node.host.drain(Duration::ZERO).await;
        tracing::info!("stopped");
    }
}
