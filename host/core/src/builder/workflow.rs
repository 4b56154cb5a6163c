//! The top level of a workflow.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::entries::{self, MapBuilder, Part};
use super::kind::Kind;
use super::{Child, Reuse, Step};

/// A workflow under construction.
#[derive(Clone, Debug)]
#[must_use]
pub struct Workflow {
    name: String,
    entries: MapBuilder,
}

impl Workflow {
    /// A workflow with no steps yet.
    pub fn new(name: impl Into<String>) -> Self {
        let name = name.into();
        let entries = MapBuilder::with("name", Part::of(name.clone()));
        Self { name, entries }
    }

    /// What it is for.
    pub fn description(mut self, text: impl Into<String>) -> Self {
        self.entries.set("description", Part::of(text.into()));
        self
    }

    /// Declares a plugin, by its source alone or as a [`Plugin`].
    pub fn plugin(mut self, name: impl Into<String>, plugin: impl Into<Plugin>) -> Self {
        self.entries
            .map("plugins")
            .add(name, Part::Map(plugin.into().entries));
        self
    }

    /// Declares an input.
    pub fn input(mut self, name: impl Into<String>, input: Input) -> Self {
        self.entries
            .map("inputs")
            .add(name, Part::Map(input.entries));
        self
    }

    /// A default under the caller's context.
    pub fn context(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.entries.map("context").set(key, Part::of(value));
        self
    }

    /// Adds hooks, which are called after those added before.
    pub fn middleware(mut self, hooks: Middleware) -> Self {
        self.entries.push("middleware", Part::Map(hooks.entries));
        self
    }

    /// The most plugin calls in progress. The default is 64.
    pub fn concurrency(mut self, calls: u32) -> Self {
        self.entries.set("concurrency", Part::of(calls));
        self
    }

    /// The run fails and rolls back when this has passed.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.entries.set("deadline", Part::duration(deadline));
        self
    }

    /// Runs of one tenant with the same key go one at a time.
    pub fn lock(mut self, key: impl Into<String>) -> Self {
        self.entries.set("lock", Part::of(key.into()));
        self
    }

    /// Adds a step. It starts when the steps that it mentions have finished.
    pub fn step(mut self, name: impl Into<String>, step: Step<impl Kind>) -> Self {
        self.entries.map("steps").add(name, Part::Map(step.entries));
        self
    }

    /// `return`: the result. The default is that of the last step added.
    pub fn returns(mut self, result: impl Into<Value>) -> Self {
        self.entries.set("return", Part::of(result));
        self
    }

    /// The name and JSON text of this workflow's file, and then of each workflow built into it.
    /// Saved in one folder, they run as they are.
    ///
    /// ```
    /// # use backstitch_core::builder::{Step, Workflow};
    /// let child = Workflow::new("child").step("answer", Step::collect(42));
    /// let files = Workflow::new("parent").step("ask", Step::compose(child)).files();
    /// assert_eq!([&files[0].0, &files[1].0], ["parent.built.json", "child.built.json"]);
    /// ```
    pub fn files(&self) -> Vec<(String, String)> {
        entries::files(&self.name, &self.entries)
    }
}

impl From<Workflow> for Child {
    fn from(workflow: Workflow) -> Self {
        Self(Part::Workflow {
            name: workflow.name,
            entries: Arc::new(workflow.entries),
        })
    }
}

/// A plugin's declaration.
///
/// ```
/// # use backstitch_core::builder::{Plugin, Reuse, Workflow};
/// let billing = Plugin::source("./billing.wasm")
///     .reuse(Reuse::Run)
///     .allow_http(["https://pay.example.com"])
///     .allow_secrets(["PAY_TOKEN"]);
/// let checkout = Workflow::new("checkout").plugin("billing", billing);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Plugin {
    entries: MapBuilder,
}

impl Plugin {
    /// The path of a component or a bundle, or `oci://…`.
    pub fn source(source: impl Into<String>) -> Self {
        Self {
            entries: MapBuilder::with("source", Part::of(source.into())),
        }
    }

    /// The standard or registered plugin of the name that this is declared under.
    pub fn built_in() -> Self {
        Self {
            entries: MapBuilder::default(),
        }
    }

    /// How long its instances are kept.
    pub fn reuse(mut self, reuse: Reuse) -> Self {
        let scope = match reuse {
            Reuse::Call => "call",
            Reuse::Run => "run",
            Reuse::Tenant => "tenant",
        };
        self.entries.set("reuse", Part::of(scope));
        self
    }

    /// Narrows its folders to these, each `NAME` or `NAME:ro`.
    pub fn allow_dirs(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.entries.map("allow").set("dirs", Part::strings(names));
        self
    }

    /// Narrows its HTTP origins to these.
    pub fn allow_http(mut self, origins: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.entries
            .map("allow")
            .set("http", Part::strings(origins));
        self
    }

    /// Narrows its gateway services to these.
    pub fn allow_services(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.entries
            .map("allow")
            .set("services", Part::strings(names));
        self
    }

    /// Narrows its secrets to these.
    pub fn allow_secrets(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.entries
            .map("allow")
            .set("secrets", Part::strings(names));
        self
    }
}

impl From<&str> for Plugin {
    fn from(source: &str) -> Self {
        Self::source(source)
    }
}

impl From<String> for Plugin {
    fn from(source: String) -> Self {
        Self::source(source)
    }
}

/// An input's declaration. One without a default is required.
///
/// ```
/// # use backstitch_core::builder::{Input, expr};
/// let email = Input::string()
///     .keyword("format", "email")
///     .transform(expr("value | lower"))
///     .sensitive();
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Input {
    entries: MapBuilder,
}

impl Input {
    /// Any value.
    pub fn any() -> Self {
        Self {
            entries: MapBuilder::default(),
        }
    }

    /// A string.
    pub fn string() -> Self {
        Self::any().keyword("type", "string")
    }

    /// A whole number.
    pub fn integer() -> Self {
        Self::any().keyword("type", "integer")
    }

    /// Any number.
    pub fn number() -> Self {
        Self::any().keyword("type", "number")
    }

    /// `true` or `false`.
    pub fn boolean() -> Self {
        Self::any().keyword("type", "boolean")
    }

    /// A list.
    pub fn array() -> Self {
        Self::any().keyword("type", "array")
    }

    /// A map.
    pub fn object() -> Self {
        Self::any().keyword("type", "object")
    }

    /// A value that fits this JSON Schema.
    pub fn schema(schema: Value) -> Self {
        match schema {
            Value::Object(_) => Self {
                entries: schema.into(),
            },
            other => Self::any().keyword("allOf", [other]),
        }
    }

    /// Adds a JSON Schema keyword, such as `minimum` or `enum`.
    pub fn keyword(mut self, keyword: &str, value: impl Into<Value>) -> Self {
        self.entries.set(keyword, Part::of(value));
        self
    }

    /// What it is for.
    pub fn description(mut self, text: impl Into<String>) -> Self {
        self.entries.set("description", Part::of(text.into()));
        self
    }

    /// Its value when none is given.
    pub fn default(mut self, value: impl Into<Value>) -> Self {
        self.entries.set("default", Part::of(value));
        self
    }

    /// An expression over `value`, applied after validation.
    pub fn transform(mut self, transform: impl Into<Value>) -> Self {
        self.entries.set("transform", Part::of(transform));
        self
    }

    /// Keeps it from being displayed or logged.
    pub fn sensitive(mut self) -> Self {
        self.entries.set("sensitive", Part::of(true));
        self
    }
}

/// Plugin steps that are called around a run. Each is named as `plugin/step`.
///
/// ```
/// # use backstitch_core::builder::{Middleware, Workflow};
/// let audit = Middleware::default().init("audit/open").complete("audit/close");
/// let audited = Workflow::new("audited").middleware(audit);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Middleware {
    entries: MapBuilder,
}

impl Middleware {
    /// Gets `{context}` at each start and resume, and gives the context.
    pub fn init(mut self, step: impl Into<String>) -> Self {
        self.entries.set("init", Part::of(step.into()));
        self
    }

    /// Gets `{result}`, and gives the result.
    pub fn complete(mut self, step: impl Into<String>) -> Self {
        self.entries.set("complete", Part::of(step.into()));
        self
    }

    /// Gets `{errors}` after rollback, and gives the errors, or null.
    pub fn error(mut self, step: impl Into<String>) -> Self {
        self.entries.set("error", Part::of(step.into()));
        self
    }

    /// Gets `{context}` at a halt, and gives the context.
    pub fn halt(mut self, step: impl Into<String>) -> Self {
        self.entries.set("halt", Part::of(step.into()));
        self
    }

    /// Gets `{event}` for each event.
    pub fn event(mut self, step: impl Into<String>) -> Self {
        self.entries.set("event", Part::of(step.into()));
        self
    }
}
