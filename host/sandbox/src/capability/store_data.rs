//! The host's state for one instance, which every import can reach.

use wasmtime::component::ResourceTable;
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};

use super::session::Session;
use super::{PerInstance, infer_denials};
use crate::limits::MAX_RANDOM;
use crate::memory::MemoryMeter;
use crate::recorder::Recorder;
use crate::{Failure, LogSource};

pub(crate) struct StoreData {
    wasi: WasiCtx,
    pub(super) table: ResourceTable,
    pub(super) capabilities: PerInstance,
    pub recorder: Recorder,
    pub session: Session,
    pub memory: MemoryMeter,
}

impl StoreData {
    pub fn new(session: Session) -> Self {
        let recorder = Recorder::default();
        let mut wasi = WasiCtx::builder()
            .stdout(recorder.stream(LogSource::Stdout))
            .stderr(recorder.stream(LogSource::Stderr))
            .allow_tcp(false)
            .allow_udp(false)
            .allow_ip_name_lookup(false)
            .max_random_size(MAX_RANDOM)
            .build();
        let capabilities = PerInstance::new(session.access.opened(), &mut wasi);
        let mut table = ResourceTable::new();
        table.set_max_capacity(session.access.limits().max_handles as usize);
        Self {
            wasi,
            table,
            capabilities,
            recorder,
            session,
            memory: MemoryMeter::default(),
        }
    }

    /// Adds to a failure what the call was denied, masks its secrets, and marks it if it is in doubt.
    pub fn explain(&self, failure: &mut Failure) {
        let Session { masker, shared, .. } = &self.session;
        let inferred = infer_denials(self, failure);
        for hint in shared.take_hints().into_iter().chain(inferred) {
            failure.message.push('\n');
            failure.message.push_str(&hint);
        }
        // Short secrets are left in the code: programs match on it, and one may be part of `timeout`.
        failure.code = masker.for_call().mask(&failure.code).into();
        failure.message = masker.mask_cut(&failure.message).into();
        failure.details = (failure.details.as_deref()).map(|it| masker.mask_json(it).into());
        shared.capabilities.mark_doubt(failure);
    }

    /// Whether another call would have at least half of each limit, and nothing is left running.
    pub fn is_reusable(&mut self) -> bool {
        let limits = self.session.access.limits();
        self.memory.used as u64 <= limits.max_memory / 2
            && self.table.iter_mut().count() <= limits.max_handles as usize / 2
            && self.session.shared.capabilities.is_idle()
    }
}

impl WasiView for StoreData {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView {
            ctx: &mut self.wasi,
            table: &mut self.table,
        }
    }
}
