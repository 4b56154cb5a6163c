//! The standard `http` plugin.

mod args;
mod body;
mod send;
mod text;
mod url;

use backstitch_sdk::prelude::*;
use file_transactions::plan::{self, Staged};
use schemars::Schema;

use crate::args::Args;
use crate::body::Reply;

plugin! {
    "get" => Get,
    "head" => Head,
    "post" => Post,
    "put" => Put,
    "patch" => Patch,
    "delete" => Delete,
    "request" => Request,
    "download" => Download,
}

macro_rules! steps {
    ($($(#[$meta:meta])+ $step:ident => $method:expr $(, reads unless $writes:literal)?;)+) => {$(
        #[derive(Deserialize, JsonSchema)]
        $(#[$meta])+
        struct $step(Args);

        impl Step for $step {
            type Output = Reply;
            const READ_ONLY_UNLESS: &'static [&'static str] = &[$($writes)?];

            fn run(self, call: &Call) -> Result<Reply> {
                self.0.perform($method, call)
            }
        }
    )+};
}

steps! {
    /// Sends a GET. Gives `{status, headers, body}`; a 4xx or 5xx fails with a code like `http_404`.
    #[schemars(transform = without_method)]
    Get => Some("GET"), reads unless "save_to";

    /// Sends a HEAD. Gives `{status, headers, body}`, with a null body.
    #[schemars(transform = without_method)]
    Head => Some("HEAD"), reads unless "save_to";

    /// Sends a POST with an `Idempotency-Key`. Gives `{status, headers, body}`.
    #[schemars(transform = without_method)]
    Post => Some("POST");

    /// Sends a PUT with an `Idempotency-Key`. Gives `{status, headers, body}`.
    #[schemars(transform = without_method)]
    Put => Some("PUT");

    /// Sends a PATCH with an `Idempotency-Key`. Gives `{status, headers, body}`.
    #[schemars(transform = without_method)]
    Patch => Some("PATCH");

    /// Sends a DELETE with an `Idempotency-Key`. Gives `{status, headers, body}`.
    #[schemars(transform = without_method, transform = removes(json!(true)))]
    Delete => Some("DELETE");

    /// Sends a request with any `method`. Gives `{status, headers, body}`.
    #[schemars(transform = require("method"), transform = removes(json!({"method": "DELETE"})))]
    Request => None;
}

/// Sends a GET and streams the body to the file `save_to`. Undo brings back what was there.
#[derive(Deserialize, JsonSchema)]
#[schemars(transform = without_method, transform = require("save_to"))]
struct Download(Args);

impl Download {
    /// Takes back an unfinished attempt, whose download may be lost or only half there.
    fn discard(&self, call: &Call) -> Result<()> {
        plan::discard(call)?;
        // A path that cannot be used has stopped `run` before it began.
        let path = self.0.destination().ok().flatten();
        path.iter()
            .try_for_each(|path| Staged::clean_up(path, call))
    }
}

impl Step for Download {
    type Output = Reply;

    fn run(self, call: &Call) -> Result<Reply> {
        if self.0.destination()?.is_none() {
            return Err(Failure::invalid_arguments("`save_to` is missing"));
        }
        match self.discard(call) {
            // An earlier attempt saved the file, and it has been replaced since. That save stands,
            // so only the reply is fetched again.
            Err(failure) if failure.code == "changed" => {}
            result => result?,
        }
        let keep = |staged: &Staged| {
            plan::run(call, &[], &|plan| plan.place(staged).map(|()| Value::Null)).map(drop)
        };
        self.0.exchange("GET", call, &keep)
    }
}

impl Undo for Download {
    fn undo(self, call: &Call, _: Reply) -> Result<()> {
        plan::undo(call)
    }
}

impl Compensate for Download {
    fn compensate(self, call: &Call, _: Failure) -> Result<Compensated<Reply>> {
        self.discard(call).map(|()| Compensated::Done)
    }
}

fn without_method(schema: &mut Schema) {
    if let Some(Value::Object(properties)) = schema.get_mut("properties") {
        properties.shift_remove("method");
    }
}

/// Tells the engine that the step deletes what `url` names, always or with certain arguments.
fn removes(when: Value) -> impl FnMut(&mut Schema) {
    move |schema| {
        if let Some(url) = schema.pointer_mut("/properties/url") {
            url["x-removes"] = when.clone();
        }
    }
}

fn require(name: &'static str) -> impl FnMut(&mut Schema) {
    move |schema| {
        if let Some(Value::Array(required)) = schema.get_mut("required") {
            required.push(name.into());
        }
    }
}
