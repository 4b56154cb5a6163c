//! What the command writes where, on a terminal and off one.

use std::process::Command;

use crate::support::{Project, binary};

const NOISY: &str = r#"
    steps:
      each: {map: {source: [1, 2, 3], steps: {nap: {uses: kit/sleep, with: {ms: 200}}}}}
      note: {debug: "\e[2Jwiped\rover\u202e", level: warn}
      end: {collect: "\e]0;title\a\u009b", wait_for: each}
"#;

/// What a terminal is sent.
fn on_terminal(project: &Project, no_color: &str) -> String {
    let mut command = Command::new("script");
    project.set_up(command.args([
        "-qec",
        r#"stty cols 100 rows 30; "$BINARY" run main.yaml"#,
        "/dev/null",
    ]));
    command
        .env("BINARY", binary())
        .env("TERM", "xterm")
        .env_remove("NO_COLOR");
    if !no_color.is_empty() {
        command.env("NO_COLOR", no_color);
    }
    project.spawn(&mut command).wait().exits(0).stdout
}

#[test]
fn off_a_terminal_there_are_plain_lines_and_text_stays_text() {
    let project = Project::with(NOISY);
    let ended = project
        .run("run main.yaml")
        .exits(0)
        .says("done each")
        .says("wiped");
    assert_eq!(ended.json(), "\x1b]0;title\x07\u{9b}");
    let is_unsafe = |c: char| (c.is_control() && c != '\n') || c == '\u{202e}';
    assert!(
        !ended.stderr.contains(is_unsafe) && !ended.stdout.contains(is_unsafe),
        "{ended:?}"
    );
    assert_eq!(project.run("run main.yaml --quiet").exits(0).stderr, "");
}

#[test]
fn a_terminal_shows_progress_in_colour_unless_asked_not_to() {
    let project = Project::with(NOISY);
    let shown = on_terminal(&project, "");
    assert!(
        shown.contains("\x1b[32m") && shown.contains("of 3 done") && shown.contains("/nap"),
        "{shown:?}"
    );
    assert!(
        !shown.contains("\x1b[2J") && !shown.contains("\x1b]0"),
        "{shown:?}"
    );
    assert!(!on_terminal(&project, "1").contains("\x1b[32m"));
}
