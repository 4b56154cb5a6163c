//! Tells which owners are alive.
//!
//! Each holds a lock on a file of its own beside the store. The system drops that with the process,
//! so a dead owner's runs can be taken at once, with no lease to wait out.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use crate::private::{create_folder_for, create_private_file};

pub struct Owners {
    store: PathBuf,
    folder: PathBuf,
    pub me: String,
    /// Taken at the first claim, so that a store that is only read needs no file.
    lock: Mutex<Option<File>>,
}

impl Owners {
    pub fn new(store: &Path) -> Self {
        let mut folder = store.as_os_str().to_owned();
        folder.push("-owners");
        Self {
            store: store.into(),
            folder: folder.into(),
            me: format!("{}-{:016x}", std::process::id(), fastrand::u64(..)),
            lock: Mutex::default(),
        }
    }

    /// Locks this owner's file. It must be called before the owner's name is stored.
    pub fn register(&self) -> io::Result<()> {
        let mut lock = self.lock.lock().unwrap_or_else(PoisonError::into_inner);
        if lock.is_none() {
            let file = create_folder_for(&self.folder, Some(&self.store))
                .and_then(|()| create_private_file(&self.folder.join(&self.me)))
                // The store's own path would send the reader to the wrong file.
                .map_err(|error| io::Error::other(format!("{}: {error}", self.folder.display())))?;
            file.lock()
                .inspect_err(|_| _ = fs::remove_file(self.folder.join(&self.me)))?;
            *lock = Some(file);
        }
        Ok(())
    }

    /// An owner that cannot be examined counts as alive.
    pub fn is_alive(&self, owner: &str) -> bool {
        // The name comes from the store, and must not lead out of the folder.
        if !owner
            .bytes()
            .all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
        {
            return false;
        }
        let path = self.folder.join(owner);
        match File::open(&path).map(|file| file.try_lock_shared()) {
            Ok(Ok(())) => {
                _ = fs::remove_file(path);
                false
            }
            Ok(Err(TryLockError::WouldBlock | TryLockError::Error(_))) => true,
            Err(error) => error.kind() != io::ErrorKind::NotFound,
        }
    }
}

impl Drop for Owners {
    fn drop(&mut self) {
        _ = fs::remove_file(self.folder.join(&self.me));
    }
}
