//! Gathers libpq's connection parameters from the URL, then a service file, then the environment.
//!
//! No message quotes a value or a stray part of the URL, since either may be part of a password.

use std::collections::BTreeMap;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use super::{Result, files};

/// Every parameter that is known, with its variable if it has one.
#[rustfmt::skip]
const KNOWN: &[(&str, &str)] = &[
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("min_protocol_version", "PGMINPROTOCOLVERSION"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("replication", ""),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
    // Backstitch's own.
    ("lease", ""),
    ("pool_size", ""),
    // These change nothing: text is always UTF-8, the protocol is always 3.0, no server compresses
    // TLS any more, and GSSAPI and encrypted keys are refused where they would be needed.
    ("client_encoding", ""),
    ("gssdelegation", ""),
    ("gsslib", ""),
    ("krbsrvname", ""),
    ("max_protocol_version", ""),
    ("sslcompression", ""),
    ("sslpassword", ""),
];

/// One for each host.
const LISTS: [&str; 3] = ["host", "hostaddr", "port"];

/// A parameter that has a value.
pub struct Parameter {
    /// A password need not be UTF-8.
    pub bytes: Vec<u8>,
    /// Where it was set, for messages: "`sslmode`" or "PGSSLMODE".
    pub place: String,
    pub is_in_url: bool,
}

impl Parameter {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into()
    }

    /// The error for a value that asks for what cannot be done.
    pub fn unsupported(&self, what: &str, remedy: &str) -> String {
        format!(
            "{} asks for {what}, which is not supported; {remedy}",
            self.place
        )
    }
}

#[derive(Default)]
pub struct Parameters(BTreeMap<&'static str, Parameter>);

impl Parameters {
    pub fn gather(url: &str) -> Result<Self> {
        let mut all = Self::default();
        all.read_url(url)?;
        let mut environment = Self::of_environment();
        if let Some(service) = all.0.get("service").or(environment.0.get("service")) {
            let (file, lines) = files::service(&service.text(), &service.place)?;
            for (name, value) in lines {
                let place = format!("`{name}` in {}", file.display());
                let (name, given) = entry(&name, value.into(), place, false)?;
                all.0.entry(name).or_insert(given);
            }
        }
        environment.0.append(&mut all.0);
        Ok(environment)
    }

    fn of_environment() -> Self {
        let variables = KNOWN.iter().filter(|(_, variable)| !variable.is_empty());
        // First, so that PGSSLMODE overrides it.
        let variables = [&("requiressl", "PGREQUIRESSL")]
            .into_iter()
            .chain(variables);
        let entries = variables.filter_map(|(name, variable)| {
            let value = std::env::var_os(variable).filter(|value| !value.is_empty())?;
            entry(name, value.into_encoded_bytes(), (*variable).into(), false).ok()
        });
        Self(entries.collect())
    }

    fn read_url(&mut self, url: &str) -> Result<()> {
        let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        // Otherwise part of a password would be taken for a host or a database, and be shown.
        if credentials.contains(['@', '/', '?']) {
            return Err("write `@`, `/` and `?` in a name or password as %40, %2F and %3F".into());
        }
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (servers, dbname) = rest.split_once('/').unwrap_or((rest, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) =
            servers.split(',').map(split_port).collect::<Result<_>>()?;
        for (name, value) in [
            ("user", user),
            ("password", password),
            ("host", &hosts.join(",")),
            ("port", &ports.join(",")),
            ("dbname", dbname),
        ] {
            if !value.is_empty() {
                self.0.extend([url_entry(name, value)?]);
            }
        }

        let mut named = BTreeMap::<_, Parameter>::new();
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = (parameter.split_once('='))
                .ok_or("a parameter has no `=`; write `&` in a value as %26")?;
            let (name, mut given) =
                url_entry(&percent_decode_str(name).decode_utf8_lossy(), value)?;
            // libpq keeps only the last, but URLs that repeat `host` have always named several here.
            if let Some(earlier) = named.get(name).filter(|_| LISTS.contains(&name)) {
                given.bytes = [&*earlier.bytes, &given.bytes].join(&b',');
            }
            named.insert(name, given);
        }
        self.0.append(&mut named);
        Ok(())
    }

    /// An empty value stands for the default.
    pub fn get(&self, name: &str) -> Option<&Parameter> {
        debug_assert!(KNOWN.iter().any(|(known, _)| *known == name));
        self.0.get(name).filter(|given| !given.bytes.is_empty())
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.get(name).map(Parameter::text)
    }

    /// `rule` says what `parse` takes.
    pub fn read<T>(
        &self,
        name: &str,
        rule: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let read = |given: &Parameter| {
            parse(&given.text()).ok_or_else(|| format!("{} is {rule}", given.place))
        };
        self.get(name).map(read).transpose()
    }

    pub fn number(&self, name: &str) -> Result<Option<i32>> {
        self.read(name, "a whole number", |text| text.trim().parse().ok())
    }

    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
        let (last, others) = words.split_last().expect("there are choices");
        self.read(name, &format!("{} or {last}", others.join(", ")), |text| {
            Some(choices.iter().find(|(word, _)| *word == text)?.1)
        })
    }

    /// The items between its commas, with `None` for an empty one.
    pub fn list<T: FromStr>(&self, name: &str, rule: &str) -> Result<Vec<Option<T>>> {
        let item = |text: &str| match text.trim() {
            "" => Some(None),
            text => text.parse().ok().map(Some),
        };
        let items = self.read(name, rule, |text| text.split(',').map(item).collect())?;
        Ok(items.unwrap_or_default())
    }
}

fn split_port(server: &str) -> Result<(&str, &str)> {
    let Some(bracketed) = server.strip_prefix('[') else {
        return Ok(server.split_once(':').unwrap_or((server, "")));
    };
    (bracketed.split_once("]:"))
        .or_else(|| Some((bracketed.strip_suffix(']')?, "")))
        .ok_or_else(|| "write an IPv6 `host` as in [::1]:5432".into())
}

fn url_entry(name: &str, value: &str) -> Result<(&'static str, Parameter)> {
    let place = format!("`{}`", name.escape_debug());
    entry(name, percent_decode_str(value).collect(), place, true)
}

fn entry(
    name: &str,
    value: Vec<u8>,
    place: String,
    is_in_url: bool,
) -> Result<(&'static str, Parameter)> {
    let (name, bytes) = match (name, &*value) {
        ("ssl", b"true") | ("requiressl", [b'1', ..]) => ("sslmode", "require".into()),
        ("requiressl", _) => ("sslmode", "prefer".into()),
        ("keepalives_retries", _) => ("keepalives_count", value),
        _ => (name, value),
    };
    let Some((name, _)) = KNOWN.iter().find(|(known, _)| *known == name) else {
        let near = backstitch_core::diagnostic::nearest(name, KNOWN.iter().map(|it| it.0));
        let remedy = near.map_or("remove it".into(), |near| {
            format!("write `{near}` if you meant that")
        });
        return Err(format!("{place} is not a supported parameter; {remedy}"));
    };
    Ok((
        name,
        Parameter {
            bytes,
            place,
            is_in_url,
        },
    ))
}
