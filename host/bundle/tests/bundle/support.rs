//! A small bundle, and ways to take it apart.

use std::io::Read;

use backstitch_bundle::{Bundle, Contents};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tar::{EntryType, Header};

pub fn contents() -> Contents {
    Contents {
        name: "checkout".into(),
        version: "1.2.0".into(),
        workflow: Some("main.yaml".into()),
        files: [("main.yaml".into(), "steps: {}".into())].into(),
        plugins: [("main.yaml#shop".into(), "a component".into())].into(),
        ..Contents::default()
    }
}

pub fn sample() -> Bundle {
    backstitch_bundle::pack(contents()).unwrap()
}

#[track_caller]
pub fn assert_says<T: std::fmt::Debug>(result: Result<T, backstitch_bundle::Error>, text: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(text), "{text:?} is not in {message:?}");
}

pub fn hash(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// A tar's entries, to be changed in ways that a careful writer would refuse.
pub struct Tar(pub Vec<(String, EntryType, Vec<u8>)>);

impl Tar {
    pub fn of(bundle: &Bundle) -> Self {
        let mut archive = tar::Archive::new(bundle.as_bytes());
        let entries = archive.entries().unwrap().map(|entry| {
            let (mut entry, mut data) = (entry.unwrap(), Vec::new());
            entry.read_to_end(&mut data).unwrap();
            (
                entry.path().unwrap().display().to_string(),
                EntryType::Regular,
                data,
            )
        });
        Self(entries.collect())
    }

    pub fn with(mut self, path: &str, kind: EntryType, data: &[u8]) -> Self {
        self.0.push((path.into(), kind, data.into()));
        self
    }

    pub fn with_blob(self, data: &[u8]) -> Self {
        self.with(
            &format!("blobs/sha256/{}", hash(data)),
            EntryType::Regular,
            data,
        )
    }

    /// The sample with its manifest or its image changed, and every digest made right again.
    pub fn edited(edit: impl FnOnce(&mut Value, &mut Value)) -> Self {
        let mut tar = Self::of(&sample());
        let mut index = tar.take("index.json");
        let mut image = tar.take(&blob_path(&index["manifests"][0]));
        let mut manifest = tar.take(&blob_path(&image["config"]));
        edit(&mut manifest, &mut image);
        let manifest = describe(&manifest, &mut image["config"]);
        let image = describe(&image, &mut index["manifests"][0]);
        tar.with_blob(&manifest).with_blob(&image).with(
            "index.json",
            EntryType::Regular,
            index.to_string().as_bytes(),
        )
    }

    fn take(&mut self, path: &str) -> Value {
        let position = self.0.iter().position(|entry| entry.0 == path).unwrap();
        serde_json::from_slice(&self.0.remove(position).2).unwrap()
    }

    pub fn read(&self) -> Result<Bundle, backstitch_bundle::Error> {
        let mut tar = tar::Builder::new(Vec::new());
        for (path, kind, data) in &self.0 {
            tar.append(&header(path, *kind, data.len() as u64), &data[..])
                .unwrap();
        }
        Bundle::from_bytes(tar.into_inner().unwrap())
    }
}

pub fn header(path: &str, kind: EntryType, size: u64) -> Header {
    let mut header = Header::new_gnu();
    header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
    header.set_entry_type(kind);
    header.set_size(size);
    header.set_cksum();
    header
}

fn blob_path(descriptor: &Value) -> String {
    descriptor["digest"]
        .as_str()
        .unwrap()
        .replace("sha256:", "blobs/sha256/")
}

fn describe(value: &Value, descriptor: &mut Value) -> Vec<u8> {
    let bytes = value.to_string().into_bytes();
    descriptor["digest"] = json!(format!("sha256:{}", hash(&bytes)));
    descriptor["size"] = json!(bytes.len());
    bytes
}
