//! `[[routes]]`, and the listeners that they name.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;

use backstitch_tls::Identity;
use http::HeaderName;

use super::hook::Hook;
use super::reader::{ConfigReader, TomlTable, TomlValue};

/// Each kind of route, with the keys that go with it.
const KINDS: [(&str, &[&str]); 3] = [
    (
        "workflow",
        &[
            "tenant",
            "inputs",
            "dedupe",
            "wait",
            "signature",
            "methods",
            "max_body",
        ],
    ),
    (
        "interrupt",
        &[
            "tenant",
            "payload",
            "wait",
            "signature",
            "methods",
            "max_body",
        ],
    ),
    ("service", &["strip_path", "sticky_header"]),
];

const ADDRESS: &str = "write an IP address and a port, as in \"127.0.0.1:8080\" or \"[::]:8080\"";

/// The routes that share one listening address.
#[derive(Default)]
pub struct ListenerConfig {
    /// In the file's order.
    pub routes: Vec<Route>,
    /// The certificate and key to serve TLS with. `None` means plain HTTP.
    pub identity: Option<Identity>,
}

/// One `[[routes]]` entry.
pub struct Route {
    /// Lower-case host names, each of which may start with `*.`. An empty list matches any host.
    pub hosts: Vec<String>,
    /// The path prefix, with no trailing `/`. The root is the empty string.
    pub path: String,
    /// Where matching requests go.
    pub destination: Destination,
}

/// Where a route sends its requests.
pub enum Destination {
    /// To a service's targets.
    Service(Proxy),
    /// To a run, to start it or to answer its interrupt.
    Run(Arc<Hook>),
}

/// The settings of a route that forwards to a service.
pub struct Proxy {
    /// The service's name.
    pub service: String,
    /// Whether the route's path prefix is removed before forwarding.
    pub strips_path: bool,
    /// The header that identifies a client for `sticky`. By default its IP address does.
    pub sticky_header: Option<HeaderName>,
}

impl ConfigReader<'_> {
    pub fn listeners(
        &mut self,
        routes: Option<&TomlValue<'_>>,
        settings: Option<&TomlValue<'_>>,
        services: &[&str],
    ) -> BTreeMap<SocketAddr, ListenerConfig> {
        let (mut listeners, mut taken) = (BTreeMap::<_, ListenerConfig>::new(), HashSet::new());
        let mut known = vec!["listen", "hosts", "path"];
        for key in KINDS
            .iter()
            .flat_map(|(kind, keys)| keys.iter().chain([kind]))
        {
            if !known.contains(key) {
                known.push(key);
            }
        }
        let add = |reader: &mut Self, value| {
            let table = reader.table(value, &known)?;
            let address = reader.required(&table, "listen", "\"127.0.0.1:8080\"");
            let address = address.and_then(|it| {
                reader.parsed(it, "an address", ADDRESS, |text| {
                    text.parse::<SocketAddr>().ok()
                })
            });
            let (route, address) = (reader.route(&table, services), address?);
            let (routes, route) = (&mut listeners.entry(address).or_default().routes, route?);
            // The empty string stands for "any host".
            let mut hosts: HashSet<_> = route.hosts.iter().cloned().collect();
            if hosts.is_empty() {
                hosts.insert(String::new());
            }
            if !hosts
                .into_iter()
                .all(|host| taken.insert((address, host, route.path.clone())))
            {
                return reader.refuse(
                    table.span,
                    "an earlier route has the same listener, host and path",
                    "change or remove one of them",
                );
            }
            routes.push(route);
            Some(())
        };
        if let Some(routes) = routes {
            self.list(routes, add);
        }

        for (address, value) in self.entries(settings) {
            let identity = self.identity(value);
            match address.get_ref().parse().map(|it| listeners.get_mut(&it)) {
                Ok(Some(listener)) => listener.identity = identity,
                Ok(None) => {
                    _ = self.refuse::<()>(
                        address.span(),
                        "no route listens here",
                        "write the address as in a route's `listen`",
                    )
                }
                Err(_) => _ = self.refuse::<()>(address.span(), "this is not an address", ADDRESS),
            }
        }
        listeners
    }

    fn identity(&mut self, value: &TomlValue<'_>) -> Option<Identity> {
        let table = self.table(value, &["cert", "key"])?;
        let [chain, key] = ["cert", "key"].map(|key| {
            let path = self.required(&table, key, &format!("\"{key}.pem\""))?;
            self.path(path).filter(|_| self.is_used)
        });
        match Identity::read(&chain?, &key?) {
            Ok(identity) => Some(identity),
            Err(why) => self.refuse(
                table.span,
                why,
                "`cert` names a certificate chain and `key` its private key",
            ),
        }
    }

    fn route(&mut self, table: &TomlTable<'_>, services: &[&str]) -> Option<Route> {
        let hosts = table.get("hosts").map_or(Some(Vec::new()), |it| {
            let help = "write it as in \"shop.example.com\", with no scheme or port; `*` may be the whole first label";
            let hosts = self.list(it, |reader, item| reader.parsed(item, "a host", help, host));
            hosts.filter(|hosts| !hosts.is_empty())
        });
        let path = table.get("path").map_or(Some(String::new()), |it| {
            let help = "write it as in \"/orders\", with no `*`, query or percent-escape; it covers all that is below it";
            self.parsed(it, "a path prefix", help, prefix)
        });
        let destination = self.destination(table, services)?;
        Some(Route {
            hosts: hosts?,
            path: path?,
            destination,
        })
    }

    fn destination(&mut self, table: &TomlTable<'_>, services: &[&str]) -> Option<Destination> {
        let mut kinds = KINDS
            .iter()
            .filter_map(|(kind, keys)| Some((*kind, *keys, table.get(kind)?)));
        let (Some((kind, keys, value)), None) = (kinds.next(), kinds.next()) else {
            return self.refuse(
                table.span.clone(),
                "a route leads to one place",
                "give it exactly one of `workflow`, `interrupt` and `service`",
            );
        };
        for key in KINDS
            .iter()
            .flat_map(|(_, keys)| *keys)
            .filter(|key| !keys.contains(key))
        {
            if let Some(stray) = table.get(key) {
                self.refuse::<()>(
                    stray.span(),
                    format!("`{key}` does not go with `{kind}`"),
                    "remove it",
                );
            }
        }
        if kind != "service" {
            return self.hook(table).map(|hook| Destination::Run(hook.into()));
        }
        let service = self.text(value)?;
        if !services.contains(&service) {
            self.unknown::<()>(value.span(), "service", service, services);
        }
        Some(Destination::Service(Proxy {
            service: service.into(),
            strips_path: table
                .get("strip_path")
                .and_then(|it| self.flag(it))
                .unwrap_or(false),
            sticky_header: table
                .get("sticky_header")
                .and_then(|it| self.header_name(it)),
        }))
    }
}

fn host(text: &str) -> Option<String> {
    let parent = text.strip_prefix("*.");
    let name = parent.unwrap_or(text);
    let is_label = |label: &str| {
        !label.is_empty()
            && label
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    match url::Host::parse(name.strip_suffix('.').unwrap_or(name)).ok()? {
        url::Host::Domain(name) if !name.split('.').all(is_label) => None,
        url::Host::Domain(name) if parent.is_some() => Some(format!("*.{name}")),
        host => parent.is_none().then(|| host.to_string()),
    }
}

fn prefix(text: &str) -> Option<String> {
    let path = text.strip_suffix('/').unwrap_or(text);
    let is_odd = |c: char| c.is_control() || "*?#%\\\"".contains(c);
    let is_plain = |segment: &str| !matches!(segment, "" | "." | "..") && !segment.contains(is_odd);
    (text.starts_with('/') && path.split('/').skip(1).all(is_plain)).then(|| path.into())
}
