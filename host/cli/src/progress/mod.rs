//! Shows a run's progress: live on a terminal, in plain lines off one, and in the events file.

mod events;
mod lines;
mod live;

use std::io::IsTerminal;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use anyhow::Result;
use backstitch_runtime::Update;
use events::EventsFile;
use lines::ProgressLines;
use live::LiveDisplay;

use crate::flags::GlobalFlags;
use crate::output::print_stderr;

const FRAME: Duration = Duration::from_millis(80);

pub struct Progress(Arc<Mutex<ProgressState>>);

struct ProgressState {
    /// `None` with `--quiet`.
    lines: Option<ProgressLines>,
    /// `None` off a terminal.
    live: Option<LiveDisplay>,
    events: Option<EventsFile>,
    /// The run that the command is about, as opposed to those that it spawns.
    main_run: Option<String>,
}

impl Progress {
    pub fn new(global: &GlobalFlags) -> Self {
        let is_live = !global.quiet
            && std::io::stderr().is_terminal()
            && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
        let lines = (!global.quiet).then(|| ProgressLines::new(global.log_level.into(), is_live));
        let state = Arc::new(Mutex::new(ProgressState {
            lines,
            live: is_live.then(LiveDisplay::new),
            events: None,
            main_run: None,
        }));
        Self(state)
    }

    pub fn observer(&self) -> impl Fn(Update<'_>) + Send + Sync + 'static {
        let (state, redraw_thread) = (self.0.clone(), std::sync::Once::new());
        move |update| {
            let mut locked = lock(&state);
            locked.update(update);
            if locked.live.is_some() || locked.events.is_some() {
                redraw_thread.call_once(|| spawn_redraw_thread(Arc::downgrade(&state)));
            }
        }
    }

    /// Without this, the main run is the first that has an update.
    pub fn set_main_run(&self, id: &str) {
        lock(&self.0).main_run = Some(id.into());
    }

    /// A run that is carried on adds to the file that it began.
    pub fn write_events(&self, path: Option<&Path>, append: bool) -> Result<()> {
        lock(&self.0).events = path
            .map(|path| EventsFile::open(path, append))
            .transpose()?;
        Ok(())
    }

    pub fn note(&self, line: &str) {
        let mut state = lock(&self.0);
        if state.lines.is_some() {
            state.show(line.into());
        }
    }

    /// Clears the live part of the screen, so that something else can be printed.
    pub fn finish(&self) {
        let mut state = lock(&self.0);
        state.redraw();
        state.live = None;
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.finish();
    }
}

impl ProgressState {
    fn update(&mut self, update: Update<'_>) {
        // A run that ends in its first commit reports its events before its status.
        if let Update::Status { run, .. } | Update::Event { run, .. } | Update::Log { run, .. } =
            update
        {
            self.main_run.get_or_insert_with(|| run.into());
        }
        if let (Update::Event { run, event, .. }, Some(events)) = (update, &mut self.events)
            && self.main_run.as_deref() == Some(run)
        {
            events.write(event);
        }
        if let Some(line) = self
            .lines
            .as_mut()
            .and_then(|lines| lines.line_for(update, self.main_run.as_deref()))
        {
            self.show(line);
        }
    }

    fn show(&mut self, line: String) {
        match &mut self.live {
            Some(live) => live.add_line(line),
            None => print_stderr(line),
        }
    }

    fn redraw(&mut self) {
        if let (Some(live), Some(lines)) = (&mut self.live, &self.lines) {
            live.redraw(lines);
        }
        if let Some(events) = &mut self.events {
            events.flush();
        }
    }
}

fn lock(state: &Mutex<ProgressState>) -> MutexGuard<'_, ProgressState> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

fn spawn_redraw_thread(state: Weak<Mutex<ProgressState>>) {
    std::thread::spawn(move || {
        while let Some(state) = state.upgrade() {
            lock(&state).redraw();
            drop(state);
            std::thread::sleep(FRAME);
        }
    });
}
