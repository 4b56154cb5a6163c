//! `sslmode` and its companions, with the meanings that libpq gives them.

use std::path::PathBuf;

use backstitch_tls::{Identity, Trust, Verifier, read_certificates};
use rustls::SupportedProtocolVersion;
use rustls::version::{TLS12, TLS13};
use tokio_postgres::config::SslNegotiation;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::Result;
use super::files::in_home;
use super::parameters::Parameters;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum TlsMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: &[(&str, TlsMode)] = &[
    ("disable", TlsMode::Disable),
    ("allow", TlsMode::Allow),
    ("prefer", TlsMode::Prefer),
    ("require", TlsMode::Require),
    ("verify-ca", TlsMode::VerifyCa),
    ("verify-full", TlsMode::VerifyFull),
];

#[derive(Clone)]
pub struct Tls {
    pub mode: TlsMode,
    pub negotiation: SslNegotiation,
    pub connector: MakeRustlsConnect,
}

impl Tls {
    /// No file is read unless TLS may be used, which it is only over TCP.
    pub fn read(parameters: &Parameters, uses_tcp: bool) -> Result<Self> {
        let mode = match parameters
            .choice("sslmode", MODES)?
            .unwrap_or(TlsMode::Prefer)
        {
            _ if !uses_tcp => TlsMode::Disable,
            TlsMode::Disable => TlsMode::Disable,
            _ if parameters.text("sslrootcert").as_deref() == Some("system") => TlsMode::VerifyFull,
            mode => mode,
        };
        let (verifier, identity) = match mode {
            TlsMode::Disable => (Verifier::libpq(None, false), None),
            _ => (verifier(parameters, mode)?, identity(parameters)?),
        };
        let client = verifier.into_client(&versions(parameters)?, identity);
        let mut client = client.map_err(|error| error.to_string())?;
        client.enable_sni = parameters.number("sslsni")? != Some(0);

        let negotiations = [
            ("postgres", SslNegotiation::Postgres),
            ("direct", SslNegotiation::Direct),
        ];
        let negotiation = parameters.choice("sslnegotiation", &negotiations)?;
        let negotiation = negotiation.unwrap_or(SslNegotiation::Postgres);
        if negotiation == SslNegotiation::Direct {
            if matches!(mode, TlsMode::Allow | TlsMode::Prefer) {
                return Err(
                    "`sslnegotiation=direct` needs an `sslmode` of require or stronger".into(),
                );
            }
            // The server hangs up on a direct handshake that lacks it.
            client.alpn_protocols = vec![b"postgresql".into()];
        }
        Ok(Self {
            mode,
            negotiation,
            connector: MakeRustlsConnect::new(client),
        })
    }
}

fn verifier(parameters: &Parameters, mode: TlsMode) -> Result<Verifier> {
    let is_needed = mode >= TlsMode::VerifyCa;
    let file = match parameters.get("sslrootcert") {
        Some(given) if given.text() == "system" => None,
        Some(given) if is_needed => Some((given.place.clone(), given.text().into())),
        // With a weaker mode a stale default could only cost the connection its encryption.
        None if mode < TlsMode::Require => None,
        _ => file(parameters, "sslrootcert", "root.crt"),
    };
    let (trust, checks_name) = match file {
        Some((place, path)) => {
            let found = read_certificates(&path).map_err(|why| format!("{place} {why}"))?;
            (Trust::new(found), mode == TlsMode::VerifyFull)
        }
        // Anybody can have a public authority sign a certificate, so the name is always checked.
        None if is_needed => (Trust::system().unwrap_or_default(), true),
        None => return Ok(Verifier::libpq(None, false)),
    };
    refuse_revocation_lists(parameters)?;
    Ok(Verifier::libpq(Some(trust), checks_name))
}

/// To ignore a list would be to accept a certificate that `psql` refuses.
fn refuse_revocation_lists(parameters: &Parameters) -> Result<()> {
    let named = ["sslcrl", "sslcrldir"].map(|name| parameters.get(name));
    let mut lists: Vec<(&str, PathBuf)> = (named
        .iter()
        .flatten()
        .map(|it| (&*it.place, it.text().into())))
    .collect();
    if lists.is_empty() {
        lists.extend(in_home(".postgresql/root.crl").map(|path| ("the default `sslcrl`", path)));
    }
    match lists.iter().find(|(_, path)| path.exists()) {
        Some((place, path)) => Err(format!(
            "{place} {} lists revoked certificates, and checking them is not supported; to go without, give a path that does not exist",
            path.display()
        )),
        None => Ok(()),
    }
}

fn identity(parameters: &Parameters) -> Result<Option<Identity>> {
    let modes = [("disable", false), ("allow", true), ("require", true)];
    if parameters.choice("sslcertmode", &modes)? == Some(false) {
        return Ok(None);
    }
    let is_in_url = |name| parameters.get(name).is_some_and(|given| given.is_in_url);
    let certificate = file(parameters, "sslcert", "postgresql.crt");
    let read = match (certificate, file(parameters, "sslkey", "postgresql.key")) {
        (Some((first, certificate)), Some((second, key))) => Identity::read(&certificate, &key)
            .map_err(|why| format!("{first} and {second} cannot be used: {why}")),
        (None, _) if !is_in_url("sslkey") => return Ok(None),
        _ => Err("`sslcert` and `sslkey` go together".into()),
    };
    match read {
        // Nobody asked for it, and it may well be meant for another server.
        Err(why)
            if parameters
                .get("sslcert")
                .or(parameters.get("sslkey"))
                .is_none() =>
        {
            tracing::warn!("no client certificate is sent, since {why}");
            Ok(None)
        }
        read => read.map(Some),
    }
}

/// The file that a parameter names, or else its default, with the words that a message calls it by.
/// As in libpq, one that does not exist counts as none, unless it is the URL that names it.
fn file(parameters: &Parameters, name: &str, default: &str) -> Option<(String, PathBuf)> {
    let given = parameters.get(name);
    let (place, path) = match given {
        Some(given) => (given.place.clone(), given.text().into()),
        None => (
            format!("the default `{name}`"),
            in_home(".postgresql")?.join(default),
        ),
    };
    (path.exists() || given.is_some_and(|given| given.is_in_url)).then_some((place, path))
}

fn versions(parameters: &Parameters) -> Result<Vec<&'static SupportedProtocolVersion>> {
    let minor = |name| {
        parameters.read(name, "TLSv1, TLSv1.1, TLSv1.2 or TLSv1.3", |text| {
            let names = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
            names.iter().position(|it| it.eq_ignore_ascii_case(text))
        })
    };
    let least = minor("ssl_min_protocol_version")?.unwrap_or(2);
    let most = minor("ssl_max_protocol_version")?.unwrap_or(3);
    let allowed = [(3, &TLS13), (2, &TLS12)].into_iter();
    let allowed = allowed.filter(|(minor, _)| (least..=most).contains(minor));
    match Vec::from_iter(allowed.map(|(_, version)| version)) {
        none if none.is_empty() => Err("`ssl_min_protocol_version` and `ssl_max_protocol_version` must allow TLSv1.2 or TLSv1.3".into()),
        versions => Ok(versions),
    }
}
