//! Serves the examples' services on loopback.

use anyhow::{Context, Result};
use tokio::net::TcpListener;

const ADDRESS: &str = "127.0.0.1:8700";

#[tokio::main]
async fn main() -> Result<()> {
    let listener = TcpListener::bind(ADDRESS).await;
    let listener = listener.with_context(|| format!("cannot listen on {ADDRESS}"))?;
    eprintln!("listening on http://{ADDRESS}");
    Ok(example_services::serve(listener).await?)
}
