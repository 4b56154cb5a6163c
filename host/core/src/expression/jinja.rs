//! Checks the text of a `template` step.

use minijinja::machinery::{Token, parse, tokenize};

use super::{SyntaxError, nesting, vocabulary};

/// Checks a template's syntax, and tells which of `names` it reads a key of without ever binding.
pub(crate) fn check_jinja<'a>(text: &str, names: &[&'a str]) -> Result<Vec<&'a str>, SyntaxError> {
    nesting::check(text, false)?;
    parse(text, "template", Default::default()).map_err(|error| {
        let message = format!(
            "invalid template: {}",
            error.detail().unwrap_or("bad syntax")
        );
        let line = error
            .line()
            .and_then(|line| text.lines().nth(line.checked_sub(1)?));
        SyntaxError::new(message, None, line.unwrap_or_default().trim())
    })?;
    vocabulary::check(text, false)?;

    let tokens: Vec<_> = tokenize(text, false, Default::default())
        .map_while(|token| Some(token.ok()?.0))
        .collect();
    let only_read = |name: &&str| {
        let mut followers = tokens
            .windows(3)
            .filter_map(|window| match window {
                [Token::Dot, ..] => None,
                [_, Token::Ident(word), next] if word == name => Some(next),
                _ => None,
            })
            .peekable();
        followers.peek().is_some()
            && followers.all(|next| matches!(next, Token::Dot | Token::BracketOpen))
    };
    Ok(names.iter().copied().filter(only_read).collect())
}
