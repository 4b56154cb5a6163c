//! Any file is either a workflow that can be drawn, or has diagnostics that can be shown.

#![no_main]

use std::io::ErrorKind;

use backstitch_core::draw::{Format, draw};
use backstitch_core::load::{Catalog, Draft};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let read = |name: &str| match name {
        "main.yaml" => Ok(bytes.to_vec()),
        _ => Err(ErrorKind::NotFound.into()),
    };
    match Draft::parse("main.yaml", read).and_then(|draft| draft.plan(&Catalog::unchecked())) {
        Ok(plan) => drop(draw(&plan, Format::Svg, true)),
        Err(diagnostics) => {
            let shown = diagnostics.to_string();
            assert!(shown.contains("error"), "{shown}");
            assert!(!shown.contains('\u{1b}'), "a terminal would obey {shown:?}");
        }
    }
});
