//! Makes a component of what C and Go compilers give, which saves their users a tool.

use std::fmt::Display;

use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
};
use wit_component::{ComponentEncoder, StringEncoding, embed_component_metadata};
use wit_parser::Resolve;

use crate::embedded;

/// Wraps a core module for WASI preview 1. The component imports only what the module calls.
pub(super) fn wrap(mut module: Vec<u8>) -> Result<Vec<u8>, String> {
    if !exports_steps(&module) {
        return Err("it exports no steps; does it use the SDK?".into());
    }
    let wit = embedded::files("wit");
    let mut resolve = Resolve::new();
    let mut packages = Vec::new();
    // Each package must come after those that it uses.
    for name in [
        "deps/io.wit",
        "deps/http.wit",
        "deps/plugin.wit",
        "guest.wit",
    ] {
        let (_, text) = wit.iter().find(|it| it.0 == name).expect("it is embedded");
        packages = vec![resolve.push_str(name, text).map_err(explain)?];
    }
    let world = resolve.select_world(&packages, None).map_err(explain)?;
    embed_component_metadata(&mut module, &resolve, world, StringEncoding::UTF8)
        .map_err(explain)?;
    ComponentEncoder::default()
        .validate(true)
        .module(&module)
        .map_err(explain)?
        .adapter(
            WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME,
            WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER,
        )
        .and_then(|mut encoder| encoder.encode())
        .map_err(explain)
}

/// A quick check that explains the usual mistake. The sandbox checks in full when it loads a plugin.
pub(super) fn exports_steps(wasm: &[u8]) -> bool {
    const RUN: &[u8] = b"backstitch:plugin/step@1.0.0#run";
    wasm.windows(RUN.len()).any(|window| window == RUN)
}

fn explain(error: impl Display) -> String {
    format!("{error:#}")
}
