//! Compiled code on disk, by digest and engine.
//!
//! An entry is two files: the code, and a manifest that starts with a checksum of both. Anything
//! missing, damaged or unwritable is a miss.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, BufRead, BufReader};
use std::path::PathBuf;

use cap_std::fs::Dir;
use serde::{Serialize, de::DeserializeOwned};
use sha2::{Digest, Sha256};
use wasmtime::Engine;
use wasmtime::component::Component;

pub(crate) struct CodeCache {
    path: PathBuf,
    engine: Engine,
}

impl CodeCache {
    pub fn new(root: PathBuf, engine: Engine) -> Self {
        let mut hasher = DefaultHasher::new();
        (
            env!("CARGO_PKG_VERSION"),
            engine.precompile_compatibility_hash(),
        )
            .hash(&mut hasher);
        // A cache folder is private to its owner, so each user needs a different one.
        #[cfg(unix)]
        rustix::process::geteuid().as_raw().hash(&mut hasher);
        Self {
            path: root.join(format!("code-{:016x}", hasher.finish())),
            engine,
        }
    }

    /// The component with this digest, and what was stored beside it.
    pub fn get<T: DeserializeOwned>(&self, digest: &str) -> Option<(Component, T)> {
        self.read(digest)
            .inspect_err(|error| tracing::debug!("{digest} is not cached: {error}"))
            .ok()
    }

    pub fn put(&self, digest: &str, component: &Component, metadata: &impl Serialize) {
        if let Err(error) = self.write(digest, component, metadata) {
            tracing::debug!("cannot cache {digest} in {}: {error}", self.path.display());
        }
    }

    fn read<T: DeserializeOwned>(&self, digest: &str) -> wasmtime::Result<(Component, T)> {
        let dir = self.open()?;
        let (code, manifest) = file_names(digest);
        let manifest = dir.read_to_string(manifest)?;
        let (stated, metadata) = manifest.split_once('\n').unwrap_or_default();
        let actual = checksum(
            digest,
            metadata,
            BufReader::with_capacity(1 << 16, dir.open(&code)?),
        )?;
        wasmtime::ensure!(stated == actual, "the entry is damaged");

        #[allow(
            unsafe_code,
            reason = "loading machine code is what a compile cache is for"
        )]
        // SAFETY: `open` checked that only this user can write to the folder, the checksum shows
        // that the file is what `write` got from `serialize`, and `write` never changes a file in
        // place, so the mapping stays as it is.
        let component = unsafe { Component::deserialize_file(&self.engine, self.path.join(code)) }?;
        Ok((component, serde_json::from_str(metadata)?))
    }

    fn write(
        &self,
        digest: &str,
        component: &Component,
        metadata: &impl Serialize,
    ) -> wasmtime::Result<()> {
        let mut builder = std::fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(&self.path)?;
        let dir = self.open()?;

        let code = component.serialize()?;
        let metadata = serde_json::to_string(metadata)?;
        let manifest = format!(
            "{}\n{metadata}",
            checksum(digest, &metadata, code.as_slice())?
        );
        let (code_name, manifest_name) = file_names(digest);
        replace(&dir, &code_name, &code)?;
        Ok(replace(&dir, &manifest_name, manifest.as_bytes())?)
    }

    /// Opens the folder, unless someone else could have put code in it.
    fn open(&self) -> io::Result<Dir> {
        let dir = Dir::open_ambient_dir(&self.path, cap_std::ambient_authority())?;
        #[cfg(unix)]
        {
            use cap_std::fs::MetadataExt;
            let metadata = dir.dir_metadata()?;
            if metadata.uid() != rustix::process::geteuid().as_raw() || metadata.mode() & 0o077 != 0
            {
                return Err(io::Error::other("the folder is not private to this user"));
            }
        }
        Ok(dir)
    }
}

fn file_names(digest: &str) -> (String, String) {
    let stem = digest.replace(':', "-");
    (format!("{stem}.cwasm"), format!("{stem}.manifest"))
}

/// Detects corruption only. Anyone who can change the code can change the checksum too.
fn checksum(digest: &str, metadata: &str, mut code: impl BufRead) -> io::Result<String> {
    let mut hash = Sha256::new().chain_update(digest).chain_update(metadata);
    while let chunk @ [_, ..] = code.fill_buf()? {
        hash.update(chunk);
        let read = chunk.len();
        code.consume(read);
    }
    Ok(hex::encode(hash.finalize()))
}

fn replace(dir: &Dir, name: &str, contents: &[u8]) -> io::Result<()> {
    let draft = format!("{name}.{}-{:x}.tmp", std::process::id(), fastrand::u64(..));
    dir.write(&draft, contents)
        .and_then(|()| dir.rename(&draft, dir, name))
        .inspect_err(|_| {
            dir.remove_file(&draft).ok();
        })
}

/// A component's digest, which is its key in the cache.
pub(crate) fn digest(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes)))
}
