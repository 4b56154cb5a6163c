//! The passwords that `docker login` stores.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine};
use oci_spec::distribution::Reference;
use serde::Deserialize;

pub struct Login {
    pub user: String,
    pub password: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct DockerConfig {
    auths: BTreeMap<String, StoredLogin>,
    cred_helpers: BTreeMap<String, String>,
    creds_store: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct StoredLogin {
    /// `USER:PASSWORD` in Base64.
    auth: String,
    #[serde(alias = "Username")]
    username: String,
    #[serde(alias = "Secret")]
    password: String,
}

/// The credentials for a registry, or why there are none. The reason never quotes what was read.
pub fn find(reference: &Reference) -> Result<Login, String> {
    let folder = std::env::var_os("DOCKER_CONFIG")
        .filter(|folder| !folder.is_empty())
        .map(PathBuf::from);
    let folder = folder.or_else(|| Some(std::env::home_dir()?.join(".docker")));
    let path = folder.ok_or("there is no home folder")?.join("config.json");
    let config: DockerConfig = match std::fs::read(&path) {
        Ok(bytes) => serde_json::from_slice(&bytes)
            .map_err(|why| format!("{} is malformed at line {}", path.display(), why.line()))?,
        Err(error) if error.kind() == ErrorKind::NotFound => DockerConfig::default(),
        Err(error) => return Err(format!("{} cannot be read ({error})", path.display())),
    };

    let host = reference.resolve_registry();
    let helper = entry(config.cred_helpers, host).unwrap_or(config.creds_store);
    let stored = match helper.as_str() {
        "" => entry(config.auths, host),
        // Docker's own registry is the one with a second name, and is stored under an old URL.
        helper if host != reference.registry() => {
            Some(ask_helper(helper, &format!("https://{host}/v1/"))?)
        }
        helper => Some(ask_helper(helper, host)?),
    };
    stored
        .and_then(StoredLogin::into_login)
        .ok_or_else(|| format!("none is stored in {}", path.display()))
}

/// A key is a host, or a URL on it.
fn entry<T>(mut entries: BTreeMap<String, T>, host: &str) -> Option<T> {
    let is_on_host = |key: &str| {
        key.split_once("://")
            .map_or(key, |(_, rest)| rest)
            .split('/')
            .next()
            == Some(host)
    };
    entries
        .remove(host)
        .or_else(|| Some(entries.into_iter().find(|(key, _)| is_on_host(key))?.1))
}

fn ask_helper(helper: &str, server: &str) -> Result<StoredLogin, String> {
    let program = format!("docker-credential-{helper}");
    let child = Command::new(&program)
        .arg("get")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn();
    let output = child.and_then(|mut child| {
        // A helper need not read its input.
        _ = child
            .stdin
            .take()
            .map(|mut stdin| stdin.write_all(server.as_bytes()));
        child.wait_with_output()
    });
    let output = output.map_err(|error| format!("{program} cannot be run ({error})"))?;
    let stored = serde_json::from_slice(&output.stdout)
        .ok()
        .filter(|_| output.status.success());
    stored.ok_or_else(|| format!("{program} gave none"))
}

impl StoredLogin {
    fn into_login(self) -> Option<Login> {
        if !self.username.is_empty() {
            return Some(Login {
                user: self.username,
                password: self.password,
            });
        }
        let pair = String::from_utf8(BASE64_STANDARD.decode(self.auth).ok()?).ok()?;
        let (user, password) = pair.split_once(':')?;
        Some(Login {
            user: user.into(),
            password: password.into(),
        })
    }
}
