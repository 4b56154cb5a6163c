//! No item under `host/` is `#[doc(hidden)]`.

use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};

use crate::{assert_none, entries, is_folder, read};

/// Counts `doc(hidden)` among the tokens, so also inside `cfg_attr` and macros, but not in comments
/// or strings.
fn count_hidden(tokens: TokenStream) -> usize {
    let is_word = |token: &TokenTree, word| matches!(token, TokenTree::Ident(it) if it == word);
    let (mut count, mut follows_doc) = (0, false);
    for token in tokens {
        if let TokenTree::Group(group) = &token {
            if follows_doc && group.stream().into_iter().any(|it| is_word(&it, "hidden")) {
                count += 1;
            }
            count += count_hidden(group.stream());
        }
        follows_doc = is_word(&token, "doc");
    }
    count
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for path in entries(folder) {
        if is_folder(&path) {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|it| it == "rs") {
            files.push(path);
        }
    }
    files
}

#[test]
fn nothing_under_host_is_hidden_from_the_docs() {
    let files = rust_files(Path::new("host"));
    assert!(!files.is_empty());
    let mut violations = Vec::new();
    for file in files {
        match read(&file).unwrap().parse().map(count_hidden) {
            Ok(0) => {}
            Ok(count) => violations.push(format!("{}: {count}", file.display())),
            Err(error) => violations.push(format!("{}: {error}", file.display())),
        }
    }
    assert_none(
        "`#[doc(hidden)]` makes an item public without saying so. Make it a plain public item of \
         an internal crate, and do not re-export it from `backstitch`.",
        &violations,
    );
}

#[test]
fn the_attribute_is_found_in_code_and_not_in_text() {
    let count = |source: &str| count_hidden(source.parse().unwrap());
    assert_eq!(count("impl A { #[doc(hidden)] pub fn a() {} }"), 1);
    assert_eq!(count("#![cfg_attr(unix, doc( inline, hidden ))]"), 1);
    assert_eq!(
        count("/// #[doc(hidden)]\n#[doc(inline)] const A: &str = \"#[doc(hidden)]\";"),
        0
    );
}
