//! Steps, and the kinds that have no body.

use std::marker::PhantomData;
use std::time::Duration;

use serde_json::{Value, json};

use super::entries::{MapBuilder, Part};
use super::kind::{self, Calling, Kind, Recoverable};
use super::{Call, Level, Retry, Wait};

/// A step under construction. Its [`kind`] decides which methods it has:
///
/// ```compile_fail,E0599
/// # use backstitch_core::builder::Step;
/// Step::collect(1).retry(3); // there is no call to retry
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Step<K> {
    pub(super) entries: MapBuilder,
    kind: PhantomData<K>,
}

impl<K: Kind> Step<K> {
    pub(super) fn new(part: Part) -> Self {
        Self {
            entries: MapBuilder::with(K::KEY, part),
            kind: PhantomData,
        }
    }

    /// The map under the key that names the step's kind.
    pub(super) fn inner(&mut self) -> &mut MapBuilder {
        self.entries.map(K::KEY)
    }

    /// What it is for.
    pub fn description(mut self, text: impl Into<String>) -> Self {
        self.entries.set("description", Part::of(text.into()));
        self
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

    /// Waits for a step whose result is not read. Call it once for each.
    pub fn wait_for(mut self, step: impl Into<String>) -> Self {
        self.entries.push("wait_for", Part::of(step.into()));
        self
    }

    /// Skips the step if `condition` is falsy. Its dependants still run.
    pub fn when(mut self, condition: impl Into<Value>) -> Self {
        self.entries.set("when", Part::of(condition));
        self
    }

    /// `else`: the result when the step is skipped. The default is null.
    pub fn otherwise(mut self, result: impl Into<Value>) -> Self {
        self.entries.set("else", Part::of(result));
        self
    }

    /// `async: false`: no other call of the run is in progress beside this step's.
    pub fn exclusive(mut self) -> Self {
        self.entries.set("async", Part::of(false));
        self
    }
}

impl<K: Recoverable> Step<K> {
    /// Tries again after a failure. A body rolls back first, and then runs anew.
    pub fn retry(mut self, retry: impl Into<Retry>) -> Self {
        self.entries.set("retry", Part::Map(retry.into().entries));
        self
    }

    /// The call to make when this step itself fails. It sees `args` and `error`.
    pub fn compensate(mut self, call: Call) -> Self {
        self.entries.map("compensate").extend(call.entries);
        self
    }

    /// The result to carry on with when this step fails, instead of rolling back.
    pub fn recover(mut self, result: impl Into<Value>) -> Self {
        self.entries
            .map("compensate")
            .set("recover", Part::of(result));
        self
    }
}

impl<K: Calling> Step<K> {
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

    /// The step is entered at most once. A call that a crash cuts off fails with `interrupted`,
    /// and only a code that its [`Retry`] names is retried.
    pub fn once(mut self) -> Self {
        self.entries.set("once", Part::of(true));
        self
    }

    /// The step has no effect, so a rollback does not list it as left.
    pub fn read_only(mut self) -> Self {
        self.entries.set("read_only", Part::of(true));
        self
    }

    /// The call that undoes this step, in place of the plugin's own. It sees `args` and `result`.
    pub fn undo(mut self, call: Call) -> Self {
        self.entries.set("undo", Part::Map(call.entries));
        self
    }

    /// `undo: false`: a rollback leaves this step done.
    pub fn no_undo(mut self) -> Self {
        self.entries.set("undo", Part::of(false));
        self
    }

    /// Tries the undo again after a failure.
    pub fn undo_retry(mut self, retry: impl Into<Retry>) -> Self {
        self.entries
            .set("undo_retry", Part::Map(retry.into().entries));
        self
    }

    /// Lets the steps that this one adds use another plugin. Call it once for each.
    pub fn may_use(mut self, plugin: impl Into<String>) -> Self {
        self.entries.push("may_use", Part::of(plugin.into()));
        self
    }
}

impl Step<kind::Uses> {
    /// Calls `plugin/step`.
    pub fn uses(step: impl Into<String>) -> Self {
        Self::new(Part::of(step.into()))
    }
}

impl Step<kind::Collect> {
    /// Gives `value`.
    pub fn collect(value: impl Into<Value>) -> Self {
        Self::new(Part::of(value))
    }
}

impl Step<kind::Template> {
    /// Renders a Jinja template over the arguments.
    ///
    /// ```
    /// # use backstitch_core::builder::{Step, expr};
    /// let letter = Step::template("Dear {{ name }},").arg("name", expr("inputs.name"));
    /// ```
    pub fn template(text: impl Into<String>) -> Self {
        Self::new(Part::of(text.into()))
    }

    /// Escapes what the template inserts.
    pub fn escape_html(mut self) -> Self {
        self.entries.set("escape", Part::of("html"));
        self
    }
}

impl Step<kind::Log> {
    /// Logs `value`.
    pub fn debug(value: impl Into<Value>) -> Self {
        Self::new(Part::of(value))
    }

    /// The level to log at. The default is `Debug`.
    pub fn level(mut self, level: Level) -> Self {
        self.entries.set("level", Part::of(json!(level)));
        self
    }
}

impl Step<kind::Flunk> {
    /// Fails with `message`, the code `flunk`, and the arguments as details.
    pub fn flunk(message: impl Into<String>) -> Self {
        Self::new(Part::of(message.into()))
    }
}

impl Step<kind::Sleep> {
    /// Waits, durably.
    pub fn sleep(wait: impl Into<Wait>) -> Self {
        Self::new(wait.into().0)
    }
}

impl Step<kind::Interrupt> {
    /// Waits for a payload from outside, which becomes the result.
    ///
    /// ```
    /// # use backstitch_core::builder::{Step};
    /// # use std::time::Duration;
    /// let approval = Step::interrupt()
    ///     .correlation_id("order-${{ inputs.order }}")
    ///     .schema(serde_json::json!({"type": "boolean"}))
    ///     .timeout(Duration::from_secs(86_400))
    ///     .default(false);
    /// ```
    pub fn interrupt() -> Self {
        Self::new(Part::Map(MapBuilder::default()))
    }

    /// A name by which the payload can be addressed.
    pub fn correlation_id(mut self, id: impl Into<String>) -> Self {
        self.inner().set("correlation_id", Part::of(id.into()));
        self
    }

    /// A JSON Schema that the payload must fit.
    pub fn schema(mut self, schema: Value) -> Self {
        self.inner().set("schema", Part::of(schema));
        self
    }

    /// How long to wait.
    pub fn timeout(mut self, wait: impl Into<Wait>) -> Self {
        self.inner().set("timeout", wait.into().0);
        self
    }

    /// The result when the time runs out. Without it the step fails with `timeout`.
    pub fn default(mut self, result: impl Into<Value>) -> Self {
        self.inner().set("default", Part::of(result));
        self
    }
}

impl Step<kind::Compose> {
    /// Runs another workflow as one step. The arguments are its inputs.
    pub fn compose(workflow: impl Into<Child>) -> Self {
        Self::new(workflow.into().0)
    }
}

impl Step<kind::Spawn> {
    /// Starts another workflow as a run of its own, and gives `{id}` without waiting.
    pub fn spawn(workflow: impl Into<Child>) -> Self {
        Self::new(workflow.into().0)
    }
}

/// Another workflow: a [`Workflow`](super::Workflow), or the path of a file.
#[derive(Clone, Debug)]
pub struct Child(pub(super) Part);

impl From<&str> for Child {
    fn from(path: &str) -> Self {
        Self(Part::of(path))
    }
}

impl From<String> for Child {
    fn from(path: String) -> Self {
        Self(Part::of(path))
    }
}
