//! Values that YAML may give as numbers or as text.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Scalar {
    Number(i64),
    Text(String),
}

impl fmt::Display for Scalar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl JsonSchema for Scalar {
    fn schema_name() -> Cow<'static, str> {
        "Scalar".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-int-or-string": true, "maxLength": 1024})
    }
}

/// An amount of a resource, such as `512Mi`.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub struct Quantity(Scalar);

impl fmt::Display for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl JsonSchema for Quantity {
    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "minimum": 0,
            "pattern": r"^[0-9]+(\.[0-9]+)?([KMGTPE]i|[mkMGTPE]|[eE][0-9]+)?$",
        })
    }
}

impl Quantity {
    pub fn bytes(&self) -> Option<u64> {
        bytes_of(&self.to_string())
    }

    /// In thousandths, which is as exact as Kubernetes is.
    pub fn millis(&self) -> u128 {
        (amount_of(&self.to_string()).unwrap_or(0.0) * 1000.0).round() as u128
    }
}

/// Reads a quantity as a number of bytes.
pub fn bytes_of(quantity: &str) -> Option<u64> {
    amount_of(quantity).map(|amount| amount as u64)
}

fn amount_of(quantity: &str) -> Option<f64> {
    let number = quantity.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let power = |letter| Some(i32::try_from("KMGTPE".find(letter)?).ok()? + 1);
    let unit = match quantity[number.len()..].chars().collect::<Vec<_>>()[..] {
        [] => 1.0,
        ['m'] => 1e-3,
        ['k'] => 1e3,
        [letter] => 1000f64.powi(power(letter)?),
        [letter, 'i'] => 1024f64.powi(power(letter)?),
        _ => return None,
    };
    Some(number.parse::<f64>().ok()? * unit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_size_is_read() {
        let sizes = [("512Mi", 512 << 20), ("1.5Gi", 3 << 29), ("2G", 2_000_000_000), ("1e3", 1000), ("7000m", 7)];
        for (text, bytes) in sizes {
            assert_eq!(bytes_of(text), Some(bytes), "{text}");
        }
        assert_eq!([bytes_of("Mi"), bytes_of("1Xi"), bytes_of("1MiB")], [None; 3]);
    }
}
