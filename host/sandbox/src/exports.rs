//! Calls a plugin's `run`, `compensate` and `undo`. The generated bindings would look up and
//! type-check all five exports for each instance, though a fresh instance calls only one.

use wasmtime::Store;
use wasmtime::component::{ComponentExportIndex, Instance, InstancePre, TypedFunc};

use crate::capability::StoreData;
use crate::{Call, CallOutcome, CallPhase, RunResult};

pub(crate) const INTERFACE: &str = "backstitch:plugin/step@1.0.0";

/// A component that is ready to be instantiated.
pub(crate) struct Linked {
    component: InstancePre<StoreData>,
    run: ComponentExportIndex,
    compensate: ComponentExportIndex,
    undo: ComponentExportIndex,
}

pub(crate) struct Exports {
    instance: Instance,
    run: Option<TypedFunc<(&'static Call,), (RunResult,)>>,
}

impl Linked {
    pub fn new(component: InstancePre<StoreData>) -> wasmtime::Result<Self> {
        let find = |within: Option<&ComponentExportIndex>, name| {
            let index = component.component().get_export_index(within, name);
            index.ok_or_else(|| wasmtime::format_err!("it does not export `{name}`"))
        };
        let interface = find(None, INTERFACE)?;
        Ok(Self {
            run: find(Some(&interface), "run")?,
            compensate: find(Some(&interface), "compensate")?,
            undo: find(Some(&interface), "undo")?,
            component,
        })
    }

    /// Calls the instance in `exports`, which is made if there is none.
    pub async fn call(
        &self,
        store: &mut Store<StoreData>,
        exports: &mut Option<Exports>,
        call: &Call,
        phase: &CallPhase,
    ) -> wasmtime::Result<CallOutcome> {
        let Exports { instance, run } = match exports {
            Some(exports) => exports,
            None => exports.insert(Exports {
                // Boxed, since this future is large and would be copied with each future that wraps
                // it.
                instance: Box::pin(self.component.instantiate_async(&mut *store)).await?,
                run: None,
            }),
        };
        Ok(match phase {
            CallPhase::Run => {
                let run: TypedFunc<(&Call,), _> = match *run {
                    Some(run) => run,
                    None => *run.insert(instance.get_typed_func(&mut *store, self.run)?),
                };
                CallOutcome::Run(run.call_async(store, (call,)).await?.0)
            }
            CallPhase::Compensate(reason) => {
                let compensate = instance.get_typed_func(&mut *store, self.compensate)?;
                let (answer,) = compensate.call_async(store, (call, reason)).await?;
                CallOutcome::Compensate(answer)
            }
            CallPhase::Undo(value) => {
                let undo = instance.get_typed_func(&mut *store, self.undo)?;
                let (answer,) = undo.call_async(store, (call, value.as_str())).await?;
                CallOutcome::Undo(answer)
            }
        })
    }
}
