//! Finds the expressions in a string and what each one mentions.

use minijinja::machinery::ast::{CallArg, Expr, UnaryOpKind};
use minijinja::machinery::parse_expr;

use super::{CURLY_QUOTES, Expression, OPEN, Reference, Segment, SyntaxError, nesting, vocabulary};

const CLOSE: &str = "}}";

/// The longest expression, in bytes.
const MAX_LENGTH: usize = 64 << 10;

/// A run of text, or one expression.
pub(crate) enum Piece {
    Text(String),
    Expression(Expression),
}

/// Splits a string at its `${{ }}`. No piece of text is empty.
pub(crate) fn split(mut text: &str) -> Result<Vec<Piece>, SyntaxError> {
    let literal = |text: &str| (!text.is_empty()).then(|| Piece::Text(text.to_owned()));
    let mut pieces = Vec::new();
    while let Some((before, rest)) = text.split_once(OPEN) {
        // If quotes or braces do not pair up, the parser says so better than "unclosed" would.
        let end = closing(rest).or_else(|| rest.find(CLOSE)).ok_or_else(|| {
            let help = "close it with `}}`; write `${{ '${{' }}` for the characters themselves, \
                        and quote a string that holds ` #`";
            SyntaxError::new("this `${{` is never closed", Some(help), OPEN)
        })?;
        pieces.extend(literal(before));
        pieces.push(Piece::Expression(parse(rest[..end].trim())?));
        text = &rest[end + CLOSE.len()..];
    }
    pieces.extend(literal(text));
    Ok(pieces)
}

/// Where the first `}}` stands that is outside every string and map.
fn closing(text: &str) -> Option<usize> {
    let (mut quote, mut braces) = (None, 0usize);
    let mut bytes = text.bytes().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match (quote, byte) {
            (Some(_), b'\\') => drop(bytes.next()),
            (Some(open), _) if open == byte => quote = None,
            (None, b'"' | b'\'') => quote = Some(byte),
            (None, b'{') => braces += 1,
            (None, b'}') if braces == 0 && text[at..].starts_with(CLOSE) => return Some(at),
            (None, b'}') => braces = braces.saturating_sub(1),
            _ => {}
        }
    }
    None
}

fn parse(source: &str) -> Result<Expression, SyntaxError> {
    if source.is_empty() {
        let help = "put a value in it, such as `${{ inputs.name }}`";
        return Err(SyntaxError::new(
            "this expression is empty",
            Some(help),
            OPEN,
        ));
    }
    if source.len() > MAX_LENGTH {
        let message = format!("this expression is longer than {}KiB", MAX_LENGTH >> 10);
        let help = "move its data into a `collect` step";
        return Err(SyntaxError::new(message, Some(help), OPEN));
    }
    nesting::check(source, true)?;
    let tree = parse_expr(source).map_err(|error| {
        let message = format!(
            "invalid expression: {}",
            error.detail().unwrap_or("bad syntax")
        );
        SyntaxError::new(message, likely_fix(source), source)
    })?;
    vocabulary::check(source, true)?;
    Ok(Expression {
        source: source.into(),
        references: references(&tree),
        plain: path(&tree).is_ok(),
        may_be_absent: matches!(&tree, Expr::IfExpr(choice) if choice.false_expr.is_none()),
    })
}

/// Help for the habits of other languages and of word processors.
fn likely_fix(source: &str) -> Option<&'static str> {
    let has = |text| source.contains(text);
    Some(match () {
        () if source.contains(CURLY_QUOTES) => "use straight quotes (' or \"), not curly ones",
        () if has(OPEN) => "inside an expression, write names without another `${{ }}`",
        () if has("&&") || has("||") => "write `and` and `or`",
        () if has("===") || has("!==") => "write `==` and `!=`",
        () if has("??") || has("?.") => "write `value | default(other)`",
        () if has("?") => "write `a if condition else b`",
        () if source.replace("!=", "").contains('!') => "write `not`",
        () if has(" = ") => "compare with `==`",
        () => return None,
    })
}

fn references(tree: &Expr<'_>) -> Vec<Reference> {
    let mut found = Vec::new();
    let mut pending = vec![tree];
    while let Some(expression) = pending.pop() {
        match path(expression) {
            Ok(reference) => found.push(reference),
            Err(base) => pending.extend(operands(base).into_iter().rev()),
        }
    }
    found
}

/// The path that `expression` is, or else the first thing under its written-out keys.
fn path<'a, 's>(mut expression: &'a Expr<'s>) -> Result<Reference, &'a Expr<'s>> {
    let mut path = Vec::new();
    loop {
        let (segment, base) = match expression {
            // The evaluator defines `null`, which Jinja spells `none`.
            Expr::Var(variable) if variable.id != "null" => {
                path.reverse();
                let root = variable.id.into();
                return Ok(Reference { root, path });
            }
            Expr::GetAttr(get) => (Segment::Key(get.name.into()), &get.expr),
            Expr::GetItem(get) => (segment(&get.subscript_expr).ok_or(expression)?, &get.expr),
            _ => return Err(expression),
        };
        path.push(segment);
        expression = base;
    }
}

fn segment(subscript: &Expr<'_>) -> Option<Segment> {
    let integer = |expression: &Expr<'_>| match expression {
        Expr::Const(constant) if constant.value.is_integer() => constant.value.as_i64(),
        _ => None,
    };
    match subscript {
        Expr::Const(constant) => match constant.value.as_str() {
            Some(key) => Some(Segment::Key(key.into())),
            None => integer(subscript).map(Segment::Index),
        },
        Expr::UnaryOp(unary) if matches!(unary.op, UnaryOpKind::Neg) => {
            integer(&unary.expr)?.checked_neg().map(Segment::Index)
        }
        _ => None,
    }
}

/// The expressions directly inside `expression`, in the order written.
fn operands<'a, 's>(expression: &'a Expr<'s>) -> Vec<&'a Expr<'s>> {
    let with_arguments = |subject: Option<&'a Expr<'s>>, arguments: &'a [CallArg<'s>]| {
        let values = arguments.iter().map(|argument| match argument {
            CallArg::Pos(value)
            | CallArg::Kwarg(_, value)
            | CallArg::PosSplat(value)
            | CallArg::KwargSplat(value) => value,
        });
        subject.into_iter().chain(values).collect()
    };
    match expression {
        Expr::Var(_) | Expr::Const(_) => Vec::new(),
        Expr::Slice(slice) => {
            let bounds = [&slice.start, &slice.stop, &slice.step]
                .into_iter()
                .flatten();
            [&slice.expr].into_iter().chain(bounds).collect()
        }
        Expr::UnaryOp(unary) => vec![&unary.expr],
        Expr::BinOp(binary) => vec![&binary.left, &binary.right],
        Expr::Compare(compare) => {
            let others = compare.ops.iter().map(|operation| &operation.expr);
            [&compare.expr].into_iter().chain(others).collect()
        }
        Expr::IfExpr(choice) => {
            let always = [&choice.true_expr, &choice.test_expr];
            always.into_iter().chain(&choice.false_expr).collect()
        }
        Expr::Filter(filter) => with_arguments(filter.expr.as_ref(), &filter.args),
        Expr::Test(test) => with_arguments(Some(&test.expr), &test.args),
        Expr::GetAttr(get) => vec![&get.expr],
        Expr::GetItem(get) => vec![&get.expr, &get.subscript_expr],
        Expr::Call(call) => {
            // The name of a function or a method is not data.
            let subject = match &call.expr {
                Expr::Var(_) => None,
                Expr::GetAttr(method) => Some(&method.expr),
                other => Some(other),
            };
            with_arguments(subject, &call.args)
        }
        Expr::List(list) => list.items.iter().collect(),
        Expr::Tuple(tuple) => tuple.items.iter().collect(),
        Expr::Map(map) => {
            let entries = map.keys.iter().zip(&map.values);
            entries.flat_map(|(key, value)| [key, value]).collect()
        }
    }
}
