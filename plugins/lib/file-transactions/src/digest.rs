//! A short content hash.

use sha2::{Digest as _, Sha256};

/// Tells contents apart. Half of a SHA-256 is plenty, and keeps notes small.
#[derive(Default)]
pub struct Digest(Sha256);

impl Digest {
    /// The digest of `bytes`, in hexadecimal.
    pub fn of(bytes: impl AsRef<[u8]>) -> String {
        let mut digest = Self::default();
        digest.add(bytes.as_ref());
        digest.finish()
    }

    pub(crate) fn add(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub(crate) fn finish(self) -> String {
        let half = *self.0.finalize().first_chunk().expect("32 bytes");
        format!("{:032x}", u128::from_be_bytes(half))
    }
}
