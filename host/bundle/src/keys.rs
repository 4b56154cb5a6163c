//! Keys and signatures, in minisign's format. A signature covers the bytes of the `.stitch` file.

use std::io::{Cursor, ErrorKind, Write};
use std::path::Path;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use cap_std::ambient_authority;
use cap_std::fs::File;
use minisign::{KeyPair, SignatureBox};

use crate::disk::{cannot, read_text};
use crate::{Bundle, Error, Result};

/// The key that checks a signature. It is displayed as the line that `parse` and `minisign -P` take.
#[derive(Clone, Debug)]
pub struct PublicKey(minisign::PublicKey);

impl PublicKey {
    /// Reads the key in the file `key`, unless `key` is itself one.
    pub fn open(key: &str) -> Result<Self> {
        key.parse().or_else(|_| {
            read_key(key.as_ref())?
                .parse()
                .map_err(|error: Error| error.at(key))
        })
    }

    /// The sixteen hexadecimal digits by which a signature names it.
    pub fn id(&self) -> String {
        key_id(self.0.keynum())
    }
}

/// Takes the text of a `.pub` file, or just its last line.
impl FromStr for PublicKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let key = decode(text).filter(|bytes| bytes.len() == 42);
        key.and_then(|bytes| minisign::PublicKey::from_bytes(&bytes).ok()).map(Self).ok_or_else(|| {
            Error("this is not a public key; give the `.pub` file that `backstitch keygen` or minisign made".into())
        })
    }
}

impl std::fmt::Display for PublicKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0.to_base64())
    }
}

/// The key that signs.
pub struct SecretKey(minisign::SecretKey);

impl SecretKey {
    /// Makes a pair of keys, and writes them to two files that must not exist.
    pub fn create(secret: &Path, public: &Path, password: Option<&str>) -> Result<PublicKey> {
        let pair = match password {
            Some(password) => KeyPair::generate_encrypted_keypair(Some(password.into())),
            None => KeyPair::generate_unencrypted_keypair(),
        };
        let failed = |error| Error(format!("cannot make a key: {error}"));
        let KeyPair { pk, sk } = pair.map_err(failed)?;
        write_new(
            secret,
            0o600,
            &sk.to_box(Some("minisign secret key"))
                .map_err(failed)?
                .to_bytes(),
        )?;
        write_new(public, 0o644, &pk.to_box().map_err(failed)?.to_bytes())
            .inspect_err(|_| _ = std::fs::remove_file(secret))?;
        Ok(PublicKey(pk))
    }

    /// Reads the key in a file. `password` is called only if the key has one.
    pub fn open<E: From<Error>>(
        path: &Path,
        password: impl FnOnce() -> Result<String, E>,
    ) -> Result<Self, E> {
        let refused = |why: &str| Error(why.into()).at(path.display());
        // minisign writes no checksum for a key that has no password, which `from_box` would refuse.
        let key =
            decode(&read_key(path)?).and_then(|bytes| minisign::SecretKey::from_bytes(&bytes).ok());
        let key = key.ok_or_else(|| refused("this is not a secret key; give the `.key` file that `backstitch keygen` or minisign made"))?;
        if !key.is_encrypted() {
            return Ok(Self(key));
        }
        let password = password()?;
        let key = key
            .to_box(None)
            .and_then(|key| key.into_secret_key(Some(password)));
        Ok(Self(key.map_err(|error| {
            refused(&format!("cannot unlock the key: {error}"))
        })?))
    }
}

impl std::fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SecretKey").finish_non_exhaustive()
    }
}

impl Bundle {
    /// Signs it, in place of any signature that it had.
    pub fn sign(self, key: &SecretKey) -> Result<Self> {
        // Passing the public key makes minisign check the signature, which detects a damaged key.
        let signature = minisign::PublicKey::from_secret_key(&key.0).and_then(|public| {
            minisign::sign(
                Some(&public),
                &key.0,
                self.as_bytes(),
                Some(self.digest()),
                Some("signature of a Backstitch bundle"),
            )
        });
        let signature = signature.map_err(|_| {
            Error("the secret key is damaged; restore it, or make a new one".into())
        })?;
        Ok(self.with_signature(signature))
    }

    /// Gives it the text of a `.minisig` file, which is not checked until [`verify`](Self::verify).
    #[must_use]
    pub fn with_signature(mut self, signature: impl Into<String>) -> Self {
        self.signature = Some(signature.into());
        self
    }

    /// The text of its `.minisig` file.
    pub fn signature(&self) -> Option<&str> {
        self.signature.as_deref()
    }

    /// The [id](PublicKey::id) of the key that its signature claims to be from.
    pub fn claimed_signer(&self) -> Option<String> {
        self.parsed_signature()
            .ok()
            .map(|signature| key_id(signature.keynum()))
    }

    /// Succeeds only if one of `trusted` signed it, and says which.
    pub fn verify<'a>(&self, trusted: &'a [PublicKey]) -> Result<&'a PublicKey> {
        let signature = self.parsed_signature()?;
        let id = key_id(signature.keynum());
        let mut named = trusted.iter().filter(|key| key.id() == id).peekable();
        if named.peek().is_none() {
            return Err(Error(format!(
                "the bundle is signed by the key {id}, which is not trusted; have it signed by a trusted key, or trust that one"
            )));
        }
        let (quiet, output, allow_legacy) = (true, false, true);
        named
            .find(|key| minisign::verify(&key.0, &signature, Cursor::new(self.as_bytes()), quiet, output, allow_legacy).is_ok())
            .ok_or_else(|| {
                Error(format!("the bundle does not match its signature by the key {id}: one of them has changed since it was signed"))
            })
    }

    pub(crate) fn parsed_signature(&self) -> Result<SignatureBox> {
        let text = self.signature().ok_or_else(|| {
            Error("the bundle is not signed; sign it with `backstitch sign`, and keep its `.minisig` file with it".into())
        })?;
        // The library leaves the length of the last line unchecked, and would panic on a short one.
        let last = text
            .lines()
            .nth(3)
            .and_then(|line| BASE64_STANDARD.decode(line.trim()).ok());
        let signature = last
            .filter(|last| last.len() == 64)
            .and_then(|_| SignatureBox::from_string(text).ok());
        signature.ok_or_else(|| {
            Error("the bundle's signature is not in minisign's format; sign it again".into())
        })
    }
}

fn key_id(number: &[u8]) -> String {
    hex::encode_upper(Vec::from_iter(number.iter().rev().copied()))
}

/// The Ed25519 key on the last line of `text`.
fn decode(text: &str) -> Option<Vec<u8>> {
    let bytes = BASE64_STANDARD.decode(text.trim().lines().last()?).ok();
    bytes.filter(|bytes| bytes.starts_with(b"Ed"))
}

fn read_key(path: &Path) -> Result<String> {
    let text = File::open_ambient(path, ambient_authority()).and_then(read_text);
    text.map_err(|error| cannot("read the key", path, &error))
}

fn write_new(path: &Path, mode: u32, bytes: &[u8]) -> Result<()> {
    let mut options = std::fs::File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
    #[cfg(not(unix))]
    let _ = mode;
    let file = options.write(true).create_new(true).open(path);
    file.and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()))
        .map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => Error(format!(
                "{} exists, and a key is never overwritten; choose another name",
                path.display()
            )),
            _ => cannot("write", path, &error),
        })
}
