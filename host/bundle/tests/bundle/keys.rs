//! Signing and verifying.

use std::path::Path;

use backstitch_bundle::{Bundle, Contents, Error, PublicKey, SecretKey};

use crate::support::{assert_says, contents, sample};

fn pair(folder: &Path, name: &str) -> (SecretKey, PublicKey) {
    let (secret, public) = (
        folder.join(format!("{name}.key")),
        folder.join(format!("{name}.pub")),
    );
    let public = SecretKey::create(&secret, &public, None).unwrap();
    (
        SecretKey::open::<Error>(&secret, || unreachable!("it has no password")).unwrap(),
        public,
    )
}

fn other_bundle() -> Bundle {
    backstitch_bundle::pack(Contents {
        version: "1.2.1".into(),
        ..contents()
    })
    .unwrap()
}

#[test]
fn only_a_trusted_signature_of_these_bytes_passes() {
    let folder = tempfile::tempdir().unwrap();
    let ((secret, ours), (_, theirs)) =
        (pair(folder.path(), "ours"), pair(folder.path(), "theirs"));
    let (signed, both) = (sample().sign(&secret).unwrap(), [theirs, ours.clone()]);
    let signature = signed.signature().unwrap();

    assert_eq!(signed.verify(&both).unwrap().id(), ours.id());
    assert_says(
        signed.verify(&both[..1]),
        &format!("{}, which is not trusted", ours.id()),
    );
    assert_says(signed.verify(&[]), "not trusted");
    assert_says(sample().verify(&both), "not signed");
    assert_says(
        other_bundle().with_signature(signature).verify(&both),
        "does not match",
    );
    assert_says(
        sample()
            .with_signature(signature.replace("sha256:", "sha257:"))
            .verify(&both),
        "does not match",
    );
    for end in 0..signature.trim_end().len() {
        assert!(
            sample()
                .with_signature(&signature[..end])
                .verify(&both)
                .is_err(),
            "cut at {end}"
        );
    }
}

#[test]
fn a_signature_stays_with_its_bundle_until_that_changes() {
    let folder = tempfile::tempdir().unwrap();
    let ((secret, public), path) = (pair(folder.path(), "ours"), folder.path().join("a.stitch"));
    sample().sign(&secret).unwrap().save(&path).unwrap();
    sample().save(&path).unwrap();
    Bundle::open(&path).unwrap().verify(&[public]).unwrap();

    other_bundle().save(&path).unwrap();
    assert_eq!(Bundle::open(&path).unwrap().signature(), None);
    assert_says(
        sample().save(folder.path().join("ours.key")),
        "ends in `.stitch`",
    );
}

#[test]
fn keys_are_not_overwritten_or_mistaken_for_each_other() {
    let folder = tempfile::tempdir().unwrap();
    let (_, public) = pair(folder.path(), "ours");
    let [secret_file, public_file, new] =
        ["ours.key", "ours.pub", "new.key"].map(|name| folder.path().join(name));

    assert_says(
        SecretKey::create(&secret_file, &new, None),
        "never overwritten",
    );
    assert_says(
        SecretKey::create(&new, &public_file, None),
        "never overwritten",
    );
    assert!(!new.exists());
    assert_says(
        PublicKey::open(secret_file.to_str().unwrap()),
        "not a public key",
    );
    assert_says(
        SecretKey::open(&public_file, || Ok(String::new())),
        "not a secret key",
    );
    for key in [public_file.to_str().unwrap(), &public.to_string()] {
        assert_eq!(PublicKey::open(key).unwrap().id(), public.id());
    }
}
