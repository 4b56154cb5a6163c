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

use super::address::{Address, Endpoint, ROLES, ServerRole, TlsMode};
use super::error::{PgError, within};

/// A connection, which closes when this is dropped, even if it has gone silent.
pub struct Session {
    pub client: Client,
    pub task: JoinSet<()>,
}

pub type NotificationHandler = Arc<dyn Fn(Notification) + Send + Sync>;

/// Logs in to the first server that has the right role.
pub async fn log_in(
    address: &Address,
    listener: Option<NotificationHandler>,
) -> Result<Session, PgError> {
    let mut servers: Vec<_> = address.servers.iter().collect();
    if address.shuffles_servers {
        fastrand::shuffle(&mut servers);
    }
    let roles = match address.role {
        ServerRole::PreferStandby => vec![ServerRole::Standby, ServerRole::Any],
        role => vec![role],
    };
    let mut errors = Vec::new();
    for role in roles {
        errors.clear();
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
                Err(error) if servers.len() == 1 && role == address.role => return Err(error),
                Err(error) => errors.push((server.name.clone(), error)),
            }
        }
    }
    Err(PgError::Attempts(errors))
}

/// With `prefer` and `allow`, a refusal that may be due to TLS, or the lack of it, earns a second try.
async fn negotiate(
    address: &Address,
    server: &Endpoint,
    listener: &Option<NotificationHandler>,
) -> Result<Session, PgError> {
    let began_tls = Arc::new(AtomicBool::new(false));
    let attempt = async |mode| {
        let mut config = server.config.clone();
        config
            .ssl_mode(mode)
            .ssl_negotiation(address.tls.negotiation);
        if address.shuffles_servers {
            config.load_balance_hosts(LoadBalanceHosts::Random);
        }
        let tls = HandshakeTracker(address.tls.connector.clone(), began_tls.clone());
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
        Ok::<_, PgError>(Session { client, task })
    };
    let mode = if server.is_socket {
        TlsMode::Disable
    } else {
        address.tls.mode
    };
    let first = match mode {
        TlsMode::Disable | TlsMode::Allow => SslMode::Disable,
        TlsMode::Prefer => SslMode::Prefer,
        _ => SslMode::Require,
    };
    let error = match attempt(first).await {
        Ok(session) => return Ok(session),
        Err(error) => error,
    };
    let (second, names) = match mode {
        TlsMode::Allow if error.code().is_some() => (SslMode::Require, ["without TLS", "with TLS"]),
        TlsMode::Prefer if began_tls.load(Relaxed) && may_be_due_to_tls(&error) => {
            (SslMode::Disable, ["with TLS", "without TLS"])
        }
        _ => return Err(error),
    };
    match attempt(second).await {
        Ok(session) => {
            if second == SslMode::Disable {
                tracing::warn!(
                    "the connection to {} is not encrypted, since TLS failed ({error}); set `sslmode` to require or disable",
                    server.name
                );
            }
            Ok(session)
        }
        Err(last) => Err(PgError::Attempts(vec![
            (names[0].into(), error),
            (names[1].into(), last),
        ])),
    }
}

/// A broken handshake, or a refusal by pg_hba.conf. A wrong password is not sent again in the clear.
fn may_be_due_to_tls(error: &PgError) -> bool {
    matches!(error, PgError::Postgres(error) if error.source().is_some_and(|it| it.is::<io::Error>()))
        || error.code() == Some("28000")
}

async fn check_role(client: &Client, role: ServerRole) -> Result<(), PgError> {
    let condition = match role {
        ServerRole::Any | ServerRole::PreferStandby => return Ok(()),
        ServerRole::ReadWrite => "current_setting('transaction_read_only') = 'off'",
        ServerRole::ReadOnly => "current_setting('transaction_read_only') = 'on'",
        ServerRole::Primary => "NOT pg_is_in_recovery()",
        ServerRole::Standby => "pg_is_in_recovery()",
    };
    if ask(client, &format!("SELECT {condition}")).await? == "t" {
        return Ok(());
    }
    let name = ROLES.iter().find(|it| it.1 == role).map_or("", |it| it.0);
    Err(PgError::Unreachable(format!(
        "the server is not {name}, as `target_session_attrs` needs"
    )))
}

/// The first value of a statement's answer. Nothing is prepared, so this works through any pooler.
pub async fn ask(client: &Client, sql: &str) -> Result<String, PgError> {
    let answer = client.simple_query(sql).await?;
    let value = answer.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok()?,
        _ => None,
    });
    Ok(value.unwrap_or_default().into())
}

/// Notes whether a handshake began, which the client's errors do not tell.
struct HandshakeTracker<T>(T, Arc<AtomicBool>);

impl MakeTlsConnect<Socket> for HandshakeTracker<MakeRustlsConnect> {
    type Stream = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream;
    type TlsConnect = HandshakeTracker<<MakeRustlsConnect as MakeTlsConnect<Socket>>::TlsConnect>;
    type Error = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Error;

    fn make_tls_connect(&mut self, host: &str) -> Result<Self::TlsConnect, Self::Error> {
        let connect = MakeTlsConnect::<Socket>::make_tls_connect(&mut self.0, host)?;
        Ok(HandshakeTracker(connect, self.1.clone()))
    }
}

impl<T: TlsConnect<Socket>> TlsConnect<Socket> for HandshakeTracker<T> {
    type Stream = T::Stream;
    type Error = T::Error;
    type Future = T::Future;

    fn connect(self, socket: Socket) -> Self::Future {
        self.1.store(true, Relaxed);
        self.0.connect(socket)
    }
}
