//! What is accepted as a plugin, and the compile cache.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use backstitch_sandbox::{
    CallOutcome, Grants, Limits, LoadError, MAX_COMPONENT, Plugin, RunResult, Sandbox,
    SandboxConfig,
};
use serde_json::json;
use wit_component::{ComponentEncoder, StringEncoding};

use crate::support::{RecordingHost, Rig, SHORT_TIMEOUT, access, assert_has, request};

/// The smallest plugin: it has one step, `tiny`, which logs and gives `1`.
const TINY: &str = r#"(module
    (import "backstitch:plugin/host@1.0.0" "log" (func $log (param i32 i32 i32)))
    (memory (export "memory") 1)
    ;; memories
    (data (i32.const 0) "tiny1")
    (data (i32.const 16) "\40\00\00\00\01\00\00\00") ;; one step-info, at 64
    (data (i32.const 32) "\00\00\00\00\04\00\00\00\01\00\00\00") ;; done("1")
    (data (i32.const 68) "\04") ;; the length of its name
    (data (i32.const 96) "\04") ;; and of the next one's
    (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32) i32.const 1024)
    (func (export "backstitch:plugin/step@1.0.0#describe") (result i32) (; describe ;) i32.const 16)
    (func (export "backstitch:plugin/step@1.0.0#can") (param i32 i32 i32) (result i32) local.get 2)
    (func (export "backstitch:plugin/step@1.0.0#run") (param i32) (result i32)
        (call $log (i32.const 2) (i32.const 0) (i32.const 4)) i32.const 32)
    (func (export "backstitch:plugin/step@1.0.0#compensate") (param i32) (result i32) unreachable)
    (func (export "backstitch:plugin/step@1.0.0#undo") (param i32) (result i32) unreachable))"#;

/// Builds [`TINY`], with these replacements made in it and in the WIT.
fn tiny(edits: &[(&str, &str)]) -> Vec<u8> {
    let edit = |text: &str| {
        edits
            .iter()
            .fold(text.to_owned(), |text, (from, to)| text.replace(from, to))
    };
    let mut resolve = wit_parser::Resolve::new();
    let package = resolve
        .push_str("plugin.wit", &edit(include_str!("../../wit/plugin.wit")))
        .unwrap();
    let world = resolve.select_world(&[package], None).unwrap();
    let mut module = wat::parse_str(edit(TINY)).unwrap();
    wit_component::embed_component_metadata(&mut module, &resolve, world, StringEncoding::UTF8)
        .unwrap();
    ComponentEncoder::default()
        .module(&module)
        .unwrap()
        .encode()
        .unwrap()
}

fn sandbox(change: impl FnOnce(&mut SandboxConfig)) -> Sandbox {
    let mut config = SandboxConfig::default();
    config.instances = 1;
    change(&mut config);
    Sandbox::new(config).unwrap()
}

async fn run(sandbox: &Sandbox, plugin: &Plugin, limits: Limits) -> CallOutcome {
    let access = access(sandbox, Grants::default(), limits);
    plugin
        .call(
            &access,
            None,
            request("tiny", json!({})),
            Arc::new(RecordingHost::default()),
        )
        .await
        .outcome
}

async fn assert_runs(sandbox: &Sandbox, plugin: &Plugin) {
    assert_eq!(
        run(sandbox, plugin, Limits::default()).await,
        CallOutcome::Run(RunResult::Done("1".into()))
    );
}

#[tokio::test]
async fn a_plugin_describes_itself() {
    let plugin = Rig::new().await.plugin;
    let can = |name| {
        plugin
            .steps()
            .iter()
            .find(|step| step.name == name)
            .map(|step| (step.can_compensate, step.can_undo))
    };
    assert_eq!(
        ["echo", "trap-in-undo", "spin"].map(can),
        [(true, true), (false, true), (false, false)].map(Some)
    );
    assert!(
        plugin
            .imports()
            .iter()
            .any(|import| import.starts_with("wasi:http/outgoing-handler@0.2"))
    );
    assert_eq!(plugin.digest().strip_prefix("sha256:").unwrap().len(), 64);
}

#[tokio::test]
async fn what_is_not_a_plugin_is_refused_with_found_and_expected() {
    let wat = |text| wat::parse_str(text).unwrap();
    let whole = tiny(&[]);
    let sandbox = sandbox(|_| ());
    for (bytes, found) in [
        (vec![], "found an empty file"),
        (b"name: checkout".to_vec(), "found text"),
        (
            b"\x7fELF\x02\x01\x01\x00".to_vec(),
            "found native or precompiled code",
        ),
        (vec![0; MAX_COMPONENT as usize + 1], "at most 256MiB"),
        (wat("(module)"), "found a core WebAssembly module"),
        (wat("(component)"), "found a component that exports nothing"),
        (
            tiny(&[("backstitch:plugin", "other:thing")]),
            "exports `other:thing/step@1.0.0`",
        ),
        (whole[..whole.len() / 2].to_vec(), "cannot be compiled"),
        (
            tiny(&[("attempt: u32", "attempt: u64")]),
            "a `step` interface that differs",
        ),
        (
            tiny(&[("log: func", "shout: func"), ("\"log\"", "\"shout\"")]),
            "`backstitch:plugin/host@1.0.0` that cannot be satisfied (instance export `shout`",
        ),
        (
            tiny(&[(r"\40\00\00\00\01", r"\40\00\00\00\02")]),
            "found two steps named \"tiny\"",
        ),
    ] {
        let message = sandbox.load(bytes, || ()).await.unwrap_err().to_string();
        assert_has(&message, found);
        assert_has(&message, "; expected ");
    }
}

#[tokio::test]
async fn a_compatible_version_is_accepted_and_another_is_named() {
    let sandbox = sandbox(|_| ());
    for version in ["@1.0.0", "@1.0.7", "@1.4.0"] {
        assert_runs(
            &sandbox,
            &sandbox
                .load(tiny(&[("@1.0.0", version)]), || ())
                .await
                .unwrap(),
        )
        .await;
    }
    for version in ["@2.0.0", "@0.9.0", "@1.0.0-rc.1"] {
        let error = sandbox
            .load(tiny(&[("@1.0.0", version)]), || ())
            .await
            .unwrap_err();
        assert_has(
            &error.to_string(),
            &format!("`backstitch:plugin/step{version}`; expected version 1.x"),
        );
    }
}

#[tokio::test]
async fn a_plugin_that_misbehaves_while_loading_is_refused() {
    let sandbox = sandbox(|config| config.describe_timeout = SHORT_TIMEOUT);
    for (code, cause) in [
        ("(loop br 0)", "did not finish"),
        ("unreachable", "crashed"),
    ] {
        let error = sandbox
            .load(tiny(&[("(; describe ;)", code)]), || ())
            .await
            .unwrap_err();
        assert!(
            matches!(&error, LoadError::Describe(message) if message.contains(cause)),
            "{error}"
        );
    }
}

#[tokio::test]
async fn the_memory_limit_is_for_all_memories_together() {
    let sandbox = sandbox(|_| ());
    let plugin = sandbox
        .load(tiny(&[(";; memories", "(memory 10) (memory 10)")]), || ())
        .await
        .unwrap();
    assert_runs(&sandbox, &plugin).await;
    let mut limits = Limits::default();
    limits.max_memory = 1 << 20;
    let outcome = run(&sandbox, &plugin, limits).await;
    assert!(
        matches!(&outcome, CallOutcome::Fault(failure) if failure.code == "memory_limit"),
        "{outcome:?}"
    );
}

/// Loads and runs the tiny plugin as a new process would, and says whether it was compiled.
async fn compiles(cache: &Path) -> bool {
    let (sandbox, mut compiled) = (
        sandbox(|config| config.cache_dir = Some(cache.into())),
        false,
    );
    let plugin = sandbox.load(tiny(&[]), || compiled = true).await.unwrap();
    assert_eq!(plugin.steps()[0].name, "tiny");
    assert_runs(&sandbox, &plugin).await;
    compiled
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

#[tokio::test]
async fn compiled_code_is_cached_and_a_damaged_entry_is_replaced() {
    let cache = tempfile::tempdir().unwrap();
    assert_eq!(
        [compiles(cache.path()).await, compiles(cache.path()).await],
        [true, false]
    );
    let files = entries(&entries(cache.path())[0]);
    assert_eq!(files.len(), 2);
    for file in files {
        let mut bytes = fs::read(&file).unwrap();
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        fs::write(file, bytes).unwrap();
        assert_eq!(
            [compiles(cache.path()).await, compiles(cache.path()).await],
            [true, false]
        );
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_cache_that_is_shared_or_unwritable_is_not_used() {
    use std::os::unix::fs::PermissionsExt;
    let cache = tempfile::tempdir().unwrap();
    compiles(cache.path()).await;
    fs::set_permissions(&entries(cache.path())[0], fs::Permissions::from_mode(0o777)).unwrap();
    assert!(compiles(cache.path()).await);
    assert!(compiles(tempfile::NamedTempFile::new().unwrap().path()).await);
}

#[tokio::test]
async fn a_plugin_loaded_twice_at_once_is_compiled_once() {
    let (sandbox, compiled) = (sandbox(|_| ()), std::cell::Cell::new(0));
    let load = || sandbox.load(tiny(&[]), || compiled.set(compiled.get() + 1));
    let (first, second) = tokio::join!(load(), load());
    assert_eq!(first.unwrap().digest(), second.unwrap().digest());
    assert_eq!(compiled.get(), 1);
}
