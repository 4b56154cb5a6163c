//! Users' text, made safe and short enough for a message.

pub fn shown(text: &str) -> String {
    let start: String = text.chars().take(40).collect();
    let more = if start.len() < text.len() { "…" } else { "" };
    format!("{start:?}{more}")
}

pub fn listed(names: &[String]) -> String {
    Vec::from_iter(names.iter().map(|name| shown(name))).join(", ")
}
