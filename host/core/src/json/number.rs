//! Numbers that keep every digit.

use std::fmt;
use std::sync::Arc;

use serde::de::IgnoredAny;
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

/// A JSON number. One that neither a 64-bit integer nor a double holds is **long**, and is kept as text.
#[derive(Clone, Debug, PartialEq)]
pub struct Number(Repr);

#[derive(Clone, Debug, PartialEq)]
enum Repr {
    Machine(serde_json::Number),
    /// A thin pointer, so that a value is no larger for this.
    Long(Arc<String>),
}

impl Number {
    /// Reads a JSON number, with nothing around it.
    pub fn parse(literal: &str) -> Option<Self> {
        let is_number = literal.starts_with(|c: char| c == '-' || c.is_ascii_digit())
            && literal.ends_with(|c: char| c.is_ascii_digit())
            && serde_json::from_str::<IgnoredAny>(literal).is_ok();
        let machine = literal.parse::<serde_json::Number>().ok().filter(|it| {
            let is_cut_integer = it.is_f64() && is_integer(literal) && literal != "-0";
            !is_cut_integer && has_same_digits(&it.to_string(), literal)
        });
        is_number.then(|| {
            Self(machine.map_or_else(|| Repr::Long(Arc::new(literal.into())), Repr::Machine))
        })
    }

    /// `None` for an infinity or a NaN.
    pub fn from_f64(value: f64) -> Option<Self> {
        serde_json::Number::from_f64(value).map(Self::from)
    }

    /// Its text, if it is long.
    pub fn as_long(&self) -> Option<&str> {
        match &self.0 {
            Repr::Machine(_) => None,
            Repr::Long(text) => Some(text),
        }
    }

    /// Whether it is written with no fraction and no exponent.
    pub fn is_integer(&self) -> bool {
        match &self.0 {
            Repr::Machine(number) => !number.is_f64(),
            Repr::Long(text) => is_integer(text),
        }
    }

    /// Its value, if it is an integer that fits.
    pub fn as_u64(&self) -> Option<u64> {
        self.as_machine()?.as_u64()
    }

    /// Its value, if it is an integer that fits.
    pub fn as_i64(&self) -> Option<i64> {
        self.as_machine()?.as_i64()
    }

    /// The nearest finite double.
    pub fn to_f64(&self) -> f64 {
        let nearest = match &self.0 {
            Repr::Machine(number) => number.as_f64(),
            Repr::Long(text) => text.parse().ok(),
        };
        nearest.unwrap_or_default().clamp(f64::MIN, f64::MAX)
    }

    /// The nearest number that `serde_json` holds.
    pub fn rounded(&self) -> serde_json::Number {
        let nearest = || serde_json::Number::from_f64(self.to_f64()).expect("it is finite");
        self.as_machine().cloned().unwrap_or_else(nearest)
    }

    /// Whether both have the same value. A double equals whatever rounds to it.
    pub fn equals(&self, other: &Self) -> bool {
        let is_double = |number: &Self| number.as_machine().is_some_and(|it| it.is_f64());
        match (&self.0, &other.0) {
            _ if is_double(self) || is_double(other) => self.to_f64() == other.to_f64(),
            (Repr::Machine(a), Repr::Machine(b)) => a == b,
            _ => has_same_digits(&self.to_string(), &other.to_string()),
        }
    }

    fn as_machine(&self) -> Option<&serde_json::Number> {
        match &self.0 {
            Repr::Machine(number) => Some(number),
            Repr::Long(_) => None,
        }
    }
}

fn is_integer(literal: &str) -> bool {
    !literal.contains(['.', 'e', 'E'])
}

fn has_same_digits(a: &str, b: &str) -> bool {
    a == b || significant(a).is_some_and(|a| Some(a) == significant(b))
}

/// The sign, the digits with no zeros around them, and the power of ten of the last digit.
fn significant(literal: &str) -> Option<(bool, String, i64)> {
    let (mantissa, exponent) = literal.split_once(['e', 'E']).unwrap_or((literal, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole.trim_start_matches('-'), fraction].concat();
    let kept = digits.trim_end_matches('0');
    if kept.is_empty() {
        return Some((false, String::new(), 0));
    }
    let shift = (digits.len() - kept.len()) as i64 - fraction.len() as i64;
    let power = exponent.parse::<i64>().ok()?.checked_add(shift)?;
    let kept = kept.trim_start_matches('0').into();
    Some((whole.starts_with('-'), kept, power))
}

impl<N: Into<serde_json::Number>> From<N> for Number {
    fn from(number: N) -> Self {
        Self(Repr::Machine(number.into()))
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Repr::Machine(number) => number.fmt(f),
            Repr::Long(text) => f.write_str(text),
        }
    }
}

impl Serialize for Number {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Repr::Machine(number) => number.serialize(serializer),
            Repr::Long(text) => serde_json::from_str::<&RawValue>(text)
                .map_err(serde::ser::Error::custom)?
                .serialize(serializer),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_long_only_if_the_machine_would_change_it() {
        for (literal, written) in [
            ("18446744073709551615", None),
            ("-9223372036854775808", None),
            ("19.90", Some("19.9")),
            ("1E2", Some("100.0")),
            ("0.000000000000000000000000", Some("0.0")),
            ("0.30000000000000004", None),
            ("5e-324", None),
        ] {
            let number = Number::parse(literal).unwrap();
            assert_eq!(number.as_long(), None, "{literal}");
            assert_eq!(number.to_string(), written.unwrap_or(literal));
        }
        for literal in [
            "18446744073709551616",
            "100000000000000000000",
            "-9223372036854775809",
            "0.10000000000000001",
            "1e400",
            "1e-400",
            "1e99999999999999999999",
        ] {
            assert_eq!(Number::parse(literal).unwrap().as_long(), Some(literal));
        }
        for wrong in ["", "01", "1.", ".5", "+1", "1 ", "--1", "1e", "NaN"] {
            assert_eq!(Number::parse(wrong), None, "{wrong}");
        }
    }

    #[test]
    fn ids_that_round_to_one_double_differ() {
        let equal = |a, b| Number::parse(a).unwrap().equals(&Number::parse(b).unwrap());
        assert!(!equal("20000000000000000001", "20000000000000000002"));
        assert!(!equal("18446744073709551616", "18446744073709551615"));
        assert!(equal("20000000000000000001", "2000000000000000000.10e1"));
        assert!(equal("1", "1.0") && equal("0.1", "0.10000000000000001"));
    }
}
