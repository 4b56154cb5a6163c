//! Patterns of step paths, such as `ship[*]/label`.

use std::collections::HashSet;

/// A path with `[*]` for each element's number.
pub fn pattern_of(path: &str) -> String {
    let mut parts = path.split('[');
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |pattern, part| {
        pattern + "[*" + part.trim_start_matches(|c: char| c.is_ascii_digit())
    })
}

/// Whether `pattern` is `path`, but for `[*]` in place of some numbers.
pub fn matches(pattern: &str, path: &str) -> bool {
    let is_alike = |(pattern, part): (&str, &str)| pattern == part || pattern == pattern_of(part);
    pattern.split('/').count() == path.split('/').count()
        && pattern.split('/').zip(path.split('/')).all(is_alike)
}

/// The pattern of each path, once, with the first path that has it.
pub fn distinct_patterns(paths: &[String]) -> impl Iterator<Item = (String, &str)> {
    let mut seen = HashSet::new();
    paths
        .iter()
        .map(|path| (pattern_of(path), &**path))
        .filter(move |(pattern, _)| seen.insert(pattern.clone()))
}
