//! Refuses Jinja whose syntax tree would be deep enough to exhaust the stack.
//!
//! MiniJinja bounds brackets and blocks, but not `not not not …`, `a + a + a …` or a chain of
//! `elif`, and its bound is more than a small thread has room for. So the tokens are measured first.

use minijinja::machinery::{Token, tokenize};

use super::SyntaxError;

/// Brackets, one inside another.
const MAX_BRACKETS: usize = 32;

/// Names and operators on the way from the top of an expression to its deepest part.
const MAX_CHAIN: usize = 500;

/// Blocks of a template, one inside another. Each `elif` counts as one.
const MAX_BLOCKS: usize = 64;

/// What stands between one pair of brackets.
#[derive(Default)]
struct Bracket {
    /// The tokens since the last comma.
    run: usize,
    longest_run: usize,
    deepest_inside: usize,
}

impl Bracket {
    fn depth(&self) -> usize {
        self.longest_run + self.deepest_inside
    }
}

/// Measures one expression, or a whole template. Bad tokens are left for the parser to report.
pub(super) fn check(source: &str, is_expression: bool) -> Result<(), SyntaxError> {
    let refuse = |message: String| {
        let help = "split it over several steps";
        Err(SyntaxError::new(
            message,
            Some(help),
            if is_expression { source } else { "" },
        ))
    };
    let mut outer: Vec<Bracket> = Vec::new();
    let mut level = Bracket::default();
    // The tokens of the brackets that are still open, which the parser has on its stack.
    let mut above = 0;
    let mut blocks = Blocks::default();

    for (token, _) in tokenize(source, is_expression, Default::default()).map_while(Result::ok) {
        blocks.take(&token);
        match token {
            Token::VariableStart | Token::BlockStart if outer.is_empty() => {
                level = Bracket::default()
            }
            Token::Comma => level.run = 0,
            Token::ParenOpen | Token::BracketOpen | Token::BraceOpen => {
                above += level.run;
                outer.push(std::mem::take(&mut level));
            }
            Token::ParenClose | Token::BracketClose | Token::BraceClose => {
                let inside = level.depth();
                level = outer.pop().unwrap_or(level);
                above = above.saturating_sub(level.run);
                level.deepest_inside = level.deepest_inside.max(inside);
                level.run += 1;
            }
            _ => level.run += 1,
        }
        level.longest_run = level.longest_run.max(level.run);
        if outer.len() > MAX_BRACKETS {
            return refuse(format!("brackets nest more than {MAX_BRACKETS} deep here"));
        }
        if above + level.depth() > MAX_CHAIN {
            return refuse(format!(
                "more than {MAX_CHAIN} names and operators are chained here"
            ));
        }
        if blocks.open.len() > MAX_BLOCKS {
            return refuse(format!(
                "blocks and `elif`s nest more than {MAX_BLOCKS} deep here"
            ));
        }
    }
    Ok(())
}

/// The blocks of a template that are open.
#[derive(Default)]
struct Blocks<'a> {
    open: Vec<&'a str>,
    at_keyword: bool,
    /// Whether this tag is a `set` that has shown no sign yet of being the one-line kind.
    in_set: bool,
}

impl<'a> Blocks<'a> {
    fn take(&mut self, token: &Token<'a>) {
        let at_keyword =
            std::mem::replace(&mut self.at_keyword, matches!(token, Token::BlockStart));
        match *token {
            Token::Ident("else" | "do" | "break" | "continue") => {}
            Token::Ident(keyword) if at_keyword && keyword.starts_with("end") => {
                while self.open.pop() == Some("elif") {}
            }
            Token::Ident(keyword) if at_keyword => {
                self.in_set = keyword == "set";
                self.open.push(keyword);
            }
            Token::Assign if self.in_set => {
                self.in_set = false;
                self.open.pop();
            }
            Token::Pipe | Token::BlockEnd => self.in_set = false,
            _ => {}
        }
    }
}
