//! The `host` interface: logs, secrets, notes and a wrapper's body.

use wasmtime::component::{HasSelf, Linker};

use super::store_data::StoreData;
use crate::bindings::{self, backstitch::plugin as wit};
use crate::limits::{ByteSize, MAX_NOTE, MAX_NOTE_KEY};
use crate::{Failure, Level, Reach};

pub(super) fn link(linker: &mut Linker<StoreData>) -> wasmtime::Result<()> {
    bindings::Plugin::add_to_linker::<_, HasSelf<_>>(linker, |state| state)
}

impl wit::types::Host for StoreData {}

impl wit::host::Host for StoreData {
    fn log(&mut self, level: Level, message: String) {
        self.recorder.log(level, &message);
    }

    fn secret(&mut self, name: String) -> Option<String> {
        let secret = self.session.access.secret(&name);
        secret
            .map_err(|denial| self.session.shared.hint(denial.to_string()))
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
                    ByteSize(limit)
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
        session.shared.deadline.excluding(host.run_body(args)).await
    }
}

fn no_step() -> Failure {
    Failure::new(
        "invalid_arguments",
        "no step is running while a plugin is being loaded",
    )
}
