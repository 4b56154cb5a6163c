//! Where a call is made from, and its idempotency key.

use std::sync::Arc;

use backstitch_core::plan::Target;
use backstitch_core::{Failure, Json, Name};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::notice::Phase;
use super::report::StepError;

/// An idempotency key: 32 hexadecimal digits. Keys form a tree that grows from the run's seed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IdempotencyKey(pub Name);

impl IdempotencyKey {
    /// The key of something inside this one. `kind` keeps a step from colliding with, say, a page.
    pub fn child(&self, kind: &str, number: u64) -> Self {
        let mut digits = [0; 32];
        hex::encode_to_slice(&self.digest(kind, number)[..16], &mut digits).expect("they fit");
        Self(str::from_utf8(&digits).expect("digits are text").into())
    }

    /// A repeatable random number, for the backoff after an attempt.
    pub fn jitter(&self, attempt: u32) -> u16 {
        let digest = self.digest("/jitter", attempt.into());
        u16::from_le_bytes([digest[0], digest[1]])
    }

    fn digest(&self, kind: &str, number: u64) -> [u8; 32] {
        Sha256::new()
            .chain_update(self.0.as_bytes())
            .chain_update(number.to_le_bytes())
            .chain_update(kind)
            .finalize()
            .into()
    }
}

/// Where in the run a call is made from. The undo log stores it, for the step's undo.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CallSite {
    pub path: Name,
    pub key: IdempotencyKey,
    /// `async: false`, here or on a step around this one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub exclusive: bool,
    /// The `event` hooks that see this step.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub watchers: Arc<[Target]>,
    /// The context, if a composed workflow has one of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub context: Option<Json>,
}

impl CallSite {
    pub fn error(&self, phase: Phase, failure: Failure) -> StepError {
        StepError {
            step: self.path.clone(),
            phase,
            failure,
            cured: false,
        }
    }

    /// The path of `name` inside this step.
    pub fn path_to(&self, name: &str) -> Name {
        if self.path.is_empty() {
            name.into()
        } else {
            [&self.path, "/", name].concat().into()
        }
    }
}
