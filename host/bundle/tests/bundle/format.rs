//! What is written, and what is refused.

use backstitch_bundle::{Bundle, Contents, MAX_SIZE, Reference};
use serde_json::json;
use tar::EntryType;

use crate::support::{Tar, assert_says, contents, hash, header, sample};

/// Pulling writes the tar anew, so a change here would void every signature in every registry.
#[test]
fn format_1_is_written_byte_for_byte_as_it_always_was() {
    assert_eq!(
        hash(sample().as_bytes()),
        "b9f46b894e633e307e3a1f61c176a850e5adb6671e167e50a00d0d45c3ebd641"
    );
}

#[test]
fn a_bundle_gives_back_what_was_packed() {
    let bundle = Bundle::from_bytes(sample().as_bytes().to_vec()).unwrap();
    let manifest = bundle.manifest();
    assert_eq!(
        (manifest.format, &*manifest.name, &*manifest.version),
        (1, "checkout", "1.2.0")
    );
    assert_eq!(
        bundle.blob(&manifest.files["main.yaml"]).unwrap(),
        b"steps: {}"
    );
    assert_eq!(
        bundle.blob(&manifest.plugins["main.yaml#shop"]).unwrap(),
        b"a component"
    );
}

#[test]
fn a_tar_that_another_tool_wrote_is_the_same_bundle() {
    let mut tar = Tar::of(&sample()).with("", EntryType::Directory, b"").with(
        "blobs/",
        EntryType::Directory,
        b"",
    );
    tar.0.reverse();
    tar.0
        .iter_mut()
        .for_each(|entry| entry.0.insert_str(0, "./"));
    assert_eq!(tar.read().unwrap().digest(), sample().digest());
}

#[test]
fn a_newer_format_is_refused_by_its_number_whatever_its_shape() {
    let newer = Tar::edited(|manifest, _| *manifest = json!({"format": 2, "files": 7}));
    assert_says(newer.read(), "has format 2, and Backstitch");
    assert_says(newer.read(), "reads up to format 1; upgrade");
    Tar::edited(|manifest, _| manifest["licence"] = json!("MIT"))
        .read()
        .unwrap();
}

#[test]
fn no_changed_byte_changes_what_is_loaded_and_no_shorter_file_loads() {
    let bundle = sample();
    let mut harmless = 0;
    for at in 0..bundle.as_bytes().len() {
        let mut bytes = bundle.as_bytes().to_vec();
        assert!(
            Bundle::from_bytes(bytes[..at].to_vec()).is_err(),
            "cut at {at}"
        );
        bytes[at] ^= 1;
        if let Ok(changed) = Bundle::from_bytes(bytes) {
            assert_eq!(changed.digest(), bundle.digest(), "byte {at}");
            harmless += 1;
        }
    }
    // Only the labels in `index.json` and `oci-layout` are under no digest or checksum.
    assert!(harmless < 100, "{harmless}");
}

#[test]
fn a_blob_that_is_changed_missing_or_unlisted_is_refused() {
    let mut tar = Tar::of(&sample());
    let position = tar
        .0
        .iter()
        .position(|entry| entry.2 == b"a component")
        .unwrap();
    tar.0[position].2 = b"a different".into();
    assert_says(tar.read(), "does not match its digest");
    tar.0.remove(position);
    assert_says(tar.read(), "has no blob");
    assert_says(Tar::of(&sample()).with_blob(b"stowaway").read(), "disagree");
    assert_says(Tar::of(&sample()).with_blob(b"a component").read(), "twice");
    assert_says(
        Tar::of(&sample())
            .with("notes", EntryType::Regular, b"")
            .read(),
        "`notes` does not belong",
    );
    assert_says(
        Tar::edited(|manifest, _| manifest["files"]["more.yaml"] = json!("sha256:00")).read(),
        "disagree",
    );
    assert_says(
        Tar::edited(|manifest, _| manifest["workflow"] = json!("other.yaml")).read(),
        "not among its files",
    );
    assert_says(
        Tar::edited(|_, image| image["layers"][0]["digest"] = json!("sha256:../x")).read(),
        "not a SHA-256",
    );
}

#[test]
fn paths_that_escape_are_refused_in_the_tar_and_in_the_manifest() {
    for path in ["../x", "/etc/x", "blobs/../../x", "C:/x", "..\\x"] {
        for kind in [EntryType::Regular, EntryType::Directory] {
            assert_says(
                Tar::of(&sample()).with(path, kind, b"").read(),
                "leads out of the bundle",
            );
        }
        let named = Tar::edited(|manifest, _| {
            manifest["files"][path] = manifest["files"]["main.yaml"].clone()
        });
        assert_says(named.read(), "leads out of the bundle");
    }
}

#[test]
fn links_and_devices_are_refused() {
    for (kind, what) in [
        (EntryType::Symlink, "a link"),
        (EntryType::Link, "a link"),
        (EntryType::Fifo, "a special file"),
        (EntryType::Char, "a special file"),
    ] {
        assert_says(
            Tar::of(&sample()).with("blobs/\x1b[2J", kind, b"").read(),
            &format!(r"`blobs/\u{{1b}}[2J` is {what}"),
        );
    }
}

#[test]
fn oversize_is_refused_without_being_read() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("huge.stitch");
    std::fs::File::create(&path)
        .unwrap()
        .set_len(MAX_SIZE + 1)
        .unwrap();
    assert_says(Bundle::open(&path), "at most 1GiB");

    let claim = header("index.json", EntryType::Regular, 1 << 40);
    assert_says(
        Bundle::from_bytes(claim.as_bytes().to_vec()),
        "at most 1GiB",
    );
    assert_says(
        Tar::edited(|_, image| image["layers"][0]["size"] = json!(u64::MAX)).read(),
        "at most 1GiB",
    );
    assert_says(
        Tar::edited(|manifest, _| manifest["name"] = json!("n".repeat(4 << 20))).read(),
        "larger than 4MiB",
    );
}

#[test]
fn one_blob_under_many_names_counts_each_time() {
    let blob = vec![b'#'; 1 << 20];
    let names =
        (0..1025).map(|number| (format!("{number}.yaml"), format!("sha256:{}", hash(&blob))));
    let tar = Tar::edited(|manifest, image| {
        names.for_each(|(name, digest)| manifest["files"][name] = json!(digest));
        let layer =
            json!({"mediaType": "x", "digest": manifest["files"]["0.yaml"], "size": blob.len()});
        image["layers"].as_array_mut().unwrap().push(layer);
    });
    assert_says(tar.with_blob(&blob).read(), "at most 1GiB");
}

#[test]
fn a_file_that_is_not_a_bundle_is_reported_as_such() {
    assert_says(Bundle::from_bytes("steps: {}"), "not a bundle");
    assert_says(
        Tar(Vec::new())
            .with("a.txt", EntryType::Regular, b"a")
            .read(),
        "not a bundle",
    );
    let container = Tar::edited(|_, image| {
        image["config"]["mediaType"] = json!("application/vnd.oci.image.config.v1+json")
    });
    assert_says(
        container.read(),
        "OCI image of type `application/vnd.oci.image.config.v1+json`",
    );
}

#[test]
fn a_kind_of_grant_with_no_field_is_kept_and_checked() {
    let asking = |entry: &str| {
        let mut contents = contents();
        backstitch_bundle::needs_of_kind(&mut contents.grants, "printers").insert(entry.into());
        backstitch_bundle::pack(contents)
    };
    let bundle = asking("hall").unwrap();
    let mut kinds = backstitch_bundle::needs_by_kind(&bundle.manifest().grants);
    assert!(kinds.any(|(kind, entries)| kind == "printers" && entries.contains("hall")));
    assert_says(asking("hall=/dev/lp0"), "remove the `=`");
}

#[test]
fn a_bundle_cannot_choose_the_file_behind_a_grant() {
    let mut contents = contents();
    contents.grants.secrets.insert("TOKEN=@notes.txt".into());
    assert_says(
        backstitch_bundle::pack(contents),
        "may only name a folder or a secret",
    );
}

#[cfg(unix)]
#[test]
fn packing_a_folder_follows_no_link_out_of_it() {
    let folder = tempfile::tempdir().unwrap();
    let plugins = folder.path().join("plugins");
    std::fs::create_dir(&plugins).unwrap();
    std::fs::write(folder.path().join("private"), "private").unwrap();
    std::os::unix::fs::symlink("../private", plugins.join("shop.wasm")).unwrap();
    assert_says(Contents::default().add_plugins_in(&plugins), "shop.wasm");
}

#[test]
fn a_reference_names_its_registry() {
    let parsed = |text: &str| {
        text.parse::<Reference>()
            .map(|reference| reference.to_string())
    };
    assert_eq!(
        parsed("localhost:5000/team/shop").unwrap(),
        "oci://localhost:5000/team/shop:latest"
    );
    assert_says(parsed("oci://shop:1"), "names no registry");
    assert_says(parsed("oci://team/shop:1"), "names no registry");
    assert_says(parsed("oci://localhost/Shop"), "lowercase");
    assert_says(parsed("oci://localhost/shop@sha256:12"), "not a reference");
    assert!(
        !parsed("oci://ada:hunter2@localhost/shop")
            .unwrap_err()
            .to_string()
            .contains("hunter2")
    );
}
