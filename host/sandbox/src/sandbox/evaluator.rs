//! Expressions and templates, run by the embedded MiniJinja component.

use std::sync::Arc;
use std::time::Duration;

use wasmtime::Store;
use wasmtime::component::{Component, InstancePre, TypedFunc};

use crate::capability::{Session, StoreData};
use crate::epoch::SLICE;
use crate::instance::Instance;
use crate::limits::ByteSize;
use crate::pool::new_owner;
use crate::{Access, Failure, Limits, Sandbox, blocking, cache};

/// Built from `plugins/expression`, whose WIT gives the signatures used here.
const COMPONENT: &[u8] = include_bytes!("../../components/expression.wasm");

type Evaluate<'a> = TypedFunc<(&'a [&'a str], &'a str), (Result<Vec<String>, (u32, String)>,)>;
type Render<'a> = TypedFunc<(&'a str, &'a str, bool), (Result<String, String>,)>;

pub(crate) struct EvaluatorExports {
    evaluate: Evaluate<'static>,
    render: Render<'static>,
}

/// Why an expression or a template has no value. It may quote data, so mask it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct ExpressionError {
    /// A human-readable description.
    pub message: String,
    /// Which of several expressions failed; 0 if they ran into a limit together.
    pub index: usize,
}

impl From<String> for ExpressionError {
    fn from(message: String) -> Self {
        Self { message, index: 0 }
    }
}

/// Evaluates one tenant's expressions on warm instances. Clones share them.
///
/// A scope is a JSON object, whose keys are the names an expression can read.
#[derive(Clone, Debug)]
pub struct Evaluator(Arc<EvaluatorInner>);

#[derive(Debug)]
struct EvaluatorInner {
    id: u64,
    sandbox: Sandbox,
    access: Access,
}

impl Evaluator {
    /// Costs nothing until the first evaluation.
    pub fn new(sandbox: &Sandbox, limits: Limits) -> Self {
        let access = Access::nothing(limits);
        Self(Arc::new(EvaluatorInner {
            id: new_owner(),
            sandbox: sandbox.clone(),
            access,
        }))
    }

    /// The value of an expression (without its `${{ }}`), as JSON.
    pub async fn evaluate(&self, source: &str, scope: &str) -> Result<String, ExpressionError> {
        Ok(self
            .evaluate_all(&[source], scope)
            .await?
            .pop()
            .unwrap_or_default())
    }

    /// The values of several expressions, for which the scope is parsed once.
    pub async fn evaluate_all(
        &self,
        sources: &[&str],
        scope: &str,
    ) -> Result<Vec<String>, ExpressionError> {
        let values = self.run(async |store, exports| {
            let evaluate: Evaluate<'_> = exports.evaluate;
            Ok(evaluate.call_async(store, (sources, scope)).await?.0)
        });
        let values = values.await?.map_err(|(index, message)| ExpressionError {
            message,
            index: index as usize,
        })?;
        for (index, value) in values.iter().enumerate() {
            self.check_size(value)
                .map_err(|message| ExpressionError { message, index })?;
        }
        Ok(values)
    }

    /// The text of a template. With `escape_html`, what it inserts is escaped.
    pub async fn render(
        &self,
        template: &str,
        scope: &str,
        escape_html: bool,
    ) -> Result<String, ExpressionError> {
        let text = self.run(async |store, exports| {
            let render: Render<'_> = exports.render;
            Ok(render
                .call_async(store, (template, scope, escape_html))
                .await?
                .0)
        });
        let text = text.await??;
        self.check_size(&text)?;
        Ok(text)
    }

    fn check_size(&self, value: &str) -> Result<(), String> {
        self.0
            .access
            .limits()
            .check_value("the result", value.len())
            .map_err(|it| it.message)
    }

    async fn run<T>(
        &self,
        work: impl AsyncFnOnce(&mut Store<StoreData>, &EvaluatorExports) -> wasmtime::Result<T>,
    ) -> Result<T, String> {
        let EvaluatorInner {
            id,
            sandbox,
            access,
        } = &*self.0;
        let shared = &sandbox.0;
        let linked = shared.evaluator.get_or_try_init(|| {
            let sandbox = sandbox.clone();
            blocking(move || link(&sandbox))
        });
        let linked = linked
            .await
            .map_err(|error| format!("cannot start the evaluator: {error:#}"))?;
        let mut lease = shared.evaluators.lease(Some(*id)).await;

        // Limit time slices and not wall-clock time: the guest never waits, and must not fail
        // because the machine is busy.
        let mut session = Session::without_step(access.clone(), Duration::MAX);
        session.slices = access
            .limits()
            .max_expression_time
            .div_duration_f64(SLICE)
            .ceil() as u64;
        let instance = Instance::begin(&mut lease.instance, &shared.engine, session);
        let ended = instance.run(&shared.ticker, async |store, exports| {
            let exports = match exports {
                Some(exports) => exports,
                None => exports.insert(instantiate(linked, store).await?),
            };
            work(store, exports).await
        });
        let value = ended
            .await
            .result
            .map_err(|fault| describe_fault(fault, access.limits()))?;
        if instance.is_reusable() {
            lease.keep();
        }
        Ok(value)
    }
}

impl Drop for EvaluatorInner {
    fn drop(&mut self) {
        self.sandbox.0.evaluators.evict(|id| *id == self.id);
    }
}

fn link(sandbox: &Sandbox) -> wasmtime::Result<InstancePre<StoreData>> {
    let shared = &sandbox.0;
    // The prefix keeps this entry apart from that of the same bytes loaded as a plugin.
    let key = format!("expression-{}", cache::digest(COMPONENT));
    if let Some((component, ())) = shared.cache.as_ref().and_then(|cache| cache.get(&key)) {
        return shared.linker.instantiate_pre(&component);
    }
    let component = Component::from_binary(&shared.engine, COMPONENT)?;
    if let Some(cache) = &shared.cache {
        cache.put(&key, &component, &());
    }
    shared.linker.instantiate_pre(&component)
}

async fn instantiate(
    linked: &InstancePre<StoreData>,
    store: &mut Store<StoreData>,
) -> wasmtime::Result<EvaluatorExports> {
    let instance = linked.instantiate_async(&mut *store).await?;
    Ok(EvaluatorExports {
        evaluate: instance.get_typed_func(&mut *store, "evaluate")?,
        render: instance.get_typed_func(store, "render")?,
    })
}

fn describe_fault(fault: Failure, limits: &Limits) -> String {
    match fault.code.as_str() {
        "timeout" => format!(
            "evaluation ran for more than {:?}; move heavy work into a plugin",
            limits.max_expression_time
        ),
        "memory_limit" => format!(
            "evaluation needs more than {} of memory (see --max-memory)",
            ByteSize(limits.max_memory)
        ),
        "size_limit" => limits.too_large("the result is too large").message,
        _ => format!(
            "evaluation is too deeply nested or too large to finish: {}",
            fault.message
        ),
    }
}
