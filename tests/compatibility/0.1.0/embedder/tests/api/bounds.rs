//! The traits that each type has. The compiler checks these.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::str::FromStr;
use std::time::Duration;

use backstitch::builder::kind::{self, Calling, Kind, Nesting, Recoverable};
use backstitch::{
    Details, Diagnostic, Diagnostics, Engine, EngineBuilder, Error, Event, EventKind, Failure,
    Grants, Halting, Label, Level, Limits, Log, Middleware, Outstanding, Phase, PluginInfo, Pool,
    Pruned, Resume, Run, RunFilter, RunHandle, RunSummary, Start, Status, StepDetails, StepError,
    StepInfo, Update, Waiting, Why, Workflow, builder, bundle, native,
};
use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// Each type has these traits, and can be shared between threads.
macro_rules! have {
    ([$($bounds:tt)*] $($type:ty),+ $(,)?) => {
        const _: () = {
            const fn has<T: Send + Sync + Unpin + 'static + $($bounds)*>() {}
            $(has::<$type>();)+
        };
    };
}

have!([] EngineBuilder, Box<dyn Middleware>);
have!([Clone] native::Step, native::Call);
have!([Clone + Debug] Engine, Workflow, RunHandle, Pool);
have!([Clone + Debug + Default] Start, Resume, RunFilter, Label);
have!([Copy + Debug + Default] Halting);
have!([Copy + Debug] Update<'static>);
have!([Clone + Debug + PartialEq] native::Outcome, native::Compensation);
have!([From<Value>] native::Outcome);
have!([Clone + Debug + Default + PartialEq + Serialize + DeserializeOwned] Grants, Limits);
have!([Copy] Limits);
have!([Copy + Debug + PartialEq + Serialize] Pruned);
have!([Clone + Debug + Serialize] PluginInfo, StepInfo, Diagnostic);
have!([Clone + Debug + Serialize + DeserializeOwned + JsonSchema] Details, StepDetails, Event);
have!(
    [Clone + Debug + PartialEq + Serialize + DeserializeOwned + JsonSchema]
    Run, RunSummary, StepError, Outstanding, Waiting, Log, Failure,
);
have!(
    [Copy + Debug + Eq + Serialize + DeserializeOwned + JsonSchema]
    Status, Phase, EventKind, Why, Level,
);
have!([Hash] Status, Phase, EventKind);
have!([Default] Phase);
have!([Ord] Level);
have!([Display + FromStr<Err = String>] Status);
have!([Display + From<std::io::Error> + From<Error>] Failure);
have!([Clone + std::error::Error + From<Diagnostics> + From<bundle::Error>] Error);
have!([Clone + Default + std::error::Error] Diagnostics);

have!([Clone + Debug] bundle::Bundle, bundle::Registry);
have!([Debug] bundle::SecretKey);
have!([Clone + Debug + Display + FromStr<Err = bundle::Error>] bundle::PublicKey, bundle::Reference);
have!([Eq] bundle::Reference);
have!([Clone + Debug + Eq + Serialize + DeserializeOwned] bundle::Manifest, bundle::Needs);
have!([Default] bundle::Needs);
have!([Clone + Eq + std::error::Error] bundle::Error);

have!([Clone + Debug] builder::Workflow, builder::Input, builder::Call, builder::Step<kind::Uses>);
have!([Clone + Debug + Default] builder::Body, builder::Middleware);
have!([Clone + Debug + From<u32>] builder::Retry);
have!([Clone + Debug + for<'a> From<&'a str> + From<String>] builder::Plugin, builder::Child);
have!([From<builder::Workflow>] builder::Child);
have!([Clone + Debug + From<Duration> + From<builder::Expr>] builder::Wait);
have!([Clone + Debug + Display + Serialize] builder::Expr);
have!([From<builder::Expr>] Value, String);
have!([Copy + Debug + PartialEq + Serialize + DeserializeOwned] builder::Backoff);
have!([Copy + Debug + Default + Eq] builder::Reuse);
have!(
    [Clone + Debug + Kind]
    kind::Uses, kind::Collect, kind::Template, kind::Log, kind::Flunk, kind::Sleep, kind::Interrupt,
    kind::Switch, kind::Map, kind::Compose, kind::Spawn, kind::Recurse, kind::Group, kind::Around,
);
have!([Calling] kind::Uses, kind::Around);
have!([Nesting] kind::Map, kind::Recurse, kind::Group, kind::Around);
have!(
    [Recoverable]
    kind::Uses, kind::Switch, kind::Map, kind::Compose, kind::Recurse, kind::Group, kind::Around,
);
