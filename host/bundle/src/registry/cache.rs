//! Pulled bundles, by digest. Anything missing, damaged or unwritable is a miss.

use std::io;
use std::path::PathBuf;

use cap_std::ambient_authority;
use cap_std::fs::Dir;

use super::Reference;
use crate::image::{digest, hash_in};
use crate::{Bundle, disk};

#[derive(Clone, Debug)]
pub struct BundleCache(pub Option<PathBuf>);

impl BundleCache {
    pub fn get(&self, digest: &str) -> Option<Bundle> {
        let folder = self.open().ok()?;
        let bundle = Bundle::open_with(&file_name(digest, "stitch"), |name| folder.open(name));
        bundle.ok().filter(|bundle| bundle.digest() == digest)
    }

    pub fn put(&self, reference: &Reference, bundle: &Bundle) {
        let written = self.create().and_then(|folder| {
            bundle.save_in(&folder, &file_name(bundle.digest(), "stitch"))?;
            disk::replace(&folder, &tag_file(reference), bundle.digest().as_bytes())
        });
        if let Err(error) = written {
            tracing::debug!("cannot cache {reference}: {error}");
        }
    }

    /// The digest that a tag had when it was last pulled. It is only ever suggested, since tags move.
    pub fn last_digest(&self, reference: &Reference) -> Option<String> {
        let digest = self
            .open()
            .ok()?
            .open(tag_file(reference))
            .and_then(disk::read_text);
        digest.ok().filter(|digest| hash_in(digest).is_some())
    }

    fn open(&self) -> io::Result<Dir> {
        Dir::open_ambient_dir(
            self.0.as_ref().ok_or(io::ErrorKind::NotFound)?,
            ambient_authority(),
        )
    }

    /// A bundle may have needed a password, so the folder is private.
    fn create(&self) -> io::Result<Dir> {
        let mut builder = std::fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        self.0
            .iter()
            .try_for_each(|path| builder.recursive(true).create(path))?;
        self.open()
    }
}

fn tag_file(reference: &Reference) -> PathBuf {
    file_name(&digest(reference.to_string().as_bytes()), "tag")
}

fn file_name(digest: &str, extension: &str) -> PathBuf {
    format!("{}.{extension}", digest.replace(':', "-")).into()
}
