//! Packing, inspecting, signing and registries.

use std::collections::{BTreeMap, BTreeSet};
use std::net::TcpListener;
use std::path::Path;

use backstitch::bundle::{
    self, Bundle, Manifest, Needs, PublicKey, Reference, Registry, SecretKey,
};
use backstitch::{Error, Label, PluginInfo, Start, StepInfo, Workflow};
use serde_json::Value;

use crate::support::{builder, sendable};

const HELLO: &str = "{description: Greets, steps: {greet: {collect: hello}}}";

async fn pack_hello(folder: &Path) -> Result<Bundle, Error> {
    let file = folder.join("hello.yaml");
    std::fs::write(&file, HELLO).unwrap();
    let engine = builder().build().await?;
    sendable(engine.pack(&file, Label::new().name("greeter").version("1.2"))).await
}

#[tokio::test]
async fn a_bundle_says_what_it_holds() -> Result<(), Error> {
    let folder = tempfile::tempdir().unwrap();
    let packed = pack_hello(folder.path()).await?;
    let read = Bundle::from_bytes(packed.as_bytes().to_vec())?;
    assert_eq!(read.digest(), packed.digest());
    assert!((read.as_bytes().len() as u64) < bundle::MAX_SIZE);

    let Manifest {
        format,
        name,
        version,
        description,
        workflow,
        files,
        plugins,
        grants,
        ..
    } = read.manifest().clone();
    let _: (u64, [&String; 2], [&Option<String>; 2]) =
        (format, [&name, &version], [&description, &workflow]);
    let _: [&BTreeMap<String, String>; 2] = [&files, &plugins];
    assert!((1..=bundle::FORMAT).contains(&format));
    assert_eq!((&*name, &*version), ("greeter", "1.2"));
    assert_eq!(description.as_deref(), Some("Greets"));
    assert_eq!(
        read.blob(&files[&workflow.unwrap()]),
        Some(HELLO.as_bytes())
    );
    let Needs {
        dirs,
        http,
        services,
        secrets,
        unstated,
        ..
    } = grants;
    let needs: [BTreeSet<String>; 5] = [dirs, http, services, secrets, unstated];
    assert!(needs.iter().all(BTreeSet::is_empty) && plugins.is_empty());

    let damaged: bundle::Error = Bundle::from_bytes(&b"no tar"[..]).unwrap_err();
    assert!(matches!(Error::from(damaged), Error::Invalid(_)));
    Ok(())
}

#[tokio::test]
async fn an_engine_that_trusts_a_key_runs_only_what_it_signed() -> Result<(), Error> {
    let folder = tempfile::tempdir().unwrap();
    let [secret, public, file] =
        ["a.key", "a.pub", "hello.stitch"].map(|name| folder.path().join(name));
    let made = SecretKey::create(&secret, &public, None)?;
    let key = PublicKey::open(public.to_str().unwrap())?;
    assert_eq!(made.to_string().parse::<PublicKey>()?.id(), key.id());
    let secret = SecretKey::open::<Error>(&secret, || panic!("it has no password"))?;

    let unsigned = pack_hello(folder.path()).await?;
    unsigned.clone().sign(&secret)?.save(&file)?;
    let signed = Bundle::open(&file)?;
    assert_eq!(signed.claimed_signer(), Some(key.id()));
    let by_hand = unsigned.clone().with_signature(signed.signature().unwrap());
    assert_eq!(by_hand.verify(&[made])?.id(), key.id());

    let engine = builder().trust(key).build().await?;
    assert!(engine.load_bundle(&unsigned).await.is_err());
    let opened: Bundle = sendable(engine.open_bundle(&file)).await?;
    let workflow: Workflow = sendable(engine.load_bundle(&opened)).await?;
    let run = engine.start(&workflow, Start::new()).await?.wait().await?;
    assert_eq!(run.result, "hello");
    Ok(())
}

#[tokio::test]
async fn a_plugin_is_described_alone_and_in_a_bundle() -> Result<(), Error> {
    let kit = Path::new(env!("CARGO_MANIFEST_DIR")).join("../kit.wasm");
    let engine = builder().build().await?;
    let PluginInfo {
        digest,
        size,
        steps,
        imports,
        ..
    } = sendable(engine.inspect(&kit)).await?;
    let _: (&String, u64, &Vec<StepInfo>, &Vec<String>) = (&digest, size, &steps, &imports);
    assert_eq!(size, kit.metadata().unwrap().len());
    assert!(imports.iter().any(|name| name.starts_with("wasi:")));
    let effect = steps
        .into_iter()
        .find(|step| step.name == "effect")
        .unwrap();
    let StepInfo {
        name,
        description,
        args_schema,
        can_compensate,
        can_undo,
        ..
    } = effect;
    let _: (String, &String, &Option<Value>) = (name, &description, &args_schema);
    assert!(description.starts_with("Creates") && args_schema.is_some());
    assert_eq!((can_compensate, can_undo), (false, true));

    let set = engine.pack(&kit, Label::default()).await?;
    let described: BTreeMap<String, PluginInfo> = sendable(engine.inspect_bundle(&set)).await?;
    assert_eq!(described["kit"].digest, digest);
    Ok(())
}

#[tokio::test]
async fn a_registry_that_hangs_up_is_named_in_the_error() -> Result<(), Error> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let repository = format!("oci://{}/shop/greeter", listener.local_addr().unwrap());
    std::thread::spawn(move || listener.incoming().for_each(drop));
    let folder = tempfile::tempdir().unwrap();
    let packed = pack_hello(folder.path()).await?;
    let reference: Reference = format!("{repository}:1.2").parse()?;
    assert_eq!(reference.name(), "greeter");
    let pinned = reference.pinned(packed.digest());
    assert_eq!(
        pinned.to_string(),
        format!("{repository}@{}", packed.digest())
    );

    let registry = Registry::new(None);
    let pushed: Result<(), bundle::Error> = sendable(registry.push(&packed, &reference)).await;
    let pulled: Result<Bundle, bundle::Error> = sendable(registry.pull(&reference, &[])).await;
    for error in [pushed.unwrap_err(), pulled.unwrap_err()] {
        assert!(error.to_string().contains(&repository), "{error}");
    }
    Ok(())
}
