//! The value of a number's text, whatever its length.

use std::cmp::Ordering;

/// The most zeros that an exponent may add to an integer.
const MAX_ZEROS: usize = 10_000;

/// `0.digits` times ten to the power `point`.
#[derive(Debug, PartialEq, Eq)]
pub struct Decimal {
    sign: Ordering,
    point: i64,
    /// With no zero at either end, so that each value has one form.
    digits: String,
}

impl Decimal {
    /// Reads digits with an optional sign, point and exponent.
    pub fn parse(text: &str) -> Option<Self> {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let ((is_negative, mantissa), (is_tiny, exponent)) = (signed(mantissa), signed(exponent));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let all = [whole, fraction].concat();
        let is_digits = |it: &str| !it.is_empty() && it.bytes().all(|it| it.is_ascii_digit());
        if !is_digits(&all) || !is_digits(exponent) {
            return None;
        }
        let exponent = exponent.parse().unwrap_or(i64::MAX);
        let significant = all.trim_start_matches('0');
        let point = (significant.len() as i64 - fraction.len() as i64).saturating_add(if is_tiny {
            -exponent
        } else {
            exponent
        });
        let (sign, point) = match significant {
            "" => (Ordering::Equal, 0),
            _ if is_negative => (Ordering::Less, point),
            _ => (Ordering::Greater, point),
        };
        Some(Self {
            sign,
            point,
            digits: significant.trim_end_matches('0').into(),
        })
    }

    /// The part before the point, as the text of an integer.
    pub fn whole(&self) -> Option<String> {
        if self.point <= 0 {
            return Some("0".into());
        }
        let length = usize::try_from(self.point).ok()?;
        let zeros = length.saturating_sub(self.digits.len());
        let sign = if self.sign.is_lt() { "-" } else { "" };
        (zeros <= MAX_ZEROS)
            .then(|| [sign, &self.digits[..length - zeros], &"0".repeat(zeros)].concat())
    }
}

fn signed(text: &str) -> (bool, &str) {
    let rest = text.strip_prefix(['-', '+']).unwrap_or(text);
    (text.starts_with('-'), rest)
}

impl Ord for Decimal {
    fn cmp(&self, other: &Self) -> Ordering {
        let size = (self.point, &self.digits).cmp(&(other.point, &other.digits));
        let within_sign = if self.sign.is_lt() {
            size.reverse()
        } else {
            size
        };
        self.sign.cmp(&other.sign).then(within_sign)
    }
}

impl PartialOrd for Decimal {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
