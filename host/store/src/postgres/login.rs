//! Opens one connection, trying servers and falling back from TLS as libpq does.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::task::JoinSet;
use tokio_postgres::config::{LoadBalanceHosts, SslMode};
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::{AsyncMessage, Client, Notification, SimpleQueryMessage, Socket};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::address::{Address, Mode, ROLES, Role, Server};
use super::fault::{Fault, within};

/// A connection, which closes when this is dropped, even if it has gone silent.
pub struct Session {
    pub client: Client,
    pub task: JoinSet<()>,
}

pub type Listener = Arc<dyn Fn(Notification) + Send + Sync>;

/// Logs in to the first server that has the right role.
pub async fn log_in(address: &Address, listener: Option<Listener>) -> Result<Session, Fault> {
    let mut servers: Vec<_> = address.servers.iter().collect();
    if address.shuffles_servers {
        fastrand::shuffle(&mut servers);
    }
    let roles = match address.role {
        Role::PreferStandby => vec![Role::Standby, Role::Any],
        role => vec![role],
    };
    let mut faults = Vec::new();
    for role in roles {
        faults.clear();
        for server in &servers {
            let login = async {
                let session = negotiate(address, server, &listener).await?;
                check_role(&session.client, role).await.map(|()| session)
            };
            let outcome = match address.login_timeout {
                Some(limit) => within(limit, login).await,
                None => login.await,
            };
            match outcome {
                Ok(session) => return Ok(session),
                Err(fault) if servers.len() == 1 && role == address.role => return Err(fault),
                Err(fault) => faults.push((server.name.clone(), fault)),
            }
        }
    }
    Err(Fault::Attempts(faults))
}

/// With `prefer` and `allow`, a refusal that may be due to TLS, or the lack of it, earns a second try.
async fn negotiate(
    address: &Address,
    server: &Server,
    listener: &Option<Listener>,
) -> Result<Session, Fault> {
    let began_tls = Arc::new(AtomicBool::new(false));
    let attempt = async |mode| {
        let mut config = server.config.clone();
        config
            .ssl_mode(mode)
            .ssl_negotiation(address.tls.negotiation);
        if address.shuffles_servers {
            config.load_balance_hosts(LoadBalanceHosts::Random);
        }
        let tls = Watched(address.tls.connector.clone(), began_tls.clone());
        let (client, mut connection) = config.connect(tls).await?;
        let (mut task, listener) = (JoinSet::new(), listener.clone());
        task.spawn(async move {
            while let Some(Ok(message)) =
                std::future::poll_fn(|context| connection.poll_message(context)).await
            {
                if let (AsyncMessage::Notification(it), Some(listener)) = (message, &listener) {
                    listener(it);
                }
            }
        });
        Ok::<_, Fault>(Session { client, task })
    };
    let mode = if server.is_socket {
        Mode::Disable
    } else {
        address.tls.mode
    };
    let first = match mode {
        Mode::Disable | Mode::Allow => SslMode::Disable,
        Mode::Prefer => SslMode::Prefer,
        _ => SslMode::Require,
    };
    let fault = match attempt(first).await {
        Ok(session) => return Ok(session),
        Err(fault) => fault,
    };
    let (second, names) = match mode {
        Mode::Allow if fault.code().is_some() => (SslMode::Require, ["without TLS", "with TLS"]),
        Mode::Prefer if began_tls.load(Relaxed) && may_be_due_to_tls(&fault) => {
            (SslMode::Disable, ["with TLS", "without TLS"])
        }
        _ => return Err(fault),
    };
    match attempt(second).await {
        Ok(session) => {
            if second == SslMode::Disable {
                tracing::warn!(
                    "the connection to {} is not encrypted, since TLS failed ({fault}); set `sslmode` to require or disable",
                    server.name
                );
            }
            Ok(session)
        }
        Err(last) => Err(Fault::Attempts(vec![
            (names[0].into(), fault),
            (names[1].into(), last),
        ])),
    }
}

/// A broken handshake, or a refusal by pg_hba.conf. A wrong password is not sent again in the clear.
fn may_be_due_to_tls(fault: &Fault) -> bool {
    matches!(fault, Fault::Postgres(error) if error.source().is_some_and(|it| it.is::<io::Error>()))
        || fault.code() == Some("28000")
}

async fn check_role(client: &Client, role: Role) -> Result<(), Fault> {
    let condition = match role {
        Role::Any | Role::PreferStandby => return Ok(()),
        Role::ReadWrite => "current_setting('transaction_read_only') = 'off'",
        Role::ReadOnly => "current_setting('transaction_read_only') = 'on'",
        Role::Primary => "NOT pg_is_in_recovery()",
        Role::Standby => "pg_is_in_recovery()",
    };
    if ask(client, &format!("SELECT {condition}")).await? == "t" {
        return Ok(());
    }
    let name = ROLES.iter().find(|it| it.1 == role).map_or("", |it| it.0);
    Err(Fault::Unreachable(format!(
        "the server is not {name}, as `target_session_attrs` needs"
    )))
}

/// The first value of a statement's answer. Nothing is prepared, so this works through any pooler.
pub async fn ask(client: &Client, sql: &str) -> Result<String, Fault> {
    let answer = client.simple_query(sql).await?;
    let value = answer.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok()?,
        _ => None,
    });
    Ok(value.unwrap_or_default().into())
}

/// Notes whether a handshake began, which the client's errors do not tell.
struct Watched<T>(T, Arc<AtomicBool>);

impl MakeTlsConnect<Socket> for Watched<MakeRustlsConnect> {
    type Stream = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream;
    type TlsConnect = Watched<<MakeRustlsConnect as MakeTlsConnect<Socket>>::TlsConnect>;
    type Error = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Error;

    fn make_tls_connect(&mut self, host: &str) -> Result<Self::TlsConnect, Self::Error> {
        let connect = MakeTlsConnect::<Socket>::make_tls_connect(&mut self.0, host)?;
        Ok(Watched(connect, self.1.clone()))
    }
}

impl<T: TlsConnect<Socket>> TlsConnect<Socket> for Watched<T> {
    type Stream = T::Stream;
    type Error = T::Error;
    type Future = T::Future;

    fn connect(self, socket: Socket) -> Self::Future {
        self.1.store(true, Relaxed);
        self.0.connect(socket)
    }
}
