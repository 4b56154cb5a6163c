//! A grant means the same once it has been printed, which is how it is stored and suggested.

#![no_main]

// A link to its source, since the sandbox would bring wasmtime into the build.
#[allow(dead_code, reason = "only the parsers are called")]
mod grants;

use grants::{DirGrant, Origin};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(origin) = text.parse::<Origin>() {
        assert_eq!(origin.to_string().parse(), Ok(origin));
    }
    if let Some(origin) = text.parse().ok().as_ref().and_then(Origin::of) {
        assert!(
            origin
                .to_string()
                .parse::<Origin>()
                .unwrap()
                .covers(&origin)
        );
    }
    if let Ok(dir) = text.parse::<DirGrant>() {
        assert_eq!(dir.to_string().parse(), Ok(dir));
    }
});
