//! Reads a `postgres://` URL. No message quotes it, since it may hold a password.

use std::time::Duration;

use backstitch_core::units::parse_duration;
use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::fault::causes;
use super::tls::Tls;
use crate::{Error, Result};

/// With a sweep each second, a dead node's runs move within 15 s.
const DEFAULT_LEASE: Duration = Duration::from_secs(10);
const LEASES: std::ops::RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(3600);

const DEFAULT_POOL_SIZE: usize = 8;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Where a store is, and how to talk to it.
#[derive(Clone)]
pub struct Address {
    pub config: Config,
    pub tls: MakeRustlsConnect,
    pub lease: Duration,
    pub pool_size: usize,
    /// The URL without its password and parameters.
    pub name: String,
}

impl Address {
    pub fn parse(url: &str) -> Result<Self> {
        Self::read(url).map_err(|why| {
            Error::Unusable(format!(
                "the store's URL cannot be used: {why}. It looks like postgres://USER:PASSWORD@HOST:5432/DATABASE?sslmode=verify-full"
            ))
        })
    }

    fn read(url: &str) -> std::result::Result<Self, String> {
        // Otherwise part of a password would be taken for a host or a database, and be shown.
        let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
        if rest
            .rsplit_once('@')
            .is_some_and(|(credentials, _)| credentials.contains(['@', '/', '?']))
        {
            return Err("write `@`, `/` and `?` in a name or password as %40, %2F and %3F".into());
        }

        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let (mut tls, mut lease, mut pool_size) =
            (Tls::default(), DEFAULT_LEASE, DEFAULT_POOL_SIZE);
        let mut passed_on = Vec::new();
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            let value = percent_decode_str(value).decode_utf8_lossy();
            match name {
                "lease" => {
                    lease = (parse_duration(&value).ok())
                        .filter(|lease| LEASES.contains(lease))
                        .ok_or("`lease` is a duration from 1s to 1h")?;
                }
                "pool_size" => {
                    pool_size = (value.parse().ok())
                        .filter(|size| (2..=1000).contains(size))
                        .ok_or("`pool_size` is a number from 2 to 1000")?;
                }
                "sslmode" => tls.mode = value.parse()?,
                "sslrootcert" => tls.roots = Some(value.into()),
                "sslcert" => tls.certificate = Some(value.into()),
                "sslkey" => tls.key = Some(value.into()),
                _ => passed_on.push(parameter),
            }
        }

        let mut config: Config = format!("{base}?{}", passed_on.join("&"))
            .parse()
            .map_err(|error| causes(&error))?;
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err("it names no host".into());
        }
        config.ssl_mode(tls.negotiation());
        fill_in_defaults(&mut config, lease);
        Ok(Self {
            name: name_of(&config),
            tls: tls.connector()?,
            config,
            lease,
            pool_size,
        })
    }
}

fn fill_in_defaults(config: &mut Config, lease: Duration) {
    if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
        config.password(password);
    }
    if config.get_application_name().is_none() {
        config.application_name("backstitch");
    }
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(CONNECT_TIMEOUT);
    }
    if config.get_tcp_user_timeout().is_none() {
        config.tcp_user_timeout(lease.max(CONNECT_TIMEOUT));
    }
    // Of several hosts, the primary.
    if config.get_hosts().len() > 1 {
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    }
}

fn name_of(config: &Config) -> String {
    let hosts = config.get_hosts().iter().enumerate().map(|(index, host)| {
        let ports = config.get_ports();
        let port = ports.get(index).or(ports.first()).unwrap_or(&5432);
        match host {
            Host::Tcp(name) => format!("{name}:{port}"),
            #[cfg(unix)]
            Host::Unix(path) => format!("{}:{port}", path.display()),
        }
    });
    format!(
        "postgres://{}{}/{}",
        config
            .get_user()
            .map_or(String::new(), |user| format!("{user}@")),
        hosts.collect::<Vec<_>>().join(","),
        config.get_dbname().unwrap_or_default()
    )
}
