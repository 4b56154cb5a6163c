//! What needs no toolchain. `cargo xtask test projects` builds and runs each language for real.

use std::fs;
use std::path::Path;

use backstitch_authoring::{Error, Language, build, create};
use tempfile::tempdir;

fn checkout(path: &str) -> String {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    fs::read_to_string(root.join(path)).unwrap()
}

#[test]
fn a_new_project_has_a_plugin_a_workflow_a_test_and_its_sdk() {
    for (language, plugin, sdk) in [
        ("rust", "src/lib.rs", "wit/plugin.wit"),
        ("python", "plugin.py", "backstitch/py.typed"),
        ("js", "plugin.js", "src/index.js"),
        ("c", "plugin.c", "include/backstitch.h"),
        ("go", "plugin.go", "go.mod"),
    ] {
        let home = tempdir().unwrap();
        let folder = home.path().join("not yet/thére");
        let files = create(&folder, language.parse().unwrap()).unwrap();
        for file in [plugin, "workflow.yaml", "workflow.test.yaml", ".gitignore"] {
            assert!(files.contains(&file.into()), "{language} lacks {file}");
            assert!(folder.join(file).is_file());
        }
        assert!(folder.join(".backstitch/sdk").join(sdk).is_file());
    }
}

#[test]
fn nothing_is_overwritten_or_half_written() {
    for taken in ["workflow.yaml", "plugin.py", "go.mod"] {
        let folder = tempdir().unwrap();
        fs::write(folder.path().join(taken), "mine").unwrap();
        let error = create(folder.path(), Language::Python).unwrap_err();
        assert!(
            error
                .to_string()
                .contains(&format!("{taken} already exists"))
        );
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
        assert_eq!(fs::read(folder.path().join(taken)).unwrap(), b"mine");
    }
}

#[test]
fn a_fresh_clone_keeps_its_gitignore() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join(".gitignore"), "mine").unwrap();
    create(folder.path(), Language::Go).unwrap();
    assert_eq!(fs::read(folder.path().join(".gitignore")).unwrap(), b"mine");
}

#[test]
fn an_unknown_language_is_told_the_known_ones() {
    let error = "cobol".parse::<Language>().unwrap_err().to_string();
    assert!(Language::ALL.iter().all(|it| error.contains(it.name())));
}

#[test]
fn a_folder_must_hold_just_one_plugin() {
    let folder = tempdir().unwrap();
    let error = |folder: &Path| build(folder).unwrap_err().to_string();
    assert!(error(&folder.path().join("absent")).starts_with("cannot open the folder"));
    assert!(error(folder.path()).contains("backstitch new"));
    fs::write(folder.path().join("plugin.js"), "").unwrap();
    fs::write(folder.path().join("plugin.ts"), "").unwrap();
    assert!(error(folder.path()).contains("both plugin.js and plugin.ts"));
}

/// A Go project whose own `go` is a shell script.
#[cfg(unix)]
fn project_with_tool(script: &str) -> tempfile::TempDir {
    let folder = tempdir().unwrap();
    create(folder.path(), Language::Go).unwrap();
    fs::create_dir_all(folder.path().join(".venv/bin")).unwrap();
    // The shell runs its first argument. A script just written could be "text file busy".
    std::os::unix::fs::symlink("/bin/sh", folder.path().join(".venv/bin/go")).unwrap();
    fs::write(folder.path().join("build"), script).unwrap();
    folder
}

#[cfg(unix)]
#[test]
fn a_failed_build_keeps_the_last_component() {
    for (script, message) in [
        ("exit 3", "go failed (exit status: 3)"),
        ("echo text > .backstitch/out.wasm", "exports no steps"),
    ] {
        let folder = project_with_tool(script);
        let component = folder.path().join("plugin.wasm");
        fs::write(&component, "last").unwrap();
        let error = build(folder.path()).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
        assert_eq!(fs::read(&component).unwrap(), b"last");
    }
}

#[cfg(unix)]
#[test]
fn building_replaces_a_copy_of_the_sdk_that_differs() {
    let folder = project_with_tool("exit 1");
    let sdk = folder.path().join(".backstitch/sdk");
    fs::write(sdk.join("step.go"), "old").unwrap();
    fs::write(sdk.join("gone.go"), "old").unwrap();
    build(folder.path()).unwrap_err();
    let step = fs::read_to_string(sdk.join("step.go")).unwrap();
    assert_eq!(step, checkout("sdk/go/step.go"));
    assert!(!sdk.join("gone.go").exists());
}

#[cfg(unix)]
#[test]
fn a_linked_work_folder_is_refused() {
    let (folder, elsewhere) = (tempdir().unwrap(), tempdir().unwrap());
    fs::write(folder.path().join("plugin.c"), "").unwrap();
    std::os::unix::fs::symlink(&elsewhere, folder.path().join(".backstitch")).unwrap();
    assert!(matches!(
        build(folder.path()),
        Err(Error::WouldOverwrite(_))
    ));
    assert_eq!(fs::read_dir(&elsewhere).unwrap().count(), 0);
}

#[test]
fn every_sdk_has_this_version() {
    let version = format!("\"{}\"", env!("CARGO_PKG_VERSION"));
    for manifest in [
        "sdk/rust/Cargo.toml",
        "sdk/python/pyproject.toml",
        "sdk/js/package.json",
    ] {
        assert!(checkout(manifest).contains(&version), "{manifest}");
    }
}

/// CI runs the templates and these files, so code that is taken from them cannot go stale.
#[test]
fn the_guides_show_only_code_that_runs() {
    for (language, example) in [
        ("rust", "tests/conformance/rust/tests/guide.rs"),
        ("python", "sdk/python/tests/test_guide.py"),
        ("js", "sdk/js/test/guide.test.js"),
        ("go", "sdk/go/guide_test.go"),
        ("c", "tests/conformance/c/plugin.c"),
    ] {
        let folder = tempdir().unwrap();
        let files = create(folder.path(), language.parse().unwrap()).unwrap();
        let read = |file| fs::read_to_string(folder.path().join(file)).unwrap();
        let mut sources: Vec<_> = files.into_iter().map(read).collect();
        sources.push(checkout(example));

        let guide = checkout(&format!("docs/plugins-{language}.md"));
        let blocks: Vec<_> = guide.split("```").skip(1).step_by(2).collect();
        assert!(blocks.len() >= 3);
        for (kind, code) in blocks.iter().map(|it| it.split_once('\n').unwrap()) {
            let runs = kind == "sh" || sources.iter().any(|source| source.contains(code));
            assert!(
                runs,
                "docs/plugins-{language}.md has code of its own:\n{code}"
            );
        }
        let start = format!("backstitch new greeter --lang {language} && cd greeter");
        assert!(guide.contains(&start));
        assert!(guide.contains(language.parse::<Language>().unwrap().unit_test_command()));
    }
}
