//! What concerns PostgreSQL itself.

mod connecting;
mod fencing;
mod importing;
mod leases;
mod writing;

use std::time::Duration;

use backstitch_store::{Postgres, Store, Tenancy};
use test_postgres::Database;

use crate::fixtures::Backend;
use crate::tenancy::Shared;

impl Shared for Database {
    async fn node(&self) -> Box<dyn Tenancy> {
        Box::new(connect(&self.url()).await)
    }
}

impl Backend for Database {
    async fn new() -> Self {
        Self::shared()
    }

    async fn open(&self) -> Box<dyn Store> {
        Box::new(connect(&self.url()).await)
    }
}

async fn connect(url: &str) -> Postgres {
    Postgres::connect(url).await.unwrap()
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait)
        .await
        .expect(what);
}
