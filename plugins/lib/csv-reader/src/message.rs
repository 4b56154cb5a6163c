//! Users' text, made safe and short enough for a message.

/// The text in quotes, escaped, and cut off after 40 characters.
pub fn shown(text: &str) -> String {
    let start: String = text.chars().take(40).collect();
    let more = if start.len() < text.len() { "…" } else { "" };
    format!("{start:?}{more}")
}

/// The names, each as [`shown`] gives it, with commas between them.
pub fn listed(names: &[String]) -> String {
    Vec::from_iter(names.iter().map(|name| shown(name))).join(", ")
}
