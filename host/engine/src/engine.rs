//! The engine: loading workflows, and what can be asked of a run.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use backstitch_runtime::{DriveOptions, Runtime};

use crate::bundle::Bundle;
use crate::{
    Details, Error, Label, PluginInfo, Pruned, Resume, Run, RunFilter, RunHandle, RunSummary,
    Start, Update, Workflow, builder,
};

/// Loads workflows and drives their runs. Make one for the process; clones share it.
///
/// Wherever a run's id is asked for, a generated one may be cut to a unique prefix or suffix of six
/// characters or more.
#[derive(Clone)]
pub struct Engine(pub(crate) Runtime);

impl Engine {
    /// Reads and checks a workflow file, all that it composes or spawns, and their plugins. Every
    /// problem is reported at once, and no step runs.
    ///
    /// `path` may also be a [bundle](Self::open_bundle): a `.stitch` file, or `oci://…`.
    pub async fn load(&self, path: impl AsRef<Path>) -> Result<Workflow, Error> {
        let workflow = self.0.loader().load(path).await;
        workflow.map(Workflow).map_err(Error::from_runtime)
    }

    /// Like [`load`](Self::load), as if the file at `path` held `text`.
    pub async fn load_text(&self, path: impl AsRef<Path>, text: &str) -> Result<Workflow, Error> {
        let workflow = self.0.loader().load_text(path, text).await;
        workflow.map(Workflow).map_err(Error::from_runtime)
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
        let workflow = self.0.loader().load_built(workflow).await;
        workflow.map(Workflow).map_err(Error::from_runtime)
    }

    /// Loads a bundle's workflow. It reaches only what the bundle holds, the standard plugins and
    /// this engine's native steps: no path and no registry, whatever its text says.
    ///
    /// ```
    /// use backstitch::Engine;
    /// use backstitch::bundle::Bundle;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?;
    /// # let file = folder.path().join("hello.yaml");
    /// # std::fs::write(&file, "steps: {greet: {collect: Hello}}")?;
    /// let engine = Engine::builder().build().await?;
    /// let bytes = engine.pack(&file, Default::default()).await?.as_bytes().to_vec();
    ///
    /// let workflow = engine.load_bundle(&Bundle::from_bytes(bytes)?).await?;
    /// assert_eq!(workflow.name(), "hello");
    /// # Ok(()) }
    /// ```
    pub async fn load_bundle(&self, bundle: &Bundle) -> Result<Workflow, Error> {
        let workflow = self.0.loader().load_bundle(bundle).await;
        workflow.map(Workflow).map_err(Error::from_runtime)
    }

    /// Reads a `.stitch` file, or pulls `oci://…`. If the engine has [trusted
    /// keys](crate::EngineBuilder::trust), one of them must have signed it.
    pub async fn open_bundle(&self, source: impl AsRef<Path>) -> Result<Bundle, Error> {
        self.0
            .loader()
            .open_bundle(source)
            .await
            .map_err(Error::from_runtime)
    }

    /// Packs a workflow file with all that it composes, spawns and declares; or a `.wasm` file, or
    /// those in a folder, as a set of plugins. Everything is checked first, and the same files
    /// always give the same bytes.
    pub async fn pack(&self, path: impl AsRef<Path>, label: Label) -> Result<Bundle, Error> {
        self.0
            .loader()
            .pack(path, label)
            .await
            .map_err(Error::from_runtime)
    }

    /// Describes the component at `path`, or the standard plugin with that name.
    pub async fn inspect(&self, path: impl AsRef<Path>) -> Result<PluginInfo, Error> {
        self.0
            .loader()
            .inspect(path)
            .await
            .map_err(Error::from_runtime)
    }

    /// Describes each plugin in a bundle, under the key that it has in the manifest.
    pub async fn inspect_bundle(
        &self,
        bundle: &Bundle,
    ) -> Result<BTreeMap<String, PluginInfo>, Error> {
        self.0
            .loader()
            .inspect_bundle(bundle)
            .await
            .map_err(Error::from_runtime)
    }

    /// Starts a run, and returns once it is durable. It goes on by itself from there.
    ///
    /// If its [id](Start::id) is taken, this attaches to that run, and takes it over if its process died.
    pub async fn start(&self, workflow: &Workflow, start: Start) -> Result<RunHandle, Error> {
        let handle = self.0.start(&workflow.0, start.0).await;
        handle.map(RunHandle).map_err(Error::from_runtime)
    }

    /// Carries on a run that is halted or whose process died, or gives a payload to a live one.
    pub async fn resume(&self, id: &str, resume: Resume) -> Result<RunHandle, Error> {
        let handle = self.0.resume(id, resume.0).await;
        handle.map(RunHandle).map_err(Error::from_runtime)
    }

    /// Gives the payload to the `interrupt` that waits on `correlation_id`, and carries its run on.
    /// A run that was halted on request takes the payload, and stays halted.
    pub async fn resume_correlated(
        &self,
        correlation_id: &str,
        resume: Resume,
    ) -> Result<RunHandle, Error> {
        let handle = self.0.resume_correlated(correlation_id, resume.0).await;
        handle.map(RunHandle).map_err(Error::from_runtime)
    }

    /// Rolls a run back, or tries again what keeps it stuck. `skip` has the paths of outstanding
    /// steps that a person has settled. It reaches a run that another process drives.
    pub async fn undo(&self, id: &str, skip: &[&str]) -> Result<RunHandle, Error> {
        let handle = self.0.undo(id, skip, DriveOptions::default()).await;
        handle.map(RunHandle).map_err(Error::from_runtime)
    }

    /// Stops a run and undoes nothing. It reaches a run that another process drives, and one that
    /// is damaged.
    pub async fn cancel(&self, id: &str, reason: Option<&str>) -> Result<RunHandle, Error> {
        let handle = self.0.cancel(id, reason).await;
        handle.map(RunHandle).map_err(Error::from_runtime)
    }

    /// Halts every run that this engine is driving, as before a shutdown. A rollback goes on.
    pub fn halt_all(&self) {
        self.0.halt_all();
    }

    /// Waits until this engine drives no run. That includes those that other runs spawned.
    pub async fn idle(&self) {
        self.0.idle().await;
    }

    /// Where a run stands.
    pub async fn run(&self, id: &str) -> Result<Run, Error> {
        self.0.runs().get(id).await.map_err(Error::from_runtime)
    }

    /// The runs that match, newest first.
    pub async fn runs(&self, filter: RunFilter) -> Result<Vec<RunSummary>, Error> {
        self.0
            .runs()
            .list(filter.0)
            .await
            .map_err(Error::from_runtime)
    }

    /// Removes the runs that finished longer ago than this, and the plugins that only they held.
    /// A stuck run stays, and so does the child of a run that stays.
    pub async fn prune(&self, older_than: Duration) -> Result<Pruned, Error> {
        self.0
            .runs()
            .prune(older_than)
            .await
            .map_err(Error::from_runtime)
    }

    /// A run with its steps, attempts, timings and logs, and why it is not moving.
    pub async fn show(&self, id: &str) -> Result<Details, Error> {
        self.0.history().show(id).await.map_err(Error::from_runtime)
    }

    /// Tells `observer` the events, logs and progress of a run so far, from its beginning.
    pub async fn history(
        &self,
        id: &str,
        observer: impl FnMut(Update<'_>) + Send,
    ) -> Result<(), Error> {
        self.0
            .history()
            .updates(id, observer)
            .await
            .map_err(Error::from_runtime)
    }
}

impl std::fmt::Debug for Engine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Engine").finish_non_exhaustive()
    }
}
