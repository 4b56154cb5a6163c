//! Numbers that MiniJinja has no type for: integers past 128 bits, and decimals that a double
//! would round.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use minijinja::Value;
use minijinja::value::{DynObject, Object, ObjectRepr};

use crate::decimal::Decimal;

/// A number that is kept as its JSON text.
#[derive(Debug)]
pub struct BigNumber {
    pub text: String,
    /// What it is compared by.
    pub value: Decimal,
}

impl BigNumber {
    /// Holds any number, even a short one.
    pub fn holding(text: &str) -> Option<Value> {
        let mut value = Decimal::parse(text)?;
        // C's `%.17g` writes the double 0.3 as 0.29999999999999999, and means 0.3 by it.
        let double: f64 = text.parse().ok()?;
        if !is_integer(text) && Decimal::parse(&format!("{double:.16e}")).as_ref() == Some(&value) {
            value = Decimal::parse(&serde_json::to_string(&double).ok()?)?;
        }
        let text = text.into();
        Some(Value::from_object(Self { text, value }))
    }

    pub fn of(value: &Value) -> Option<&Self> {
        value.downcast_object_ref()
    }

    pub fn is_integer(&self) -> bool {
        is_integer(&self.text)
    }

    /// The nearest double, which may be infinite.
    pub fn double(&self) -> f64 {
        self.text.parse().unwrap_or(f64::NAN)
    }
}

impl Object for BigNumber {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Plain
    }

    fn custom_cmp(self: &Arc<Self>, other: &DynObject) -> Option<Ordering> {
        Some(self.value.cmp(&other.downcast_ref::<Self>()?.value))
    }

    fn render(self: &Arc<Self>, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

fn is_integer(text: &str) -> bool {
    !text.contains(['.', 'e', 'E'])
}

pub fn is_number(value: &Value) -> bool {
    value.is_number() || BigNumber::of(value).is_some()
}

/// Whether a JSON number is so short that 64 bits or a double surely hold it.
pub fn is_short(text: &str) -> bool {
    text.len() <= 15 && !text.contains(['e', 'E'])
}

/// The value of a JSON number, in one of MiniJinja's own types if that loses nothing.
pub fn parse(text: &str) -> Option<Value> {
    let native = if is_integer(text) {
        (text.parse::<i64>().map(Value::from))
            .or_else(|_| text.parse::<u64>().map(Value::from))
            .or_else(|_| text.parse::<i128>().map(Value::from))
            .or_else(|_| text.parse::<u128>().map(Value::from))
            .ok()
    } else {
        let (double, value) = (text.parse::<f64>().ok()?, Decimal::parse(text)?);
        let written = serde_json::to_string(&double).ok()?;
        (Decimal::parse(&written) == Some(value)).then(|| double.into())
    };
    native.or_else(|| BigNumber::holding(text))
}
