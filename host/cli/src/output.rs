//! Writing to the terminal. Text from a plugin or a user is escaped, so it cannot control the terminal.

use std::fmt::{Display, Write as _};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::time::{Duration, SystemTime};

use anyhow::Result;
pub use backstitch_core::diagnostic::escape;
use console::style;
use serde::Serialize;

/// Writes a line to stdout. A closed pipe, as after `head`, is not an error.
pub fn print(text: impl Display) -> Result<()> {
    match writeln!(io::stdout().lock(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(
            backstitch_runtime::Error::Unavailable(format!("cannot write to stdout: {error}"))
                .into(),
        ),
        _ => Ok(()),
    }
}

/// Indented for a terminal, and on one line for a program.
pub fn print_json(value: &impl Serialize) -> Result<()> {
    let text = if io::stdout().is_terminal() {
        serde_json::to_string_pretty(value)
    } else {
        serde_json::to_string(value)
    };
    print(safe_json(text?))
}

/// JSON escapes only the first 32 control characters, and terminals act on others too.
fn safe_json(json: String) -> String {
    let is_unsafe = |c: char| matches!(c, '\u{7f}'..='\u{9f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !json.contains(is_unsafe) {
        return json;
    }
    let mut safe = String::new();
    for c in json.chars() {
        if is_unsafe(c) {
            _ = write!(safe, "\\u{:04x}", u32::from(c));
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Writes a line, already escaped, to stderr. A run must not stop because nobody reads that.
pub fn print_stderr(line: impl Display) {
    _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

pub fn print_error(message: impl AsRef<str>) {
    print_stderr(format!(
        "{} {}",
        style("error:").red().bold().for_stderr(),
        indented(message.as_ref())
    ));
}

pub fn warn(message: impl AsRef<str>) {
    print_stderr(format!(
        "{} {}",
        style("warning:").yellow().bold().for_stderr(),
        indented(message.as_ref())
    ));
}

/// Prints each warning with the source line that it is about.
pub fn print_warnings(warnings: &backstitch_core::Diagnostics) {
    if !warnings.is_empty() {
        print_stderr(warnings.render(console::colors_enabled_stderr()) + "\n");
    }
}

/// Escapes text that may have several lines, and indents the later ones so that they cannot pass for ours.
pub fn indented(text: &str) -> String {
    text.trim_end()
        .split('\n')
        .map(escape)
        .collect::<Vec<_>>()
        .join("\n      ")
}

/// `text` as one word of a shell command.
pub fn shell_word(text: &str) -> String {
    let is_plain = !text.is_empty()
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "_-./:@%+=,".contains(c));
    escape(&if is_plain {
        text.to_owned()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    })
}

pub fn duration(duration: Duration) -> String {
    match duration.as_secs() {
        0 if duration.as_millis() < 10 => format!("{:.1}ms", duration.as_secs_f64() * 1e3),
        0 => format!("{}ms", duration.as_millis()),
        1..60 => format!("{:.1}s", duration.as_secs_f64()),
        seconds @ 60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        seconds => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
    }
}

pub fn local_time(time: SystemTime) -> String {
    jiff::Zoned::try_from(time)
        .map(|time| time.strftime("%Y-%m-%d %H:%M:%S").to_string())
        .unwrap_or_default()
}

/// The name that a value of one of our enums has in JSON.
pub fn json_name(value: impl Serialize) -> String {
    serde_json::to_value(value)
        .ok()
        .and_then(|value| value.as_str().map(Into::into))
        .unwrap_or_default()
}

/// Rows of escaped cells, in columns.
pub fn table<const N: usize>(rows: &[[String; N]]) -> Vec<String> {
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| console::measure_text_width(&row[column]))
            .max()
            .unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| console::pad_str(cell, width, console::Alignment::Left, None));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// Like `1 run` and `2 runs`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
