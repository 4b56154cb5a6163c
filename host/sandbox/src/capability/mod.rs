//! What a guest can import, one module for each capability.

pub(crate) mod files;
pub(crate) mod host;
pub(crate) mod http;

use wasmtime::Engine;
use wasmtime::component::Linker;
use wasmtime_wasi::{WasiCtxView, WasiView};

use crate::instance::State;

/// Links all of WASI 0.2, because runtimes import far more than they use. What a guest may do
/// with it is decided by its store.
pub(crate) fn linker(engine: &Engine) -> wasmtime::Result<Linker<State>> {
    let mut linker = Linker::new(engine);
    wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker)?;
    host::link(&mut linker)?;
    linker.allow_shadowing(true);
    files::link(&mut linker)?;
    Ok(linker)
}

impl WasiView for State {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView {
            ctx: &mut self.wasi,
            table: &mut self.table,
        }
    }
}
