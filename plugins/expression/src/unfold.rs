//! Copies a syntax tree so that the compiler leaves every operator to be run.
//!
//! It would work out `"5" > 100` and `"a" ~ none` itself, out of reach of the checks that
//! [`crate::rewrite`] adds. The copy also has the digits of long literals, which the parser rounds.

use minijinja::Value;
use minijinja::machinery::ast::{self, BinOpKind, CallArg, Expr, Spanned, Stmt, UnaryOpKind};

use crate::number;
use crate::values::is_float;

/// Holds the source of the tree.
pub struct Unfolder<'a>(pub &'a str);

/// A node like `$node`, with these fields.
macro_rules! like {
    ($node:expr, $kind:ident { $($field:ident: $value:expr),* $(,)? }) => {
        Spanned::new(ast::$kind { $($field: $value),* }, $node.span())
    };
}

impl<'a> Unfolder<'a> {
    #[rustfmt::skip]
    pub fn statement(&self, statement: &Stmt<'a>) -> Stmt<'a> {
        let expr = |it| self.expression(it);
        let body = |it| self.body(it);
        match statement {
            Stmt::Template(it) => Stmt::Template(like!(it, Template { children: body(&it.children) })),
            Stmt::EmitExpr(it) => Stmt::EmitExpr(like!(it, EmitExpr { expr: expr(&it.expr) })),
            Stmt::EmitRaw(it) => Stmt::EmitRaw(like!(it, EmitRaw { raw: it.raw })),
            Stmt::ForLoop(it) => Stmt::ForLoop(like!(it, ForLoop {
                target: expr(&it.target),
                iter: expr(&it.iter),
                filter_expr: it.filter_expr.as_ref().map(expr),
                recursive: it.recursive,
                body: body(&it.body),
                else_body: body(&it.else_body),
            })),
            Stmt::IfCond(it) => Stmt::IfCond(like!(it, IfCond {
                expr: expr(&it.expr),
                true_body: body(&it.true_body),
                false_body: body(&it.false_body),
            })),
            Stmt::WithBlock(it) => Stmt::WithBlock(like!(it, WithBlock {
                assignments: it.assignments.iter().map(|(a, b)| (expr(a), expr(b))).collect(),
                body: body(&it.body),
            })),
            Stmt::Set(it) => Stmt::Set(like!(it, Set { target: expr(&it.target), expr: expr(&it.expr) })),
            Stmt::SetBlock(it) => Stmt::SetBlock(like!(it, SetBlock {
                target: expr(&it.target),
                filter: it.filter.as_ref().map(expr),
                body: body(&it.body),
            })),
            Stmt::AutoEscape(it) => Stmt::AutoEscape(like!(it, AutoEscape {
                enabled: expr(&it.enabled),
                body: body(&it.body),
            })),
            Stmt::FilterBlock(it) => Stmt::FilterBlock(like!(it, FilterBlock {
                filter: expr(&it.filter),
                filter_span: it.filter_span,
                body: body(&it.body),
            })),
            Stmt::Macro(it) => Stmt::Macro(self.definition(it)),
            Stmt::CallBlock(it) => Stmt::CallBlock(like!(it, CallBlock {
                call: self.call(&it.call),
                call_expr_span: it.call_expr_span,
                macro_decl: self.definition(&it.macro_decl),
            })),
            Stmt::Continue(it) => Stmt::Continue(like!(it, Continue {})),
            Stmt::Break(it) => Stmt::Break(like!(it, Break {})),
            Stmt::Do(it) => Stmt::Do(like!(it, Do { call: self.call(&it.call) })),
        }
    }

    #[rustfmt::skip]
    pub fn expression(&self, expression: &Expr<'a>) -> Expr<'a> {
        let expr = |it| self.expression(it);
        match expression {
            Expr::Var(it) => Expr::Var(like!(it, Var { id: it.id })),
            Expr::Const(it) => Expr::Const(like!(it, Const { value: self.literal(it) })),
            Expr::Slice(it) => Expr::Slice(like!(it, Slice {
                expr: expr(&it.expr),
                start: it.start.as_ref().map(expr),
                stop: it.stop.as_ref().map(expr),
                step: it.step.as_ref().map(expr),
            })),
            Expr::UnaryOp(it) => Expr::UnaryOp(like!(it, UnaryOp {
                op: match it.op {
                    UnaryOpKind::Not => UnaryOpKind::Not,
                    UnaryOpKind::Neg => UnaryOpKind::Neg,
                },
                expr: expr(&it.expr),
            })),
            Expr::BinOp(it) => Expr::BinOp(like!(it, BinOp {
                op: it.op,
                left: match it.op {
                    BinOpKind::ScAnd | BinOpKind::ScOr => expr(&it.left),
                    _ => self.opaque(&it.left),
                },
                right: expr(&it.right),
            })),
            Expr::Compare(it) => Expr::Compare(like!(it, Compare {
                expr: self.opaque(&it.expr),
                ops: it.ops.iter().map(|it| ast::CompareOp { op: it.op, expr: expr(&it.expr) }).collect(),
            })),
            Expr::IfExpr(it) => Expr::IfExpr(like!(it, IfExpr {
                test_expr: expr(&it.test_expr),
                true_expr: expr(&it.true_expr),
                false_expr: it.false_expr.as_ref().map(expr),
            })),
            Expr::Filter(it) => Expr::Filter(like!(it, Filter {
                name: it.name,
                expr: it.expr.as_ref().map(expr),
                args: self.args(&it.args),
            })),
            Expr::Test(it) => Expr::Test(like!(it, Test {
                name: it.name,
                expr: expr(&it.expr),
                args: self.args(&it.args),
            })),
            Expr::GetAttr(it) => Expr::GetAttr(like!(it, GetAttr { expr: expr(&it.expr), name: it.name })),
            Expr::GetItem(it) => Expr::GetItem(like!(it, GetItem {
                expr: expr(&it.expr),
                subscript_expr: expr(&it.subscript_expr),
            })),
            Expr::Call(it) => Expr::Call(self.call(it)),
            Expr::List(it) => Expr::List(like!(it, List { items: self.list(&it.items) })),
            Expr::Tuple(it) => Expr::Tuple(like!(it, Tuple { items: self.list(&it.items) })),
            Expr::Map(it) => Expr::Map(like!(it, Map { keys: self.list(&it.keys), values: self.list(&it.values) })),
        }
    }

    /// Writes a constant as `constant if true`, which the compiler does not see through.
    fn opaque(&self, expression: &Expr<'a>) -> Expr<'a> {
        let copy = self.expression(expression);
        if copy.as_const().is_none() {
            return copy;
        }
        let span = copy.span();
        let always = ast::Const { value: true.into() };
        let choice = ast::IfExpr {
            test_expr: Expr::Const(Spanned::new(always, span)),
            true_expr: copy,
            false_expr: None,
        };
        Expr::IfExpr(Spanned::new(choice, span))
    }

    fn literal(&self, literal: &Spanned<ast::Const>) -> Value {
        let span = literal.span();
        let text = self
            .0
            .get(span.start_offset as usize..span.end_offset as usize);
        let exact = text.filter(|_| is_float(&literal.value)).and_then(|text| {
            // Jinja allows `1_000.5`, `01.5` and `1.e3`, and JSON does not.
            let text = text.replace('_', "").to_lowercase().replace(".e", ".0e");
            let digits = text.trim_start_matches('0');
            let before = if digits.starts_with(['.', 'e']) {
                "0"
            } else {
                ""
            };
            let after = if digits.ends_with('.') { "0" } else { "" };
            number::parse(&[before, digits, after].concat())
        });
        exact.unwrap_or_else(|| literal.value.clone())
    }

    fn body(&self, body: &[Stmt<'a>]) -> Vec<Stmt<'a>> {
        body.iter().map(|it| self.statement(it)).collect()
    }

    fn list(&self, list: &[Expr<'a>]) -> Vec<Expr<'a>> {
        list.iter().map(|it| self.expression(it)).collect()
    }

    fn args(&self, args: &[CallArg<'a>]) -> Vec<CallArg<'a>> {
        let arg = |arg: &CallArg<'a>| match arg {
            CallArg::Pos(it) => CallArg::Pos(self.expression(it)),
            CallArg::Kwarg(name, it) => CallArg::Kwarg(name, self.expression(it)),
            CallArg::PosSplat(it) => CallArg::PosSplat(self.expression(it)),
            CallArg::KwargSplat(it) => CallArg::KwargSplat(self.expression(it)),
        };
        args.iter().map(arg).collect()
    }

    fn call(&self, it: &Spanned<ast::Call<'a>>) -> Spanned<ast::Call<'a>> {
        let (expr, args) = (self.expression(&it.expr), self.args(&it.args));
        Spanned::new(ast::Call { expr, args }, it.span())
    }

    fn definition(&self, it: &Spanned<ast::Macro<'a>>) -> Spanned<ast::Macro<'a>> {
        let copy = ast::Macro {
            name: it.name,
            args: self.list(&it.args),
            defaults: self.list(&it.defaults),
            body: self.body(&it.body),
        };
        Spanned::new(copy, it.span())
    }
}
