//! Invalid configuration files, and their diagnostics.

use backstitch_gateway::ConfigScope;

use crate::support::{Rig, TOKEN};

/// Each problem as `line:column: message; help`.
#[track_caller]
fn problems(text: impl AsRef<[u8]>, scope: ConfigScope<'_>) -> Vec<String> {
    let rig = Rig::new("");
    rig.write("lines", format!("{TOKEN}\nand another line"));
    let problems = rig
        .read(text, scope)
        .err()
        .map(|it| backstitch_core::diagnostic::brief(&it))
        .unwrap_or_default();
    assert!(!problems.contains(TOKEN), "{problems}");
    problems
        .lines()
        .map(|line| line.split_once("gateway.toml:").unwrap().1.into())
        .collect()
}

/// Each line that ends in `#! text` must have one problem, which says that.
#[test]
fn every_mistake_is_reported_at_once_on_its_line() {
    let text = include_str!("mistakes.toml");
    let expected = (1..)
        .zip(text.lines())
        .filter_map(|(number, line)| Some((number, line.split_once("#! ")?.1)));
    let (expected, found): (Vec<_>, _) =
        (expected.collect(), problems(text, ConfigScope::Everything));
    for ((number, says), problem) in expected.iter().zip(&found) {
        assert!(
            problem.starts_with(&format!("{number}:")) && problem.contains(says),
            "line {number} should say {says:?}: {found:#?}"
        );
    }
    assert_eq!(found.len(), expected.len(), "{found:#?}");
}

#[test]
fn what_is_not_toml_is_refused_with_its_place() {
    for (text, start) in [
        (
            &b"[services.a]\ntargets = [http://a]"[..],
            "2:12: this is not TOML",
        ),
        (b"services:\n  a: 1", "1:"),
        (
            b"[services.a]\n[services.a]",
            "2:11: this is not TOML: duplicate key",
        ),
        (
            b"\xff\xfe[\0",
            "1:1: cannot read the configuration: it must be UTF-8",
        ),
        (
            b"[routes]\nlisten = 'a'",
            "1:1: a list is needed, not a table",
        ),
        (format!("a = {}", "[".repeat(10_000)).as_bytes(), "1:"),
    ] {
        let found = problems(text, ConfigScope::Everything);
        assert!(found[0].starts_with(start), "{found:?}");
    }
}

#[test]
fn a_run_needs_only_the_secrets_of_its_services_which_must_be_there() {
    let text = "\u{feff}[services.pay]\r\ntargets = ['https://pay.example.com/']\r\n
        [services.mail]\ntargets = ['http://mail']\nca = 'none.pem'\nheaders = { Key = '${{ secrets.UNSET }}' }
        [[routes]]\nlisten = '[::1]:1'\ntenant = 'a'\nworkflow = 'b'\nsignature = { header = 'S', secret = '${{ secrets.UNSET }}' }";
    assert_eq!(
        problems(text, ConfigScope::Granted(&["pay".into()])),
        [""; 0]
    );
    assert_eq!(problems(text, ConfigScope::Services).len(), 2);
    assert_eq!(problems(text, ConfigScope::Everything).len(), 3);
    assert_eq!(
        problems(text, ConfigScope::Granted(&["pya".into()])),
        ["1:1: --allow-service grants `pya`, which is not in this file; did you mean `pay`?"]
    );
}

#[test]
fn the_examples_in_the_manual_are_taken() {
    let examples = include_str!("../../../../docs/gateway.md")
        .split("```toml\n")
        .skip(1);
    let examples: Vec<_> = examples
        .map(|rest| rest.split_once("```").unwrap().0)
        .collect();
    assert!(examples.len() >= 3);
    assert_eq!(
        problems(examples.concat(), ConfigScope::Granted(&[])),
        [""; 0]
    );
}
