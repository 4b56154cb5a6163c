//! `wasi:filesystem`. Wasmtime confines each path to its folder, and this layer records what it denied.

use std::path::{Component, Path};
use std::sync::atomic::Ordering::Relaxed;

use wasmtime::component::{HasSelf, Linker, Resource};
use wasmtime_wasi::filesystem::WasiFilesystemView;
use wasmtime_wasi::p2::bindings::filesystem::preopens;
use wasmtime_wasi::p2::bindings::filesystem::types::{
    self, Advice, Descriptor, DescriptorFlags, DescriptorStat, DescriptorType, DirectoryEntry,
    DirectoryEntryStream, ErrorCode, HostDescriptor, HostDirectoryEntryStream, MetadataHashValue,
    NewTimestamp, OpenFlags, PathFlags,
};
use wasmtime_wasi::p2::{DynInputStream, DynOutputStream, FsError, FsResult};

use super::{Capability, DeniedUse, FileCapability, StoreData};

type Fd = Resource<Descriptor>;

pub(super) fn link(linker: &mut Linker<StoreData>) -> wasmtime::Result<()> {
    types::add_to_linker::<_, HasSelf<_>>(linker, |state| state)?;
    preopens::add_to_linker::<_, HasSelf<_>>(linker, |state| state)
}

impl StoreData {
    /// If an operation on the descriptor `fd` was denied, records a hint on how to allow it.
    fn hint_if_denied<T>(&mut self, fd: u32, write: bool, result: FsResult<T>) -> FsResult<T> {
        match (
            result.as_ref().err().and_then(FsError::downcast_ref),
            self.capabilities.dirs.folders.get(&fd),
        ) {
            (Some(ErrorCode::NoEntry), _) => {
                self.session
                    .shared
                    .capabilities
                    .dirs
                    .saw_missing_entry
                    .store(true, Relaxed);
            }
            (Some(ErrorCode::NotPermitted), Some(name)) => {
                let grants = self.session.access.grants();
                self.session.shared.hint(if write && grants.dir(name).is_some_and(|dir| dir.read_only) {
                    FileCapability::denial(grants, DeniedUse::Write(name))
                } else {
                    format!(
                        "`..` and symlinks cannot leave /{name}; grant the other folder under a \
                         name of its own with --allow-dir NAME=PATH"
                    )
                });
            }
            _ => {}
        }
        result
    }
}

impl preopens::Host for StoreData {
    fn get_directories(&mut self) -> wasmtime::Result<Vec<(Fd, String)>> {
        let folders = preopens::Host::get_directories(&mut self.filesystem())?;
        self.capabilities.dirs.has_listed_folders = true;
        let names = folders
            .iter()
            .map(|(fd, path)| (fd.rep(), path.trim_start_matches('/').into()));
        self.capabilities.dirs.folders.extend(names);
        Ok(folders)
    }
}

impl types::Host for StoreData {
    fn convert_error_code(&mut self, error: FsError) -> wasmtime::Result<ErrorCode> {
        self.filesystem().convert_error_code(error)
    }

    fn filesystem_error_code(
        &mut self,
        error: Resource<wasmtime::Error>,
    ) -> wasmtime::Result<Option<ErrorCode>> {
        self.filesystem().filesystem_error_code(error)
    }
}

/// Forwards methods to wasmtime. Denials of those marked `reads` or `writes` get a hint.
macro_rules! forward {
    ($($kind:ident $name:ident($($arg:ident: $type:ty),*) -> $output:ty;)*) => {
        $(forward!(@$kind $name($($arg: $type),*) -> $output);)*
    };
    (@reads $($method:tt)*) => { forward!(@watched false, $($method)*); };
    (@writes $($method:tt)*) => { forward!(@watched true, $($method)*); };
    (@watched $write:literal, $name:ident($($arg:ident: $type:ty),*) -> $output:ty) => {
        async fn $name(&mut self, fd: Fd, $($arg: $type),*) -> FsResult<$output> {
            let rep = fd.rep();
            let result = self.filesystem().$name(fd, $($arg),*).await;
            self.hint_if_denied(rep, $write, result)
        }
    };
    (@plain $name:ident($($arg:ident: $type:ty),*) -> $output:ty) => {
        async fn $name(&mut self, fd: Fd, $($arg: $type),*) -> FsResult<$output> {
            self.filesystem().$name(fd, $($arg),*).await
        }
    };
    (@stream $name:ident($($arg:ident: $type:ty),*) -> $output:ty) => {
        fn $name(&mut self, fd: Fd, $($arg: $type),*) -> FsResult<Resource<$output>> {
            self.filesystem().$name(fd, $($arg),*)
        }
    };
}

impl HostDescriptor for StoreData {
    forward! {
        plain advise(offset: u64, length: u64, advice: Advice) -> ();
        plain get_flags() -> DescriptorFlags;
        plain get_type() -> DescriptorType;
        plain metadata_hash() -> MetadataHashValue;
        plain read(length: u64, offset: u64) -> (Vec<u8>, bool);
        plain read_directory() -> Resource<DirectoryEntryStream>;
        plain stat() -> DescriptorStat;
        plain sync() -> ();
        plain sync_data() -> ();
        stream append_via_stream() -> DynOutputStream;
        stream read_via_stream(offset: u64) -> DynInputStream;
        stream write_via_stream(offset: u64) -> DynOutputStream;
        reads metadata_hash_at(flags: PathFlags, path: String) -> MetadataHashValue;
        reads readlink_at(path: String) -> String;
        reads stat_at(flags: PathFlags, path: String) -> DescriptorStat;
        writes create_directory_at(path: String) -> ();
        writes remove_directory_at(path: String) -> ();
        writes set_size(size: u64) -> ();
        writes set_times(accessed: NewTimestamp, modified: NewTimestamp) -> ();
        writes set_times_at(flags: PathFlags, path: String, accessed: NewTimestamp, modified: NewTimestamp) -> ();
        writes unlink_file_at(path: String) -> ();
        writes write(bytes: Vec<u8>, offset: u64) -> u64;
    }

    async fn open_at(
        &mut self,
        fd: Fd,
        follow: PathFlags,
        path: String,
        open: OpenFlags,
        flags: DescriptorFlags,
    ) -> FsResult<Fd> {
        let rep = fd.rep();
        let write = open.intersects(OpenFlags::CREATE | OpenFlags::TRUNCATE)
            || flags.contains(DescriptorFlags::WRITE);
        let result = self
            .filesystem()
            .open_at(fd, follow, path, open, flags)
            .await;
        if let (Ok(opened), Some(name)) =
            (&result, self.capabilities.dirs.folders.get(&rep).cloned())
        {
            self.capabilities.dirs.folders.insert(opened.rep(), name);
        }
        self.hint_if_denied(rep, write, result)
    }

    async fn link_at(
        &mut self,
        fd: Fd,
        flags: PathFlags,
        path: String,
        to: Fd,
        to_path: String,
    ) -> FsResult<()> {
        let denied = self.denied_descriptor(&fd, &to);
        let result = self
            .filesystem()
            .link_at(fd, flags, path, to, to_path)
            .await;
        self.hint_if_denied(denied, true, result)
    }

    async fn rename_at(&mut self, fd: Fd, path: String, to: Fd, to_path: String) -> FsResult<()> {
        let denied = self.denied_descriptor(&fd, &to);
        let result = self.filesystem().rename_at(fd, path, to, to_path).await;
        self.hint_if_denied(denied, true, result)
    }

    async fn symlink_at(&mut self, fd: Fd, target: String, path: String) -> FsResult<()> {
        let rep = fd.rep();
        // The guest cannot follow a link out of its folder, but a program on the host would. Any
        // `..` is refused, since the link can later be moved to where it does lead out.
        if !Path::new(&target)
            .components()
            .all(|it| matches!(it, Component::Normal(_) | Component::CurDir))
        {
            return self.hint_if_denied(rep, true, Err(ErrorCode::NotPermitted.into()));
        }
        let result = self.filesystem().symlink_at(fd, target, path).await;
        self.hint_if_denied(rep, true, result)
    }

    async fn is_same_object(&mut self, fd: Fd, other: Fd) -> wasmtime::Result<bool> {
        self.filesystem().is_same_object(fd, other).await
    }

    fn drop(&mut self, fd: Fd) -> wasmtime::Result<()> {
        self.capabilities.dirs.folders.remove(&fd.rep());
        HostDescriptor::drop(&mut self.filesystem(), fd)
    }
}

impl StoreData {
    /// Which of two descriptors a denial is about: the second if its folder is read-only, and
    /// otherwise the first.
    fn denied_descriptor(&self, first: &Fd, second: &Fd) -> u32 {
        let folder = self.capabilities.dirs.folders.get(&second.rep());
        let grant = folder.and_then(|name| self.session.access.grants().dir(name));
        if grant.is_some_and(|dir| dir.read_only) {
            second.rep()
        } else {
            first.rep()
        }
    }
}

impl HostDirectoryEntryStream for StoreData {
    async fn read_directory_entry(
        &mut self,
        stream: Resource<DirectoryEntryStream>,
    ) -> FsResult<Option<DirectoryEntry>> {
        self.filesystem().read_directory_entry(stream).await
    }

    fn drop(&mut self, stream: Resource<DirectoryEntryStream>) -> wasmtime::Result<()> {
        HostDirectoryEntryStream::drop(&mut self.filesystem(), stream)
    }
}
