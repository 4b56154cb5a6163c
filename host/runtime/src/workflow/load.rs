//! From files to a [`Workflow`].

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use backstitch_bundle::Bundle;
use backstitch_core::document::JsonFiles;
use backstitch_core::load::{Draft, MAX_FILE_SIZE, Plugin, PluginSource};

use super::components::{Compiled, Components};
use super::pin::{Document, Pinned};
use super::{Code, Workflow};
use crate::{Engine, Error, Update, blocking, builder};

/// Built from `plugins/` by `cargo xtask plugins`.
pub(super) fn standard_plugin(name: &str) -> Option<&'static [u8]> {
    Some(match name {
        "csv" => include_bytes!("../../components/csv.wasm"),
        "file" => include_bytes!("../../components/file.wasm"),
        "http" => include_bytes!("../../components/http.wasm"),
        "jsonl" => include_bytes!("../../components/jsonl.wasm"),
        _ => return None,
    })
}

/// Where a workflow's files are.
#[derive(Default)]
pub(super) struct Files {
    /// These come first.
    given: HashMap<String, Vec<u8>>,
    /// What the names of the rest are relative to.
    pub folder: PathBuf,
    /// If there is a bundle, nothing else is looked at.
    pub sealed: Option<Bundle>,
}

impl Files {
    pub fn sealed(bundle: Bundle) -> Self {
        Self {
            sealed: Some(bundle),
            ..Self::default()
        }
    }

    pub fn read(&self, name: &str, limit: u64) -> io::Result<Vec<u8>> {
        if let Some(bundle) = &self.sealed {
            let file = bundle
                .manifest()
                .files
                .get(name)
                .and_then(|digest| bundle.blob(digest));
            let file = file.ok_or_else(|| io::Error::other("the bundle does not hold it"))?;
            return Ok(file[..file.len().min(limit as usize + 1)].into());
        }
        self.given
            .get(name)
            .cloned()
            .map_or_else(|| read_at_most(&self.folder.join(name), limit), Ok)
    }
}

/// Reads one byte past `limit`, which is enough for the file to be refused.
pub(crate) fn read_at_most(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let mut bytes = Vec::with_capacity(file.metadata()?.len().min(limit) as usize + 1);
    file.take(limit + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl Engine {
    /// Reads and checks a workflow file, all that it composes or spawns, and their plugins. Every
    /// problem is reported at once, and no step runs.
    ///
    /// `path` may also be a [bundle](Self::open_bundle): a `.stitch` file, or `oci://…`.
    pub async fn load(&self, path: impl AsRef<Path>) -> Result<Workflow, Error> {
        let path = path.as_ref();
        if !backstitch_bundle::source::is_bundle(path) {
            return self.load_at(path, None).await;
        }
        let loaded = self.load_sealed(self.open_bundle(path).await?).await;
        loaded.map_err(|error| placed(error, path))
    }

    /// Like [`load`](Self::load), as if the file at `path` held `text`.
    pub async fn load_text(&self, path: impl AsRef<Path>, text: &str) -> Result<Workflow, Error> {
        self.load_at(path.as_ref(), Some(text)).await
    }

    /// Like [`load`](Self::load), for a workflow that was made with the [`builder`]. Paths in it
    /// are relative to the current folder.
    ///
    /// ```
    /// use backstitch::builder::{Input, Step, Workflow, expr};
    /// use backstitch::{Engine, Start};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), backstitch::Error> {
    /// let echo = Workflow::new("echo")
    ///     .input("word", Input::string())
    ///     .step("repeat", Step::collect(expr("inputs.word")));
    ///
    /// let engine = Engine::builder().build().await?;
    /// let workflow = engine.load_built(&echo).await?;
    /// let run = engine.start(&workflow, Start::new().input("word", "hi")).await?.wait().await?;
    /// assert_eq!(run.result, "hi");
    /// # Ok(()) }
    /// ```
    pub async fn load_built(&self, workflow: &builder::Workflow) -> Result<Workflow, Error> {
        let built = workflow.files();
        let entry = built[0].0.clone();
        let given = built
            .into_iter()
            .map(|(name, text)| (name, text.into()))
            .collect();
        self.load_files(
            &entry,
            Files {
                given,
                ..Files::default()
            },
        )
        .await
    }

    async fn load_at(&self, path: &Path, text: Option<&str>) -> Result<Workflow, Error> {
        let (Some(folder), Some(entry)) = (
            path.parent(),
            path.file_name().and_then(|name| name.to_str()),
        ) else {
            return Err(Error::Invalid(format!(
                "{} does not name a workflow file",
                path.display()
            )));
        };
        let given = text
            .map(|text| (entry.to_owned(), text.into()))
            .into_iter()
            .collect();
        self.load_files(
            entry,
            Files {
                given,
                folder: folder.into(),
                sealed: None,
            },
        )
        .await
        .map_err(|error| placed(error, folder))
    }

    pub(super) async fn load_files(&self, entry: &str, files: Files) -> Result<Workflow, Error> {
        let (entry, files) = (entry.to_owned(), Arc::new(files));
        let reader = files.clone();
        // A bundle that an earlier release packed must still open.
        let json_files = match files.sealed {
            Some(_) => JsonFiles::Lenient,
            None => JsonFiles::Strict,
        };
        let draft = blocking(move || {
            Draft::parse_with(&entry, json_files, |name| reader.read(name, MAX_FILE_SIZE))
        })
        .await??;
        let is_standard = |plugin: &Plugin| plugin.source == PluginSource::Undeclared;
        if files.sealed.is_none() && draft.plugins().iter().all(is_standard) {
            self.refuse_unsigned(draft.entry())?;
        }

        let mut components = Components::new(self, &files);
        let (mut document, mut code, mut faults) = (Document::of(&draft), Vec::new(), Vec::new());
        for plugin in draft.plugins() {
            let native = self
                .shared
                .settings
                .native
                .get(&*plugin.name)
                .filter(|_| plugin.source == PluginSource::Undeclared);
            if let Some(steps) = native {
                document
                    .plugins
                    .insert(plugin.id.clone(), Pinned::native(steps));
            } else if let Some(compiled) = components.get(plugin).await {
                match compiled {
                    Ok((component, bytes)) => {
                        document
                            .plugins
                            .insert(plugin.id.clone(), Pinned::component(&component));
                        code.push((plugin.id.clone(), component, bytes));
                    }
                    Err(why) => faults.push((plugin.id.clone(), why.to_string())),
                }
            }
        }
        let mut loaded = blocking(move || document.plan(&draft, faults)).await??;
        loaded.warnings = backstitch_core::diagnostic::in_folder(loaded.warnings, &files.folder);
        _ = loaded.code.set(Code::new(&loaded.document, code));
        Ok(self.remember(loaded))
    }

    pub(super) async fn compile(&self, name: &str, bytes: Arc<[u8]>) -> Result<Compiled, Error> {
        if let Some(account) = self.account() {
            return account.load(self, bytes).await;
        }
        let on_compile = || {
            self.observe(Update::Compiling {
                plugin: name,
                bytes: bytes.len(),
            })
        };
        let component = self
            .equipment()?
            .sandbox
            .load(bytes.clone(), on_compile)
            .await
            .map_err(Error::invalid)?;
        Ok((component, bytes))
    }
}

/// Has diagnostics name their files as they are seen from outside `folder`.
fn placed(error: Error, folder: &Path) -> Error {
    match error {
        Error::Workflow(diagnostics) => {
            backstitch_core::diagnostic::in_folder(diagnostics, folder).into()
        }
        other => other,
    }
}

pub(super) fn unreadable(path: &Path, error: &io::Error) -> Error {
    Error::Invalid(match error.kind() {
        io::ErrorKind::NotFound => format!(
            "there is no file {}; build the plugin, or correct its path",
            path.display()
        ),
        _ => format!("cannot read {}: {error}", path.display()),
    })
}
