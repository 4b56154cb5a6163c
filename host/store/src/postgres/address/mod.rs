//! Where a store is and how to log in, from its URL and libpq's variables and files.

mod files;
mod parameters;
mod tls;

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use backstitch_core::units::parse_duration;
use parameters::Parameters;
use tls::Tls;
pub use tls::TlsMode;
use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, LoadBalanceHosts};

use crate::Error;

/// The error is a cause, which names its parameter.
type Result<T> = std::result::Result<T, String>;

/// With a sweep each second, a dead node's runs move within 15 s.
const DEFAULT_LEASE: Duration = Duration::from_secs(10);
const LEASES: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(3600);

const DEFAULT_POOL_SIZE: usize = 8;
const DEFAULT_PORT: u16 = 5432;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Where Linux distributions have the server's socket. PostgreSQL's own default is `/tmp`.
const PACKAGED_SOCKETS: &str = "/var/run/postgresql";

/// Where a store is, and how to talk to it.
#[derive(Clone)]
pub struct Address {
    /// At least one, in the order that they are tried.
    pub servers: Vec<Endpoint>,
    pub shuffles_servers: bool,
    pub role: ServerRole,
    /// How long one server may take over the whole login.
    pub login_timeout: Option<Duration>,
    pub tls: Tls,
    pub lease: Duration,
    pub pool_size: usize,
    /// As a URL, without the password and parameters.
    pub name: String,
}

#[derive(Clone)]
pub struct Endpoint {
    pub config: Config,
    pub is_socket: bool,
    /// Its host and port.
    pub name: String,
}

/// `target_session_attrs`: what a server must be.
#[derive(Clone, Copy, PartialEq)]
pub enum ServerRole {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

pub const ROLES: &[(&str, ServerRole)] = &[
    ("any", ServerRole::Any),
    ("read-write", ServerRole::ReadWrite),
    ("read-only", ServerRole::ReadOnly),
    ("primary", ServerRole::Primary),
    ("standby", ServerRole::Standby),
    ("prefer-standby", ServerRole::PreferStandby),
];

impl Address {
    pub fn parse(url: &str) -> crate::Result<Self> {
        Self::read(url).map_err(|why| {
            Error::Unusable(format!(
                "the store's URL cannot be used: {why}. It looks like postgres://USER:PASSWORD@HOST:5432/DATABASE?sslmode=verify-full"
            ))
        })
    }

    fn read(url: &str) -> Result<Self> {
        let parameters = Parameters::gather(url)?;
        let lease = parameters.read("lease", "a duration from 1s to 1h", |text| {
            parse_duration(text).ok().filter(|it| LEASES.contains(it))
        })?;
        let lease = lease.unwrap_or(DEFAULT_LEASE);
        let pool_size = parameters.read("pool_size", "a number from 2 to 1000", |text| {
            text.parse().ok().filter(|size| (2..=1000).contains(size))
        })?;
        let user = parameters.text("user").or_else(|| whoami::username().ok());
        let user = user.ok_or("it names no user, and this process's has no name")?;
        let dbname = parameters.text("dbname").unwrap_or_else(|| user.clone());

        let mut config = Config::new();
        config.user(&user).dbname(&dbname);
        set_session(&mut config, &parameters)?;
        set_tcp(&mut config, &parameters, lease)?;
        // As in libpq, it is at least 2 s.
        let timeout = positive(&parameters, "connect_timeout")?;
        let timeout = timeout.map(|seconds| Duration::from_secs(seconds.max(2).into()));
        config.connect_timeout(timeout.unwrap_or(CONNECT_TIMEOUT));

        let servers = servers(&config, &parameters)?;
        refuse_unsupported(&parameters, &servers)?;
        let are_several = servers.len() > 1;
        let role = match parameters.choice("target_session_attrs", ROLES)? {
            None | Some(ServerRole::Any) if are_several => ServerRole::ReadWrite,
            role => role.unwrap_or(ServerRole::Any),
        };
        let balancing = [
            ("disable", LoadBalanceHosts::Disable),
            ("random", LoadBalanceHosts::Random),
        ];
        let balancing = parameters.choice("load_balance_hosts", &balancing)?;
        let hosts: Vec<_> = servers.iter().map(|server| &*server.name).collect();
        Ok(Self {
            name: format!("postgres://{user}@{}/{dbname}", hosts.join(",")),
            tls: Tls::read(&parameters, servers.iter().any(|it| !it.is_socket))?,
            shuffles_servers: balancing == Some(LoadBalanceHosts::Random),
            // A server that has gone silent must not hide the next one.
            login_timeout: timeout.or(are_several.then_some(CONNECT_TIMEOUT * 2)),
            pool_size: pool_size.unwrap_or(DEFAULT_POOL_SIZE),
            servers,
            role,
            lease,
        })
    }
}

/// Zero or less stands for the default.
fn positive(parameters: &Parameters, name: &str) -> Result<Option<u32>> {
    let number = parameters.number(name)?.filter(|number| *number > 0);
    Ok(number.map(i32::unsigned_abs))
}

fn set_session(config: &mut Config, parameters: &Parameters) -> Result<()> {
    let name = (parameters.text("application_name"))
        .or_else(|| parameters.text("fallback_application_name"));
    config.application_name(name.as_deref().unwrap_or("backstitch"));
    if let Some(options) = parameters.text("options") {
        config.options(options);
    }
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    if let Some(binding) = parameters.choice("channel_binding", &bindings)? {
        config.channel_binding(binding);
    }
    Ok(())
}

fn set_tcp(config: &mut Config, parameters: &Parameters, lease: Duration) -> Result<()> {
    config.keepalives(parameters.number("keepalives")? != Some(0));
    if let Some(seconds) = positive(parameters, "keepalives_idle")? {
        config.keepalives_idle(Duration::from_secs(seconds.into()));
    }
    if let Some(seconds) = positive(parameters, "keepalives_interval")? {
        config.keepalives_interval(Duration::from_secs(seconds.into()));
    }
    if let Some(count) = positive(parameters, "keepalives_count")? {
        config.keepalives_retries(count);
    }
    let timeout = positive(parameters, "tcp_user_timeout")?;
    let timeout = timeout.map(|ms| Duration::from_millis(ms.into()));
    config.tcp_user_timeout(timeout.unwrap_or(lease.max(CONNECT_TIMEOUT)));
    Ok(())
}

fn servers(common: &Config, parameters: &Parameters) -> Result<Vec<Endpoint>> {
    let hosts = parameters.list::<String>("host", "a name")?;
    let addresses = parameters.list::<IpAddr>("hostaddr", "an IP address")?;
    let ports = parameters.list::<u16>("port", "a number up to 65535")?;
    let count = hosts.len().max(addresses.len()).max(1);
    if [hosts.len(), addresses.len()]
        .iter()
        .any(|it| ![0, count].contains(it))
    {
        return Err("give as many of `hostaddr` as of `host`".into());
    }
    if ![0, 1, count].contains(&ports.len()) {
        return Err("give one `port`, or one for each host".into());
    }
    let sockets = match Path::new(PACKAGED_SOCKETS).is_dir() {
        true => PACKAGED_SOCKETS,
        false => "/tmp",
    };
    let passfile = parameters.text("passfile").map(Into::into);
    let passfile = passfile.or_else(|| files::in_home(".pgpass"));
    let server = |index: usize| {
        let address = addresses.get(index).copied().flatten();
        let host = hosts.get(index).cloned().flatten();
        let host = host.or(address.map(|it| it.to_string()));
        let host = host.unwrap_or(sockets.into());
        let port = ports.get(index).or(ports.first()).copied().flatten();
        let port = port.unwrap_or(DEFAULT_PORT);
        if host.starts_with('@') {
            return Err(
                "`host` names an abstract socket, which is not supported; give a folder".into(),
            );
        }
        let mut config = common.clone();
        config.host(&host).port(port);
        if let Some(address) = address {
            config.hostaddr(address);
        }
        let password = parameters.get("password").map(|given| given.bytes.clone());
        let password = password.or_else(|| {
            let host = if host == sockets { "localhost" } else { &host };
            let wanted = [
                host,
                &port.to_string(),
                common.get_dbname()?,
                common.get_user()?,
            ];
            files::password(passfile.as_ref()?, wanted)
        });
        if let Some(password) = password {
            config.password(password);
        }
        Ok(Endpoint {
            config,
            is_socket: host.starts_with('/') && address.is_none(),
            name: match host.contains(':') {
                true => format!("[{host}]:{port}"),
                false => format!("{host}:{port}"),
            },
        })
    };
    (0..count).map(server).collect()
}

/// Refuses each demand that cannot be met, since to ignore it would leave a login less safe than asked.
fn refuse_unsupported(parameters: &Parameters, servers: &[Endpoint]) -> Result<()> {
    let off: &[&str] = &["0", "false", "no", "off"];
    for (name, harmless, what, remedy) in [
        (
            "gssencmode",
            &["disable", "prefer"][..],
            "GSSAPI encryption",
            "use `sslmode` instead",
        ),
        (
            "min_protocol_version",
            &["3.0"],
            "a protocol after 3.0",
            "remove it",
        ),
        ("replication", off, "a replication connection", "remove it"),
        (
            "require_auth",
            &[],
            "a check of the login's method",
            "use `channel_binding=require` or `sslmode=verify-full` instead",
        ),
        (
            "requirepeer",
            &[],
            "a check of the socket's owner",
            "remove it, and keep the socket where only the server can write",
        ),
        (
            "sslcertmode",
            &["disable", "allow"],
            "a check that the server wants a certificate",
            "remove it",
        ),
    ] {
        let applies = name != "requirepeer" || servers.iter().any(|it| it.is_socket);
        if let Some(given) = parameters.get(name).filter(|_| applies)
            && !harmless.contains(&&*given.text().to_lowercase())
        {
            return Err(given.unsupported(what, remedy));
        }
    }
    Ok(())
}
