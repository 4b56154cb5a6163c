//! The `host` interface: logs, secrets, notes and a wrapper's body.

use wasmtime::component::{HasSelf, Linker};

use crate::bindings::{self, backstitch::plugin as wit};
use crate::instance::State;
use crate::limits::{MAX_NOTE, MAX_NOTE_KEY, Size};
use crate::{Failure, Level, Log};
use crate::{Masker, Reach};

/// The engine's side of one call. Its futures are dropped if the call is cut off.
#[async_trait::async_trait]
pub trait Host: Send + Sync {
    /// Hears each log as it is written. The plugin waits meanwhile, so this must not block.
    fn log(&self, log: &Log);

    /// Keeps a note for this step. Its key and value are within the limits for one note.
    async fn save(&self, key: String, value: Vec<u8>) -> Result<(), Failure>;

    /// The note that this step last saved under `key`.
    async fn load(&self, key: String) -> Option<Vec<u8>>;

    /// Runs an `around` step's body, with the call's clock stopped. `args` may be malformed.
    async fn run_body(&self, args: String) -> Result<String, Failure>;

    /// What masks this call's secrets, if the caller has put any in its arguments.
    fn masker(&self) -> Option<&Masker> {
        None
    }
}

pub(super) fn link(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    bindings::Plugin::add_to_linker::<_, HasSelf<_>>(linker, |state| state)
}

impl wit::types::Host for State {}

impl wit::host::Host for State {
    fn log(&mut self, level: Level, message: String) {
        self.recorder.log(level, &message);
    }

    fn secret(&mut self, name: String) -> Option<String> {
        let secret = self.session.access.secret(&name);
        secret
            .map_err(|denial| self.session.tally.hint(denial.to_string()))
            .ok()
            .inspect(|value| self.session.masker.give(value, Reach::Anywhere))
            .map(str::to_owned)
    }

    async fn save(&mut self, key: String, value: Vec<u8>) -> Result<(), Failure> {
        for (what, size, limit) in [
            ("key", key.len(), MAX_NOTE_KEY),
            ("value", value.len(), MAX_NOTE),
        ] {
            if size as u64 > limit {
                let message = format!(
                    "a note's {what} is {size} bytes; the limit is {}",
                    Size(limit)
                );
                return Err(Failure::new("size_limit", message));
            }
        }
        self.session
            .host
            .as_ref()
            .ok_or_else(no_step)?
            .save(key, value)
            .await
    }

    async fn load(&mut self, key: String) -> Option<Vec<u8>> {
        self.session
            .host
            .as_ref()
            .filter(|_| key.len() as u64 <= MAX_NOTE_KEY)?
            .load(key)
            .await
    }

    async fn run_body(&mut self, args: String) -> Result<String, Failure> {
        let session = &self.session;
        session
            .access
            .limits()
            .check_value("the body's `args`", args.len())?;
        let host = session.host.as_ref().ok_or_else(no_step)?;
        session.tally.deadline.excluding(host.run_body(args)).await
    }
}

fn no_step() -> Failure {
    Failure::new(
        "invalid_arguments",
        "no step is running while a plugin is being loaded",
    )
}
