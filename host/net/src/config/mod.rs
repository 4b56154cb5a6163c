//! Reads and validates the `--config` file.
//!
//! The whole format is here, routes included, so that the library, the command and the server
//! accept and refuse the same files. Only `backstitch-gateway` serves the routes.

mod hook;
mod reader;
mod routes;
mod services;

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::net::SocketAddr;
use std::path::Path;

use backstitch_core::Diagnostics;
use backstitch_core::diagnostic::{Problems, quoted};
pub use hook::{Action, Hook, MAX_BODY, REQUEST_FIELDS, Signature};
use reader::ConfigReader;
pub use routes::{Destination, ListenerConfig, Proxy, Route};
pub use services::Algorithm;
pub(crate) use services::{HealthConfig, ServiceConfig};
use toml::de::DeTable;

/// A longer file is almost certainly the wrong one.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// Which part of the file will be used. The whole file is validated, but secrets and certificates
/// are loaded only for that part.
#[derive(Clone, Copy)]
pub enum ConfigScope<'a> {
    /// Every service and route.
    Everything,
    /// Every service.
    Services,
    /// The services with these names, which must be there.
    Granted(&'a [String]),
}

/// The file's services and routes, with their secrets and certificates loaded.
#[derive(Default)]
pub struct ConfigFile {
    pub(crate) services: BTreeMap<String, ServiceConfig>,
    /// Empty unless the file was read with [`ConfigScope::Everything`].
    pub listeners: BTreeMap<SocketAddr, ListenerConfig>,
}

impl ConfigFile {
    /// Reports all problems at once. `secret` looks up a secret that has no entry under `[secrets]`.
    pub fn read(
        path: &Path,
        scope: ConfigScope<'_>,
        secret: &dyn Fn(&str) -> Option<String>,
    ) -> Result<Self, Diagnostics> {
        let file = path.to_string_lossy();
        let text = read_text(path).map_err(|error| {
            let help = "give --config the path of the gateway's TOML file";
            backstitch_core::diagnostic::of_file(
                &file,
                &format!("cannot read the configuration: {error}"),
                Some(help),
            )
        })?;
        let mut reader = ConfigReader::new(path.parent().unwrap_or(path), secret);
        let config = reader.config(&text, scope);
        if !reader.problems.is_empty() {
            return Err(backstitch_core::diagnostic::locate(
                &file,
                &text,
                reader.problems,
            ));
        }
        Ok(config)
    }
}

impl ConfigReader<'_> {
    fn config(&mut self, text: &str, scope: ConfigScope<'_>) -> ConfigFile {
        let mut config = ConfigFile::default();
        let root = match DeTable::parse(text) {
            Ok(root) => root,
            Err(error) => {
                let message = format!("this is not TOML: {}", error.message());
                let help = "a line is `[table]` or `key = value`, text goes in straight quotes, and a key is given once";
                self.refuse::<()>(error.span().unwrap_or_default(), message, help);
                return config;
            }
        };
        let root = self.keys(
            root.get_ref(),
            0..0,
            &["services", "routes", "listeners", "secrets"],
        );
        self.secret_files(root.get("secrets"));

        let services = self.entries(root.get("services"));
        let names: Vec<&str> = services.iter().map(|(name, _)| &**name.get_ref()).collect();
        for (name, value) in &services {
            self.is_used = match scope {
                ConfigScope::Granted(granted) => granted.iter().any(|it| it == name.get_ref()),
                ConfigScope::Everything | ConfigScope::Services => true,
            };
            let service = self.service(name, value).filter(|_| self.is_used);
            config
                .services
                .extend(service.map(|it| (name.get_ref().to_string(), it)));
        }
        if let ConfigScope::Granted(granted) = scope {
            for name in granted
                .iter()
                .filter(|name| !names.contains(&name.as_str()))
            {
                let similar = Problems::default().suggest(name, "services", names.iter().copied());
                let help = similar.unwrap_or_else(|| format!("add `[services.{name}]`"));
                let message = format!(
                    "--allow-service grants {}, which is not in this file",
                    quoted(name)
                );
                self.refuse::<()>(0..0, message, help);
            }
        }

        self.is_used = matches!(scope, ConfigScope::Everything);
        let listeners = self.listeners(root.get("routes"), root.get("listeners"), &names);
        if self.is_used {
            config.listeners = listeners;
        }
        config
    }
}

/// Strips the byte-order mark that some editors add.
fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)?;
    let text = String::from_utf8(bytes)
        .ok()
        .filter(|text| text.len() as u64 <= MAX_FILE_BYTES);
    let text = text.ok_or_else(|| io::Error::other("it must be UTF-8 text of at most 4MiB"))?;
    Ok(text.trim_start_matches('\u{feff}').into())
}
