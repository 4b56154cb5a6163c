//! libpq's service file and password file.

use std::path::{Path, PathBuf};

use super::Result;

/// Where Debian and its relatives keep the system's service file.
const SYSTEM_FOLDER: &str = "/etc/postgresql-common";

pub fn in_home(name: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(name))
}

/// The file that defines a service, and the names and values in its section.
/// `place` says where the service was named, for the error.
pub fn service(service: &str, place: &str) -> Result<(PathBuf, Vec<(String, String)>)> {
    let variable = |name| {
        std::env::var_os(name)
            .filter(|it| !it.is_empty())
            .map(PathBuf::from)
    };
    let own = variable("PGSERVICEFILE").or_else(|| in_home(".pg_service.conf"));
    let system = variable("PGSYSCONFDIR").unwrap_or(SYSTEM_FOLDER.into());
    let files: Vec<_> = own
        .into_iter()
        .chain([system.join("pg_service.conf")])
        .collect();
    let heading = format!("[{service}]");
    for file in files.iter().filter(|file| file.exists()) {
        let bytes = std::fs::read(file).map_err(|error| {
            format!(
                "the service file {} cannot be read ({error})",
                file.display()
            )
        })?;
        let text = String::from_utf8_lossy(&bytes);
        let mut lines = (1..).zip(text.lines().map(str::trim));
        if !lines.any(|(_, line)| line.starts_with(&heading)) {
            continue;
        }
        let section = lines
            .take_while(|(_, line)| !line.starts_with('['))
            .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
            .map(|(number, line)| match line.split_once('=') {
                Some((name, value)) if name != "service" => Ok((name.into(), value.into())),
                _ => Err(format!(
                    "line {number} of {} is not NAME=VALUE, or names another service",
                    file.display()
                )),
            });
        return Ok((file.clone(), section.collect::<Result<_>>()?));
    }
    let files: Vec<_> = files.iter().map(|it| it.display().to_string()).collect();
    Err(format!(
        "{place} names a service that is not in {}; add it, or set PGSERVICEFILE",
        files.join(" or ")
    ))
}

/// The password on the first line that fits the host, port, database and user. As in libpq, a file
/// that others can read is ignored.
pub fn password(file: &Path, wanted: [&str; 4]) -> Option<Vec<u8>> {
    let metadata = file.metadata().ok().filter(|it| it.is_file())?;
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&metadata) & 0o077 != 0 {
        tracing::warn!(
            "the password file {} is ignored, since others can read it; run `chmod 600` on it",
            file.display()
        );
        return None;
    }
    let bytes = std::fs::read(file).ok()?;
    let mut lines = bytes.split(|byte| *byte == b'\n');
    let found = lines.find_map(|line| {
        let mut rest = line.strip_suffix(b"\r").unwrap_or(line);
        for wanted in wanted {
            let is_any = rest.starts_with(b"*:");
            if take_field(&mut rest) != wanted.as_bytes() && !is_any {
                return None;
            }
        }
        Some(take_field(&mut rest))
    });
    found.filter(|password| !password.is_empty())
}

/// Reads past the next `:` that no backslash escapes.
fn take_field(rest: &mut &[u8]) -> Vec<u8> {
    let mut field = Vec::new();
    while let Some(&byte) = rest.split_off_first().filter(|byte| **byte != b':') {
        let escaped = if byte == b'\\' {
            rest.split_off_first()
        } else {
            None
        };
        field.push(escaped.copied().unwrap_or(byte));
    }
    field
}
