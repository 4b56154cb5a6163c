//! Arithmetic on integers is exact or fails. MiniJinja checks for overflow, but silently rounds an
//! integer to a double.

use minijinja::value::{Kwargs, Rest, ValueKind, ValueOrKwargs, from_args};
use minijinja::{Error, State, Value, filters};

use crate::decimal::Decimal;
use crate::number::{self, BigNumber};
use crate::values::{attribute, call, invalid, is_float};

/// A double holds every integer up to this.
const SAFE: u128 = 1 << 53;

/// What a value is computed with: for a long decimal, its nearest double.
pub fn operand(value: &Value) -> Result<Value, Error> {
    match BigNumber::of(value) {
        None => Ok(value.clone()),
        Some(long) if long.double().is_infinite() => Err(invalid(
            "a number is too large to compute with; it can only be compared and passed on",
        )),
        Some(long) if long.is_integer() => Err(invalid(
            "an integer past 128 bits cannot be computed with exactly; use `| float` to round it",
        )),
        Some(long) => Ok(long.double().into()),
    }
}

/// The size of an integer, and whether it is negative.
fn integer(value: &Value) -> Option<(u128, bool)> {
    if !value.is_integer() && value.kind() != ValueKind::Bool {
        return None;
    }
    match i128::try_from(value.clone()) {
        Ok(integer) => Some((integer.unsigned_abs(), integer < 0)),
        Err(_) => Some((u128::try_from(value.clone()).ok()?, false)),
    }
}

/// Fails for an integer that would be rounded on becoming a double.
pub fn expect_double(value: &Value) -> Result<(), Error> {
    match integer(value) {
        Some((size, _)) if size > SAFE && size >> size.trailing_zeros() > SAFE => Err(invalid(
            "an integer has too many digits to be computed with as a float; use `| float` to \
             round it",
        )),
        _ => Ok(()),
    }
}

/// The operands of `+`, `-`, `*`, `//` and `%`.
pub fn operands(a: &Value, b: &Value) -> Result<(Value, Value), Error> {
    let (a, b) = (operand(a)?, operand(b)?);
    if is_float(&a) || is_float(&b) {
        expect_double(&a)?;
        expect_double(&b)?;
    }
    Ok((a, b))
}

/// The operands of `**`, where a negative exponent gives a float.
pub fn powers(base: &Value, exponent: &Value) -> Result<(Value, Value), Error> {
    if let Some((_, true)) = integer(exponent) {
        expect_double(base)?;
    }
    operands(base, exponent)
}

/// `a / b`. It is a float, unless it is an integer that a float might round.
pub fn divide(a: &Value, b: &Value) -> Result<Value, Error> {
    let (a, b) = operands(a, b)?;
    let double = |value: &Value| match bool::try_from(value.clone()) {
        Ok(boolean) => Some(f64::from(boolean)),
        Err(_) => f64::try_from(value.clone()).ok(),
    };
    let (Some(dividend), Some(divisor)) = (double(&a), double(&b)) else {
        let (a, b) = (a.kind(), b.kind());
        return Err(invalid(format!(
            "tried to use / operator on unsupported types {a} and {b}"
        )));
    };
    if divisor == 0.0 {
        return Err(invalid("a number was divided by zero"));
    }
    if let (Some((top, is_negative)), Some((bottom, flips))) = (integer(&a), integer(&b))
        && top.max(bottom) > SAFE
    {
        let (quotient, sign) = (top / bottom, if is_negative == flips { "" } else { "-" });
        if top % bottom == 0 {
            let point = if quotient > SAFE { "" } else { ".0" };
            return Ok(number::parse(&format!("{sign}{quotient}{point}")).unwrap_or_default());
        }
        if quotient >= SAFE || expect_double(&a).and(expect_double(&b)).is_err() {
            return Err(invalid(
                "`/` cannot divide so long an integer exactly; use `//` and `%`, or `| float` to \
                 round it",
            ));
        }
    }
    Ok((dividend / divisor).into())
}

/// `-value`, which loses no digit, since a negative literal is written so.
pub fn negate(value: &Value) -> Result<Value, Error> {
    if is_float(value) {
        return Ok((-f64::try_from(value.clone())?).into());
    }
    let negated = number::is_number(value).then(|| {
        let text = value.to_string();
        match text.strip_prefix('-') {
            Some(size) => number::parse(size),
            None => number::parse(&format!("-{text}")),
        }
    });
    let kind = value.kind();
    let refuse = || {
        invalid(format!(
            "tried to use - operator on unsupported type {kind}"
        ))
    };
    negated.flatten().ok_or_else(refuse)
}

pub fn abs(value: &Value) -> Result<Value, Error> {
    if is_float(value) || !number::is_number(value) {
        filters::abs(value.clone())
    } else if value.to_string().starts_with('-') {
        negate(value)
    } else {
        Ok(value.clone())
    }
}

pub fn round(state: &mut State, value: &Value, args: Rest<ValueOrKwargs>) -> Result<Value, Error> {
    let args = args.into_values();
    let (precision, _, kwargs): (Option<i32>, Option<&str>, Kwargs) = from_args(&args)?;
    let precision = precision.or(kwargs.peek("precision")?).unwrap_or(0);
    if BigNumber::of(value).is_some_and(BigNumber::is_integer) && precision >= 0 {
        return Ok(value.clone());
    }
    let builtin = Value::from_function(filters::round);
    call(state, &builtin, operand(value)?, args)
}

pub fn float(state: &mut State, value: &Value, args: Rest<ValueOrKwargs>) -> Result<Value, Error> {
    let value = match BigNumber::of(value) {
        Some(long) if long.double().is_finite() => long.double().into(),
        _ => operand(value)?,
    };
    let builtin = Value::from_function(filters::float);
    call(state, &builtin, value, args.into_values())
}

/// MiniJinja's `int` reads long text through a double, and gives the largest integer that it has
/// for anything larger.
pub fn int(
    state: &State,
    value: &Value,
    default: Option<Value>,
    base: Option<u32>,
    kwargs: Kwargs,
) -> Result<Value, Error> {
    let default = default.or(kwargs.get("default")?);
    let base = base.or(kwargs.get("base")?).unwrap_or(10);
    kwargs.assert_all_used()?;
    let whole = match (
        BigNumber::of(value),
        value.as_str(),
        f64::try_from(value.clone()),
    ) {
        (Some(long), ..) => Some(long.value.whole()),
        (_, Some(text), _) if base == 10 => text.parse::<f64>().ok().map(|_| whole(text)),
        (_, _, Ok(double)) if is_float(value) && !(0.0..2e19).contains(&double.abs()) => {
            Some(whole(&format!("{double:e}")))
        }
        _ => None,
    };
    let Some(whole) = whole else {
        let none = Kwargs::from_iter(None::<(&str, Value)>);
        return filters::int(state, value, default, Some(base), none);
    };
    (whole.and_then(|text| number::parse(&text)).or(default))
        .ok_or_else(|| invalid("`int` was given a number that is not finite, or far too large"))
}

fn whole(text: &str) -> Option<String> {
    Decimal::parse(text)?.whole()
}

pub fn sum(
    state: &State,
    items: Value,
    path: Option<&str>,
    start: Option<Value>,
    kwargs: Kwargs,
) -> Result<Value, Error> {
    let path = path.or(kwargs.get("attribute")?);
    let start = start.or(kwargs.get("start")?).unwrap_or(0.into());
    let add = |start, items| filters::sum(state, items, None, Some(start), kwargs.clone());
    if items.is_undefined() {
        return add(start, items);
    }
    let terms = items.try_iter()?.map(|it| operand(&attribute(&it, path)));
    let (mut total, mut terms) = (operand(&start)?, terms.collect::<Result<Vec<_>, _>>()?);
    // From the first float on, the total so far and every term become doubles.
    let first_float = is_float(&total).then_some(0);
    if let Some(first) = first_float.or_else(|| terms.iter().position(is_float)) {
        total = add(total, terms.drain(..first).collect())?;
        terms.iter().chain([&total]).try_for_each(expect_double)?;
    }
    add(total, terms.into())
}

/// The remainder of an integer by two, for `odd` and `even`.
pub fn parity(value: &Value) -> Result<Value, Error> {
    match BigNumber::of(value).filter(|long| long.is_integer()) {
        Some(long) => Ok(long.text.ends_with(['1', '3', '5', '7', '9']).into()),
        None => operand(value),
    }
}

pub fn is_divisible(a: &Value, b: &Value) -> Result<bool, Error> {
    let (a, b) = operands(a, b)?;
    if minijinja::tests::is_number(&b) && !b.is_true() {
        return Err(invalid("a number was divided by zero"));
    }
    Ok(minijinja::tests::is_divisibleby(&a, &b))
}
