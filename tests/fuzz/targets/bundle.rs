//! A bundle that opens has all that its manifest names.

#![no_main]

use backstitch_bundle::{Bundle, Contents, Manifest, Reference};

fn open(bundle: Result<Bundle, backstitch_bundle::Error>) {
    if let Ok(bundle) = bundle {
        let Manifest { files, plugins, .. } = bundle.manifest();
        let mut digests = files.values().chain(plugins.values());
        assert!(digests.all(|digest| bundle.blob(digest).is_some()));
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    open(Bundle::from_bytes(bytes.to_vec()));

    // No mutation of a manifest keeps its digest right, so those are made by packing.
    let text = String::from_utf8_lossy(bytes);
    if let [name, version, file, plugin, ..] = text.lines().collect::<Vec<_>>()[..] {
        open(backstitch_bundle::pack(Contents {
            name: name.into(),
            version: version.into(),
            workflow: Some(file.into()),
            files: [(file.into(), "steps: {}".into())].into(),
            plugins: [(plugin.into(), "\0asm".into())].into(),
            ..Contents::default()
        }));
    }
    if let Ok(reference) = text.parse::<Reference>() {
        assert!(reference.to_string().parse::<Reference>().is_ok());
    }
});
