use std::marker::PhantomData;

use schemars::generate::SchemaSettings;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::call::parse;
use crate::encode::encode;
use crate::{
    Call, Compensate, Compensated, Failure, Outcome, Output, Result, ResultOf, Step, Undo,
};

/// Names a plugin's steps and exports them: `plugin! { "reserve" => Reserve, "ship" => Ship }`.
///
/// A step can undo or compensate if its type implements [`Undo`] or [`Compensate`].
/// The macro also defines `pub fn plugin() -> Plugin`, for tests.
#[macro_export]
macro_rules! plugin {
    ($($name:literal => $step:ty),+ $(,)?) => {
        /// This plugin's steps.
        pub fn plugin() -> $crate::Plugin {
            #[allow(unused_imports, reason = "which one is used depends on the steps")]
            use $crate::__private::{HasCompensate as _, HasUndo as _, Missing as _};
            $crate::__private::assemble(::std::vec![$(
                $crate::__private::Entry::new::<$step>(
                    $name,
                    (&$crate::__private::Probe::<$step>::NEW).undo(),
                    (&$crate::__private::Probe::<$step>::NEW).compensate(),
                )
            ),+])
        }

        #[cfg(target_family = "wasm")]
        const _: () = {
            struct Component;
            impl $crate::__private::Exported for Component {
                fn plugin() -> $crate::Plugin {
                    plugin()
                }
            }
            $crate::__private::bindings::export!(Component with_types_in $crate::__private::bindings);
        };
    };
}

/// The steps that [`plugin!`] lists.
pub struct Plugin(Vec<Entry>);

/// What a plugin tells the engine about one step.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StepInfo {
    /// The name after the slash in `uses`.
    pub name: &'static str,
    /// The doc comment of the step's type.
    pub description: String,
    /// A JSON Schema for the arguments.
    pub args_schema: Value,
}

impl Plugin {
    /// Describes every step.
    pub fn describe(&self) -> Vec<StepInfo> {
        let describe = |entry: &Entry| {
            let mut args_schema = (entry.schema)();
            let mut take = |key| args_schema.as_object_mut()?.shift_remove(key);
            // The title is the name of the Rust type, which means nothing to a workflow's author.
            take("title");
            let description = take("description");
            let description = description
                .as_ref()
                .and_then(Value::as_str)
                .unwrap_or("")
                .into();
            StepInfo {
                name: entry.name,
                description,
                args_schema,
            }
        };
        self.0.iter().map(describe).collect()
    }

    /// Whether `step` implements [`Undo`].
    pub fn can_undo(&self, step: &str) -> bool {
        self.find(step).is_ok_and(|entry| entry.undo.is_some())
    }

    /// Whether `step` implements [`Compensate`].
    pub fn can_compensate(&self, step: &str) -> bool {
        self.find(step)
            .is_ok_and(|entry| entry.compensate.is_some())
    }

    pub(crate) fn run(&self, call: &Call) -> Result<Outcome<String>> {
        (self.find(&call.step)?.run)(call)
    }

    pub(crate) fn undo(&self, call: &Call, result: &str) -> Result<()> {
        self.find(&call.step)?
            .undo
            .ok_or_else(|| cannot(call, "undo"))?(call, result)
    }

    pub(crate) fn compensate(&self, call: &Call, reason: Failure) -> Result<Compensated<String>> {
        self.find(&call.step)?
            .compensate
            .ok_or_else(|| cannot(call, "compensate"))?(call, reason)
    }

    fn find(&self, step: &str) -> Result<&Entry> {
        self.0
            .iter()
            .find(|entry| entry.name == step)
            .ok_or_else(|| {
                let names: Vec<_> = self.0.iter().map(|entry| entry.name).collect();
                let names = names.join(", ");
                Failure::new(
                    "unknown_step",
                    format!("this plugin has no step `{step}`; it has {names}"),
                )
            })
    }
}

fn cannot(call: &Call, verb: &str) -> Failure {
    Failure::new(
        "unsupported",
        format!("the step `{}` cannot {verb}", call.step),
    )
}

#[doc(hidden)]
pub fn assemble(entries: Vec<Entry>) -> Plugin {
    Plugin(entries)
}

type UndoFn = fn(&Call, &str) -> Result<()>;
type CompensateFn = fn(&Call, Failure) -> Result<Compensated<String>>;

/// One step, with its types erased to JSON text.
#[doc(hidden)]
pub struct Entry {
    name: &'static str,
    schema: fn() -> Value,
    run: fn(&Call) -> Result<Outcome<String>>,
    undo: Option<UndoFn>,
    compensate: Option<CompensateFn>,
}

impl Entry {
    pub fn new<S: Step>(
        name: &'static str,
        undo: Option<UndoFn>,
        compensate: Option<CompensateFn>,
    ) -> Self {
        let schema = || {
            let settings = SchemaSettings::draft2020_12().with(|it| it.inline_subschemas = true);
            let mut schema = settings.into_generator().into_root_schema_for::<S>();
            if !S::READ_ONLY_UNLESS.is_empty() {
                schema.insert("x-read-only".into(), json!({"unless": S::READ_ONLY_UNLESS}));
            } else if S::READ_ONLY {
                schema.insert("x-read-only".into(), true.into());
            }
            schema.to_value()
        };
        let run = |call: &Call| call.args::<S>()?.run(call)?.into_outcome().try_map(encode);
        Self {
            name,
            schema,
            run,
            undo,
            compensate,
        }
    }

    fn undo<S: Undo<Output: Output<Result: DeserializeOwned>>>(
        call: &Call,
        result: &str,
    ) -> Result<()> {
        call.args::<S>()?.undo(
            call,
            parse::<ResultOf<S>>(result, "invalid_result", "result")?,
        )
    }

    fn compensate<S: Compensate>(call: &Call, reason: Failure) -> Result<Compensated<String>> {
        match call.args::<S>() {
            Ok(step) => step.compensate(call, reason)?.try_map(encode),
            // `run` got the same arguments, so it never began.
            Err(_) => Ok(Compensated::Done),
        }
    }
}

/// Finds out which traits `S` implements. A method call on `&Probe` picks the method that takes
/// `&Probe` if its bounds hold, and otherwise borrows once more and reaches [`Missing`].
#[doc(hidden)]
pub struct Probe<S>(PhantomData<S>);

impl<S> Probe<S> {
    pub const NEW: Self = Self(PhantomData);
}

#[doc(hidden)]
pub trait HasUndo<S> {
    fn undo(&self) -> Option<UndoFn>
    where
        S: Undo<Output: Output<Result: DeserializeOwned>>,
    {
        Some(Entry::undo::<S>)
    }
}

// The result's bound is on the method, so that a result which cannot be read back is a
// compile error and not a step that silently loses its undo.
impl<S: Undo> HasUndo<S> for Probe<S> {}

#[doc(hidden)]
pub trait HasCompensate<S: Compensate> {
    fn compensate(&self) -> Option<CompensateFn> {
        Some(Entry::compensate::<S>)
    }
}

impl<S: Compensate> HasCompensate<S> for Probe<S> {}

#[doc(hidden)]
pub trait Missing {
    fn undo(&self) -> Option<UndoFn> {
        None
    }

    fn compensate(&self) -> Option<CompensateFn> {
        None
    }
}

impl<S> Missing for &Probe<S> {}
