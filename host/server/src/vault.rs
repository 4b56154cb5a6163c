//! Encrypts tenants' secrets, under a key that is kept outside the store.

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use crate::random;

/// A file with 32 bytes in hexadecimal. It is made when the first secret is set.
pub struct Vault {
    path: PathBuf,
    key: OnceLock<LessSafeKey>,
}

impl Vault {
    /// The file is read when it is first needed.
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            key: OnceLock::new(),
        }
    }

    pub(crate) fn seal(&self, tenant: &str, name: &str, value: &str) -> Result<String, String> {
        if !self.path.exists() {
            create_key(&self.path).map_err(|error| {
                format!(
                    "cannot make the key file {}: {error}; give --key-file another path",
                    self.path.display()
                )
            })?;
        }
        let (nonce, mut sealed) = (
            random::<NONCE_LEN>().map_err(|error| error.to_string())?,
            value.as_bytes().to_vec(),
        );
        let done = self.key()?.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            associated_data(tenant, name),
            &mut sealed,
        );
        done.map_err(|_| format!("the secret {name} is too large to encrypt"))?;
        Ok(STANDARD.encode([&nonce, &*sealed].concat()))
    }

    pub(crate) fn open(&self, tenant: &str, name: &str, sealed: &str) -> Result<String, String> {
        let key = self.key()?;
        let open = || {
            let mut bytes = STANDARD.decode(sealed).ok()?;
            let (nonce, rest) = bytes.split_first_chunk_mut()?;
            let value = key
                .open_in_place(
                    Nonce::assume_unique_for_key(*nonce),
                    associated_data(tenant, name),
                    rest,
                )
                .ok()?;
            String::from_utf8(value.to_vec()).ok()
        };
        open().ok_or_else(|| {
            format!("the secret was not encrypted with the key in {}; give --key-file the one that was used, or set the secret again", self.path.display())
        })
    }

    fn key(&self) -> Result<&LessSafeKey, String> {
        if let Some(key) = self.key.get() {
            return Ok(key);
        }
        let path = self.path.display();
        let text = std::fs::read_to_string(&self.path)
            .map_err(|error| format!("cannot read the key file {path}: {error}; give --key-file the one that the secrets were set with"))?;
        let key = hex::decode(text.trim())
            .ok()
            .and_then(|key| UnboundKey::new(&CHACHA20_POLY1305, &key).ok());
        let key = key.ok_or_else(|| {
            format!("{path} is not a key file, which holds 64 hexadecimal digits")
        })?;
        Ok(self.key.get_or_init(|| LessSafeKey::new(key)))
    }
}

/// Whoever can write to the store cannot move a secret to another tenant or name.
fn associated_data(tenant: &str, name: &str) -> Aad<String> {
    Aad::from(format!("{tenant}\0{name}"))
}

/// The file appears whole and private. If another process gets there first, its key stays.
fn create_key(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    backstitch_store::create_private_folder(folder)?;
    let mut file =
        tempfile::Builder::new().make_in(folder, backstitch_store::create_private_file)?;
    writeln!(
        file,
        "{}",
        hex::encode(random::<32>().map_err(io::Error::other)?)
    )?;
    file.as_file().sync_all()?;
    match file.persist_noclobber(&path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
        _ => Ok(()),
    }
}
