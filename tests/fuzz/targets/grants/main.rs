//! A grant means the same once it has been printed, which is how it is stored and suggested.

#![no_main]

// These are compiled from the sandbox's sources, since the crate would bring wasmtime into the build.
#[allow(dead_code, reason = "only the parser is called")]
#[path = "../../../../host/sandbox/src/capability/files/grant.rs"]
mod dir;
#[path = "../../../../host/sandbox/src/grant_error.rs"]
mod grant_error;
#[allow(dead_code, reason = "only the parser is called")]
#[path = "../../../../host/sandbox/src/capability/http/origin.rs"]
mod origin;

use dir::DirGrant;
use grant_error::GrantError;
use origin::Origin;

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
