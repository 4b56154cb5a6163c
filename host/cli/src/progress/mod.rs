//! Tells of a run as it goes: live on a terminal, in plain lines off one, and in the events file.

mod events;
mod live;
mod story;

use std::io::IsTerminal;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use anyhow::Result;
use backstitch_runtime::Update;
use events::EventsFile;
use live::Live;
use story::Story;

use crate::flags::Global;
use crate::output::say;

const FRAME: Duration = Duration::from_millis(80);

pub struct Progress(Arc<Mutex<State>>);

struct State {
    /// `None` with `--quiet`.
    story: Option<Story>,
    /// `None` off a terminal.
    live: Option<Live>,
    events: Option<EventsFile>,
    /// The run that the command is about, as against those that it spawns.
    subject: Option<String>,
}

impl Progress {
    pub fn new(global: &Global) -> Self {
        let is_live = !global.quiet
            && std::io::stderr().is_terminal()
            && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
        let story = (!global.quiet).then(|| Story::new(global.log_level.into(), is_live));
        let state = Arc::new(Mutex::new(State {
            story,
            live: is_live.then(Live::new),
            events: None,
            subject: None,
        }));
        Self(state)
    }

    pub fn observer(&self) -> impl Fn(Update<'_>) + Send + Sync + 'static {
        let (state, painter) = (self.0.clone(), std::sync::Once::new());
        move |update| {
            let mut locked = lock(&state);
            locked.hear(update);
            if locked.live.is_some() || locked.events.is_some() {
                painter.call_once(|| paint_while_alive(Arc::downgrade(&state)));
            }
        }
    }

    /// Without this, the subject is the first run that is heard of.
    pub fn set_subject(&self, id: &str) {
        lock(&self.0).subject = Some(id.into());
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
        if state.story.is_some() {
            state.show(line.into());
        }
    }

    /// Clears the live part of the screen, so that something else can be printed.
    pub fn finish(&self) {
        let mut state = lock(&self.0);
        state.paint();
        state.live = None;
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.finish();
    }
}

impl State {
    fn hear(&mut self, update: Update<'_>) {
        // A run that ends in its first commit tells its events before its status.
        if let Update::Status { run, .. } | Update::Event { run, .. } | Update::Log { run, .. } =
            update
        {
            self.subject.get_or_insert_with(|| run.into());
        }
        if let (Update::Event { run, event, .. }, Some(events)) = (update, &mut self.events)
            && self.subject.as_deref() == Some(run)
        {
            events.write(event);
        }
        if let Some(line) = self
            .story
            .as_mut()
            .and_then(|story| story.tell(update, self.subject.as_deref()))
        {
            self.show(line);
        }
    }

    fn show(&mut self, line: String) {
        match &mut self.live {
            Some(live) => live.add_line(line),
            None => say(line),
        }
    }

    fn paint(&mut self) {
        if let (Some(live), Some(story)) = (&mut self.live, &self.story) {
            live.paint(story);
        }
        self.events.iter_mut().for_each(EventsFile::flush);
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

fn paint_while_alive(state: Weak<Mutex<State>>) {
    std::thread::spawn(move || {
        while state.upgrade().map(|state| lock(&state).paint()).is_some() {
            std::thread::sleep(FRAME);
        }
    });
}
