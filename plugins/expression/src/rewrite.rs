//! Adds checks to compiled code, where MiniJinja has no hook.
//!
//! Even when strict, MiniJinja lets `a.typo is none` and `[a.typo]` pass, refuses
//! `a.b.c | default(1)` when `b` is absent, and does not say what was undefined. Nor can its
//! operators be replaced, so their operands go through a filter first.

use minijinja::Value;
use minijinja::machinery::{Instruction, Instructions};

// Filters whose names cannot be written in a pipeline.
pub const NAME: &str = "<name>";
pub const PART: &str = "<part>";
pub const FILTERED: &str = "<filtered>";
pub const DIVIDE: &str = "<divide>";
pub const NEGATE: &str = "<negate>";
// These take two operands, and give the pair that the operator is to have.
pub const OPERANDS: &str = "<operands>";
pub const POWERS: &str = "<powers>";
pub const EQUATED: &str = "<equated>";
pub const ORDERED: &str = "<ordered>";
pub const SEARCHED: &str = "<searched>";

/// Replaces some instructions by a jump to a longer version at the end, which jumps back. No
/// instruction moves, so the code's own jumps stay right.
pub fn rewrite(code: &mut Instructions<'_>) {
    let exit = code.add(Instruction::Jump(u32::MAX));
    for at in 0..exit {
        let Some(detour) = code
            .get(at)
            .and_then(|instruction| replacement(instruction, at))
        else {
            continue;
        };
        let line = code
            .get_line(at)
            .and_then(|line| line.try_into().ok())
            .unwrap_or(0);
        let mut start = None;
        for instruction in detour.into_iter().chain([Instruction::Jump(at + 1)]) {
            start.get_or_insert(code.add_with_line(instruction, line));
        }
        if let (Some(original), Some(start)) = (code.get_mut(at), start) {
            *original = Instruction::Jump(start);
        }
    }
}

fn replacement<'a>(instruction: &Instruction<'a>, at: u32) -> Option<Vec<Instruction<'a>>> {
    use Instruction::*;

    // The last field is a slot in a cache of filters; this value means none.
    let filter = |name, args| ApplyFilter(name, Some(args), u8::MAX);
    let site = || LoadConst(at.into());
    // Unpacking leaves the first item on top, where an operator expects the second.
    let through = |name| vec![filter(name, 2), UnpackList(2), Swap, instruction.clone()];
    Some(match *instruction {
        Add | Sub | Mul | IntDiv | Rem => through(OPERANDS),
        Pow => through(POWERS),
        Div => vec![filter(DIVIDE, 2)],
        Neg => vec![filter(NEGATE, 1)],
        Eq | Ne => through(EQUATED),
        Lt | Lte | Gt | Gte => through(ORDERED),
        In => through(SEARCHED),
        // MiniJinja does not export the operator's type, so it is known by its number.
        CompareAndPreserve(operator) => through(match operator as u8 {
            0..=1 => EQUATED,
            2..=5 => ORDERED,
            _ => SEARCHED,
        }),
        Lookup(name) => vec![
            Lookup(name),
            LoadConst(name.into()),
            site(),
            filter(NAME, 3),
        ],
        GetAttr(key) => vec![LoadConst(Value::from(key)), site(), filter(PART, 3)],
        GetItem => vec![site(), filter(PART, 3)],
        ApplyFilter(name, args, slot) => {
            vec![
                ApplyFilter(name, args, slot),
                LoadConst(name.into()),
                site(),
                filter(FILTERED, 3),
            ]
        }
        StringConcat => vec![
            filter("string", 1),
            Swap,
            filter("string", 1),
            Swap,
            StringConcat,
        ],
        _ => return None,
    })
}
