//! A real PostgreSQL on loopback, for tests. Whatever goes wrong here panics.

mod proxy;
mod server;

use std::net::TcpListener;
use std::sync::{Arc, LazyLock};

pub use proxy::Proxy;
pub use server::Server;

/// An empty database.
pub struct Database {
    /// The server that it is on.
    pub server: Arc<Server>,
    /// Its name.
    pub name: String,
}

impl Database {
    /// One on the server that this process's tests share, which does not wait for its disk.
    pub fn shared() -> Self {
        static SERVER: LazyLock<Arc<Server>> = LazyLock::new(|| Server::start("fsync = off"));
        Self::on(&SERVER)
    }

    /// One on `server`.
    pub fn on(server: &Arc<Server>) -> Self {
        let name = format!("test_{:x}", fastrand::u64(..));
        server.sql("postgres", &format!("CREATE DATABASE {name}"));
        Self {
            server: server.clone(),
            name,
        }
    }

    /// Its URL, to which parameters can be added with `&`.
    pub fn url(&self) -> String {
        self.url_at(self.server.port)
    }

    /// Its URL through a [`Proxy`] on `port`.
    pub fn url_at(&self, port: u16) -> String {
        format!(
            "postgres://postgres@127.0.0.1:{port}/{}?sslmode=disable",
            self.name
        )
    }

    /// Runs statements in the store's schema, and gives their rows as `psql` writes them.
    pub fn sql(&self, sql: &str) -> String {
        self.server
            .sql(&self.name, &format!("SET search_path = backstitch; {sql}"))
    }
}

/// A free port below those that the system hands out, so that it is still free after a restart.
pub fn free_port() -> u16 {
    std::iter::repeat_with(|| fastrand::u16(12_000..32_000))
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .expect("it tries for ever")
}
