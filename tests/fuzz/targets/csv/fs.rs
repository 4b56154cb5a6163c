//! A file system of one file.

use std::cell::RefCell;
use std::fmt;

use backstitch_sdk::{Failure, Result};

/// Small, so that short inputs span several blocks.
pub const BLOCK: usize = 16;

thread_local! {
    pub static CONTENT: RefCell<Vec<u8>> = RefCell::default();
}

#[derive(Clone, serde::Serialize)]
pub struct Path;

pub struct File;

impl Path {
    pub fn follow(_: &str) -> Result<Self> {
        Ok(Self)
    }

    pub fn open(&self) -> Result<File> {
        Ok(File)
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("file")
    }
}

impl File {
    pub fn size(&self) -> Result<u64> {
        Ok(CONTENT.with_borrow(Vec::len) as u64)
    }

    pub fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        Ok(CONTENT.with_borrow(|bytes| bytes[offset as usize..][..length].into()))
    }
}

pub fn changed(_: &Path, how: &str) -> Failure {
    panic!("nothing changed the file {how}")
}
