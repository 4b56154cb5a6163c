//! `--allow-dir NAME=PATH[:ro]`: a folder that a plugin sees as `/NAME`, through `wasi:filesystem`.

mod grant;
mod not_found;
mod wasi;

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use backstitch_core::expression::OPEN;
use wasmtime::component::Linker;
use wasmtime_wasi::filesystem::WasiFilesystemCtx;
use wasmtime_wasi::{FsPerms, WasiCtx};

pub use self::grant::DirGrant;
use super::grants::{Denial, Grants};
use super::store_data::StoreData;
use super::{Capability, Need, StepArgument};
use crate::{Connections, Failure, GrantError};

pub(crate) struct FileCapability;

/// The granted folders, held open.
pub(crate) struct OpenFolders {
    filesystem: WasiFilesystemCtx,
    /// Each one's device and inode, which tell it from a folder that later took its path.
    ids: Vec<(u64, u64)>,
}

impl PartialEq for OpenFolders {
    fn eq(&self, other: &Self) -> bool {
        self.ids == other.ids
    }
}

/// A denied use of the folder with this name.
pub(crate) enum DeniedUse<'a> {
    Read(&'a str),
    Write(&'a str),
}

/// What an instance has opened.
#[derive(Default)]
pub(crate) struct Descriptors {
    /// For each open descriptor, the name of the granted folder that it is under.
    folders: HashMap<u32, Arc<str>>,
    /// Whether the instance has asked which folders it has, as it does before using any path.
    has_listed_folders: bool,
}

/// What one call has done with files.
#[derive(Default)]
pub(crate) struct FileUsage {
    /// Whether it looked in a granted folder for something that does not exist.
    saw_missing_entry: AtomicBool,
}

impl Capability for FileCapability {
    const FLAG: &'static str = "--allow-dir";
    const KEPT_IF_UNLISTED: bool = true;
    const STORED_IF_EMPTY: bool = true;

    type Grant = DirGrant;
    type Opened = OpenFolders;
    type Denied<'a> = DeniedUse<'a>;
    type PerInstance = Descriptors;
    type PerCall = FileUsage;

    fn parse(text: &str) -> Result<DirGrant, GrantError> {
        text.parse()
    }

    fn name(dir: &DirGrant) -> Cow<'_, str> {
        dir.name.as_str().into()
    }

    /// `allowed` lists a folder as `NAME`, or as `NAME:ro` to give up writing.
    fn narrow(mut granted: Vec<DirGrant>, allowed: &[String]) -> Result<Vec<DirGrant>, GrantError> {
        granted.retain(|dir| allows_reading(allowed, &dir.name));
        for dir in &mut granted {
            dir.read_only |= !allows_writing(allowed, &dir.name);
        }
        Ok(granted)
    }

    fn denial(grants: &Grants, denied: DeniedUse<'_>) -> String {
        match denied {
            DeniedUse::Read(name) => {
                let is_granted = grants.operator().dir(name).is_some();
                grants.denial::<Self>(Denial {
                    what: &format!("the folder /{name}"),
                    flag_value: (!is_granted).then(|| format!("{name}=PATH")).as_deref(),
                    allow_entry: name,
                    is_allowed_by: &|allowed| allows_reading(allowed, name),
                })
            }
            DeniedUse::Write(name) => {
                let read_only = grants.operator().dir(name).filter(|dir| dir.read_only);
                let writable = read_only.map(|dir| DirGrant {
                    read_only: false,
                    ..dir.clone()
                });
                grants.denial::<Self>(Denial {
                    what: &format!("writing to /{name}"),
                    flag_value: writable.map(|dir| dir.to_string()).as_deref(),
                    allow_entry: name,
                    is_allowed_by: &|allowed| allows_writing(allowed, name),
                })
            }
        }
    }

    fn link(linker: &mut Linker<StoreData>) -> wasmtime::Result<()> {
        wasi::link(linker)
    }

    fn open(grants: &Grants, _: &Connections) -> Result<OpenFolders, GrantError> {
        let mut wasi = WasiCtx::builder();
        let mut ids = Vec::new();
        for dir in grants.effective_dirs() {
            let perms = if dir.read_only {
                FsPerms::ReadOnly
            } else {
                FsPerms::ReadWrite
            };
            wasi.preopened_dir(&dir.path, format!("/{}", dir.name), perms)
                .map_err(|error| dir.cannot_open(&error.root_cause()))?;
            ids.extend(dir.id());
        }
        let filesystem = wasi.build().filesystem().clone();
        Ok(OpenFolders { filesystem, ids })
    }

    fn instantiate(opened: Option<&OpenFolders>, wasi: &mut WasiCtx) -> Descriptors {
        if let Some(opened) = opened {
            wasi.filesystem().clone_from(&opened.filesystem);
        }
        Descriptors::default()
    }

    fn infer_denial(data: &StoreData, failure: &Failure) -> Option<String> {
        not_found::infer_denial(data, &failure.message)
    }

    fn need(argument: StepArgument<'_>) -> Option<Need> {
        let mode = match (argument.plugin, argument.step, argument.name) {
            ("http", _, "body_file")
            | ("file", "copy", "from")
            | ("file" | "csv" | "jsonl", "read" | "list" | "glob" | "stat", "path" | "pattern") => {
                ":ro"
            }
            ("http", _, "save_to") | ("file" | "csv" | "jsonl", _, "path" | "from" | "to") => "",
            _ => return None,
        };
        Some(match folder_in(argument.text) {
            Some(name) => Need::Known(format!("{name}{mode}")),
            None => Need::Unknown,
        })
    }

    /// `NAME` implies `NAME:ro`.
    fn simplify_needs(needs: &mut BTreeSet<String>) {
        let all = needs.clone();
        needs.retain(|need| {
            need.strip_suffix(":ro")
                .is_none_or(|name| !all.contains(name))
        });
    }

    fn flag_value(need: &str) -> String {
        match need.strip_suffix(":ro") {
            Some(name) => format!("{name}=PATH:ro"),
            None => format!("{need}=PATH"),
        }
    }
}

impl Grants {
    /// The folder with this name. If it was granted twice, the later grant counts.
    fn dir(&self, name: &str) -> Option<&DirGrant> {
        self.of::<FileCapability>()
            .filter(|dir| dir.name == name)
            .last()
    }

    /// The folders, without those that a later grant of the same name replaces.
    fn effective_dirs(&self) -> impl Iterator<Item = &DirGrant> {
        self.of::<FileCapability>()
            .filter(|&dir| self.dir(&dir.name).is_some_and(|it| std::ptr::eq(it, dir)))
    }
}

fn allows_reading(allowed: &[String], name: &str) -> bool {
    allowed
        .iter()
        .any(|entry| entry == name || entry.strip_suffix(":ro") == Some(name))
}

fn allows_writing(allowed: &[String], name: &str) -> bool {
    allowed.iter().any(|entry| entry == name)
}

/// The first segment of an absolute path, if it is written out.
fn folder_in(path: &str) -> Option<&str> {
    let name = path.strip_prefix('/')?.split('/').next()?;
    (!name.is_empty() && !name.contains(OPEN) && !name.contains('=')).then_some(name)
}
