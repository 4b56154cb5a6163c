//! Files and folders, with errors that name them.

mod path;

use backstitch_sdk::Failure;
use serde::Serialize;
use wasip2::clocks::wall_clock::{self, Datetime};
use wasip2::filesystem::types::{
    Descriptor, DescriptorFlags, DescriptorStat, DescriptorType, ErrorCode, NewTimestamp,
    OpenFlags, PathFlags,
};

pub use self::path::Path;

/// Nanoseconds since 1970.
pub type Time = u64;
pub(crate) const SECOND: Time = 1_000_000_000;

/// How much is read or written at once. Wasmtime reads no more than this in one call.
pub const BLOCK: usize = 64 << 10;

/// The most entries that one step walks, since it holds them all in memory.
const MAX_ENTRIES: usize = 100_000;

const NO_FOLLOW: PathFlags = PathFlags::empty();

type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed operation. `?` turns it into a [`Failure`].
#[derive(Debug)]
pub struct Error {
    pub(crate) code: ErrorCode,
    verb: &'static str,
    path: Path,
}

impl Error {
    /// Names the user's file in place of a scratch file that stands in for it.
    pub(crate) fn reported_for(self, path: &Path) -> Self {
        path.error("write", self.code)
    }
}

impl From<Error> for Failure {
    fn from(Error { code, verb, path }: Error) -> Self {
        let (code, cause) = match code {
            ErrorCode::NoEntry => ("not_found", "it does not exist"),
            ErrorCode::Exist => ("exists", "it already exists"),
            ErrorCode::NotEmpty => ("exists", "the folder is not empty"),
            ErrorCode::IsDirectory => ("wrong_kind", "it is a folder"),
            ErrorCode::NotDirectory => ("wrong_kind", "a file is where a folder should be"),
            ErrorCode::InvalidSeek => ("wrong_kind", "it is not an ordinary file"),
            ErrorCode::NotPermitted | ErrorCode::ReadOnly => ("denied", "that is not allowed"),
            ErrorCode::Access => ("denied", "its permissions forbid that"),
            ErrorCode::InsufficientSpace | ErrorCode::Quota => ("disk_full", "the disk is full"),
            ErrorCode::NameTooLong => ("invalid_arguments", "the name is too long"),
            ErrorCode::IllegalByteSequence => ("io", "a name in it is not UTF-8"),
            other => ("io", other.name()),
        };
        Self::new(code, format!("cannot {verb} {path}: {cause}"))
    }
}

/// What is at a path.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs, reason = "the names say it")]
pub enum Kind {
    File,
    Folder,
    Link,
    /// A socket, pipe or device.
    Other,
}

impl From<DescriptorType> for Kind {
    fn from(kind: DescriptorType) -> Self {
        match kind {
            DescriptorType::RegularFile => Self::File,
            DescriptorType::Directory => Self::Folder,
            DescriptorType::SymbolicLink => Self::Link,
            _ => Self::Other,
        }
    }
}

/// What the file system says of an entry.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Stat {
    pub kind: Kind,
    pub size: u64,
    pub modified: Time,
}

impl From<DescriptorStat> for Stat {
    fn from(stat: DescriptorStat) -> Self {
        Self {
            kind: stat.type_.into(),
            size: stat.size,
            modified: stat.data_modification_timestamp.map_or(0, time),
        }
    }
}

/// The time now.
pub fn now() -> Time {
    time(wall_clock::now())
}

fn time(time: Datetime) -> Time {
    let whole = time.seconds.saturating_mul(SECOND);
    whole.saturating_add(time.nanoseconds.into())
}

fn timestamp(time: Time) -> NewTimestamp {
    NewTimestamp::Timestamp(Datetime {
        seconds: time / SECOND,
        nanoseconds: (time % SECOND) as u32,
    })
}

/// Turns "it is not there" into `None`.
pub(crate) fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if matches!(error.code, ErrorCode::NoEntry | ErrorCode::NotDirectory) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}

impl Path {
    fn error(&self, verb: &'static str, code: ErrorCode) -> Error {
        let path = self.clone();
        Error { code, verb, path }
    }

    fn attempt<T>(
        &self,
        verb: &'static str,
        operation: impl FnOnce(&Descriptor, &str) -> Result<T, ErrorCode>,
    ) -> Result<T> {
        let place = self.locate().ok_or(ErrorCode::NotPermitted);
        let result = place.and_then(|(folder, path)| operation(folder, path));
        result.map_err(|code| self.error(verb, code))
    }

    /// Describes what is here, which must exist. A symlink is not followed.
    pub fn stat(&self) -> Result<Stat> {
        let stat = self.attempt("read", |folder, path| folder.stat_at(NO_FOLLOW, path));
        stat.map(Stat::from)
    }

    /// Describes what is here, if anything.
    pub fn try_stat(&self) -> Result<Option<Stat>> {
        optional(self.stat())
    }

    /// What is here, if anything.
    pub fn kind(&self) -> Result<Option<Kind>> {
        Ok(self.try_stat()?.map(|stat| stat.kind))
    }

    /// What this symlink holds. `None` for an absolute path, which the sandbox does not show.
    pub fn target(&self) -> Result<Option<String>> {
        match self.attempt("read", Descriptor::readlink_at) {
            Err(error) if error.code == ErrorCode::NotPermitted => Ok(None),
            target => Ok(Some(target?).filter(|target| !target.starts_with('/'))),
        }
    }

    fn open_as(&self, verb: &'static str, how: OpenFlags, access: DescriptorFlags) -> Result<File> {
        let open = |folder: &Descriptor, path: &str| folder.open_at(NO_FOLLOW, path, how, access);
        let (descriptor, path) = (self.attempt(verb, open)?, self.clone());
        Ok(File { descriptor, path })
    }

    /// Checks that this is a file or nothing. Opening a pipe would wait for ever.
    pub fn expect_file(&self, verb: &'static str) -> Result<Option<Stat>> {
        match self.try_stat()? {
            Some(stat) if stat.kind == Kind::Folder => {
                Err(self.error(verb, ErrorCode::IsDirectory))
            }
            Some(stat) if stat.kind != Kind::File => Err(self.error(verb, ErrorCode::InvalidSeek)),
            stat => Ok(stat),
        }
    }

    /// Opens the file for reading.
    pub fn open(&self) -> Result<File> {
        self.expect_file("read")?;
        self.open_as("read", OpenFlags::empty(), DescriptorFlags::READ)
    }

    /// Opens the file for reading and writing, and makes it if it is missing.
    pub(crate) fn open_or_create(&self) -> Result<File> {
        let access = DescriptorFlags::READ | DescriptorFlags::WRITE;
        self.open_as("write", OpenFlags::CREATE, access)
    }

    /// Opens the file for writing only if it is still there.
    pub(crate) fn reopen(&self) -> Result<File> {
        self.open_as("write", OpenFlags::empty(), DescriptorFlags::WRITE)
    }

    /// The folder's entries, by name.
    pub fn entries(&self) -> Result<Vec<(Self, Kind)>> {
        let folder = self.open_as("list", OpenFlags::DIRECTORY, DescriptorFlags::READ)?;
        let failed = |code| self.error("list", code);
        let stream = folder.descriptor.read_directory().map_err(failed)?;
        let mut entries = Vec::new();
        loop {
            match stream.read_directory_entry() {
                Ok(Some(entry)) => entries.push((self.join(&entry.name), entry.type_.into())),
                Ok(None) => break,
                // This entry went while the folder was being read.
                Err(ErrorCode::NoEntry) => {}
                Err(code) => return Err(failed(code)),
            }
        }
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        Ok(entries)
    }

    /// Everything in the folder, and in those below that `enter` accepts. A folder comes just
    /// before its entries, and symlinks are not followed.
    pub fn walk(&self, enter: &dyn Fn(&Self) -> bool) -> Result<Vec<(Self, Kind)>, Failure> {
        let (mut found, mut waiting) = (Vec::new(), self.entries()?);
        waiting.reverse();
        while let Some((path, kind)) = waiting.pop() {
            if kind == Kind::Folder && enter(&path) {
                waiting.extend(optional(path.entries())?.into_iter().flatten().rev());
            }
            found.push((path, kind));
            if found.len() + waiting.len() > MAX_ENTRIES {
                let message =
                    format!("{self} has over {MAX_ENTRIES} entries; take it a part at a time");
                return Err(Failure::new("size_limit", message));
            }
        }
        Ok(found)
    }

    /// Makes this one folder, unless something is here already.
    pub(crate) fn make_folder(&self) -> Result<()> {
        match self.attempt("make", Descriptor::create_directory_at) {
            Err(error) if error.code == ErrorCode::Exist => Ok(()),
            result => result,
        }
    }

    /// Removes this folder if it is empty, and says whether it is gone.
    pub(crate) fn remove_folder(&self) -> Result<bool> {
        match optional(self.attempt("remove", Descriptor::remove_directory_at)) {
            Err(error) if matches!(error.code, ErrorCode::NotEmpty | ErrorCode::Exist) => Ok(false),
            result => result.map(|_| true),
        }
    }

    /// Removes this file or symlink, if it is there.
    pub(crate) fn remove(&self) -> Result<()> {
        match optional(self.attempt("remove", Descriptor::unlink_file_at)) {
            // A read-only folder refuses even to remove nothing.
            Err(_) if self.try_stat()?.is_none() => Ok(()),
            result => result.map(drop),
        }
    }

    pub(crate) fn rename(&self, to: &Self) -> Result<()> {
        to.attempt("write", |to_folder, to| {
            let (folder, path) = self.locate().ok_or(ErrorCode::NotPermitted)?;
            folder.rename_at(path, to_folder, to)
        })
    }

    pub(crate) fn hard_link(&self, link: &Self) -> Result<()> {
        self.attempt("link to", |folder, path| {
            let (link_folder, link) = link.locate().ok_or(ErrorCode::NotPermitted)?;
            folder.link_at(NO_FOLLOW, path, link_folder, link)
        })
    }

    pub(crate) fn make_symlink(&self, target: &str) -> Result<()> {
        self.attempt("make", |folder, path| folder.symlink_at(target, path))
    }

    pub(crate) fn set_modified(&self, time: Time) -> Result<()> {
        self.attempt("touch", |folder, path| {
            folder.set_times_at(NO_FOLLOW, path, NewTimestamp::NoChange, timestamp(time))
        })
    }

    /// Makes the folder's entries durable, where the system can.
    pub(crate) fn sync_folder(&self) {
        if let Ok(folder) = self.open_as("sync", OpenFlags::DIRECTORY, DescriptorFlags::READ) {
            let _ = folder.descriptor.sync();
        }
    }
}

/// An open file.
pub struct File {
    descriptor: Descriptor,
    path: Path,
}

impl File {
    /// The length in bytes.
    pub fn size(&self) -> Result<u64> {
        let stat = self.descriptor.stat();
        Ok(stat.map_err(|code| self.path.error("read", code))?.size)
    }

    /// `length` bytes from `offset` on, or fewer at the end of the file.
    pub fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let (wanted, at) = (length - bytes.len(), offset + bytes.len() as u64);
            let read = self.descriptor.read(wanted as u64, at);
            match read.map_err(|code| self.path.error("read", code))?.0 {
                block if block.is_empty() => break,
                block => bytes.extend(block),
            }
        }
        Ok(bytes)
    }

    /// Hands `sink` the bytes in `range`, a block at a time.
    pub(crate) fn stream(
        &self,
        range: std::ops::Range<u64>,
        sink: &mut dyn FnMut(&[u8]) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        for offset in range.clone().step_by(BLOCK) {
            sink(&self.read(offset, (range.end - offset).min(BLOCK as u64) as usize)?)?;
        }
        Ok(())
    }

    pub(crate) fn write(&self, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let block = &bytes[..bytes.len().min(16 * BLOCK)];
            let written = self.descriptor.write(block, offset);
            let written = written.map_err(|code| self.path.error("write", code))?;
            (offset, bytes) = (offset + written, &bytes[written as usize..]);
        }
        Ok(())
    }

    /// Writes `range` of `source` at `offset`.
    pub(crate) fn copy(
        &self,
        mut offset: u64,
        source: &Self,
        range: std::ops::Range<u64>,
    ) -> Result<(), Failure> {
        source.stream(range, &mut |block| {
            self.write(offset, block)?;
            offset += block.len() as u64;
            Ok(())
        })
    }

    pub(crate) fn truncate(&self, size: u64) -> Result<()> {
        let result = self.descriptor.set_size(size);
        result.map_err(|code| self.path.error("write", code))
    }

    /// Only a file's owner may do this, and the bytes matter more, so a refusal is ignored.
    pub(crate) fn try_set_modified(&self, time: Time) {
        let _ = self
            .descriptor
            .set_times(NewTimestamp::NoChange, timestamp(time));
    }

    pub(crate) fn sync(&self) -> Result<()> {
        let result = self.descriptor.sync_data();
        result.map_err(|code| self.path.error("write", code))
    }
}
