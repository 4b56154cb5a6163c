//! Calls that are not steps, and retries.

use std::time::Duration;

use serde_json::{Value, json};

use super::Backoff;
use super::entries::{MapBuilder, Part};

/// A call to a plugin that is not a step of its own: an undo, a compensation or a page source.
///
/// ```
/// # use backstitch_core::builder::{Call, Step};
/// let book = Step::uses("http/post")
///     .arg("url", "https://hotel.example.com/bookings")
///     .undo(Call::new("http/delete").arg("url", "${{ result.body.url }}"));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Call {
    pub(super) entries: MapBuilder,
}

impl Call {
    /// A call to `plugin/step`.
    pub fn new(uses: impl Into<String>) -> Self {
        Self {
            entries: MapBuilder::with("uses", Part::of(uses.into())),
        }
    }

    /// The arguments: a map, or an expression that gives one.
    pub fn with(mut self, arguments: impl Into<Value>) -> Self {
        self.entries.set("with", Part::of(arguments));
        self
    }

    /// One argument. It adds to a map given to `with`, and replaces an expression.
    pub fn arg(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.entries.map("with").set(name, Part::of(value));
        self
    }

    /// Settings that the plugin gets beside the arguments.
    pub fn options(mut self, options: impl Into<Value>) -> Self {
        self.entries.set("options", Part::of(options));
        self
    }

    /// How long one call may take. The default is five minutes.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.entries.set("timeout", Part::duration(timeout));
        self
    }
}

/// When to try again. A bare number converts to [`Retry::max`].
///
/// ```
/// # use backstitch_core::builder::{Backoff, Retry, Step};
/// let simple = Step::uses("shop/charge").retry(3);
/// let picky = Step::uses("shop/charge").retry(Retry::max(5).on(["busy"]).backoff(Backoff::Fixed));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Retry {
    pub(super) entries: MapBuilder,
}

impl Retry {
    /// This many attempts after the first.
    pub fn max(retries: u32) -> Self {
        Self {
            entries: MapBuilder::with("max", Part::of(retries)),
        }
    }

    /// The failure codes to retry. The default is all but `interrupted`.
    pub fn on(mut self, codes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.entries.set("on", Part::strings(codes));
        self
    }

    /// How the wait grows. The default is to double.
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.entries.set("backoff", Part::of(json!(backoff)));
        self
    }

    /// The first wait. The default is 100 ms.
    pub fn delay(mut self, delay: Duration) -> Self {
        self.entries.set("delay", Part::duration(delay));
        self
    }

    /// The longest wait. The default is 30 s, or the first wait if that is longer.
    pub fn max_delay(mut self, delay: Duration) -> Self {
        self.entries.set("max_delay", Part::duration(delay));
        self
    }

    /// Whether each wait is shortened at random, by up to half. The default is that it is.
    pub fn jitter(mut self, jitter: bool) -> Self {
        self.entries.set("jitter", Part::of(jitter));
        self
    }
}

impl From<u32> for Retry {
    fn from(retries: u32) -> Self {
        Self::max(retries)
    }
}
