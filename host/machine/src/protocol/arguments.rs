//! What a call is given.

use std::sync::Arc;

use backstitch_core::expression::{Address, Template};
use backstitch_core::{Failure, Json, Name, code};
use serde::{Deserialize, Serialize};

/// One finished run of a wrapper's body.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BodyRun {
    /// What the wrapper passed.
    pub args: Json,
    /// What it is told.
    pub outcome: Result<Json, Failure>,
}

/// A call's `with` and `options`, resolved but for secrets, which read [`MASK`](crate::MASK).
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Arguments {
    /// From `with`.
    pub args: Json,
    /// From `options`. Null when there are none.
    #[serde(default, skip_serializing_if = "Json::is_null")]
    pub options: Json,
    /// How to resolve them again with the secrets in, if they mention any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sealed: Option<Arc<Sealed>>,
}

/// Arguments that only the driver can resolve, just before the call.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sealed {
    /// The `with` key.
    pub with: Option<Template>,
    /// The `options` key.
    pub options: Option<Template>,
    /// The variables that they read, apart from `secrets`.
    pub variables: Json,
    /// Replaces the variable `args`, which itself holds secrets.
    pub args: Option<Arguments>,
    /// Entries that the engine adds to `with`.
    pub added: Vec<(Name, Json)>,
    /// The URLs and paths in `with`.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub addresses: Arc<[Address]>,
}

impl Arguments {
    /// Arguments with no options and no secrets.
    pub fn plain(args: Json) -> Self {
        Self {
            args,
            ..Self::default()
        }
    }

    /// These arguments with `entries` added to them.
    pub(crate) fn adding(&self, entries: [(Name, Json); 2]) -> Self {
        let sealed = self.sealed.as_deref().map(|sealed| {
            Sealed {
                added: entries.to_vec(),
                ..sealed.clone()
            }
            .into()
        });
        Self {
            args: self.args.with(entries),
            options: self.options.clone(),
            sealed,
        }
    }
}

impl BodyRun {
    /// The failure of the last of `bodies`, if it failed.
    pub(crate) fn last_failure(bodies: &[Self]) -> Option<&Failure> {
        bodies.last()?.outcome.as_ref().err()
    }

    /// A run of the body that did not happen, or has been taken back.
    pub(crate) fn refused(args: Json) -> Self {
        Self {
            args,
            outcome: Err(Failure::new(code::ROLLING_BACK, "the run is rolling back")),
        }
    }
}
