//! Refuses a schema that would fetch something, or whose checks could take exponential time.
//!
//! Schemas come from tenants and plugins but run on the host, outside any sandbox.

use super::{SchemaError, follow};
use crate::Json;
use crate::diagnostic::quoted;
use crate::expression::Segment;

/// The largest schema, in bytes.
const MAX_SIZE: u64 = 1 << 20;

/// How many subschemas there may be, with every `$ref` written out.
const BUDGET: usize = 10_000;

/// What a regular expression counts as, since compiling one is slow.
const PATTERN_COST: usize = 50;

/// Subschemas, one inside another or reached by `$ref`.
const MAX_DEPTH: usize = 64;

pub(super) fn check(schema: &Json) -> Result<(), SchemaError> {
    let mut walk = CostWalk {
        root: schema,
        spent: 0,
        open: Vec::new(),
    };
    if schema.size() > MAX_SIZE {
        return Err(costly(format!("it is larger than {}MiB", MAX_SIZE >> 20)));
    }
    walk.visit(schema, 1).map(drop)
}

struct CostWalk<'a> {
    root: &'a Json,
    spent: usize,
    open: Vec<&'a Json>,
}

impl<'a> CostWalk<'a> {
    /// Returns the number of ways in which one part of a value can lead back to a schema that is
    /// being visited. Two ways would double the work at each level of the value. `repeats` is how
    /// often `schema` is applied.
    fn visit(&mut self, schema: &'a Json, mut repeats: usize) -> Result<usize, SchemaError> {
        let Some(keywords) = schema.as_map() else {
            return Ok(0);
        };
        if self.open.iter().any(|open| std::ptr::eq(*open, schema)) {
            return Ok(1);
        }
        if self.open.len() == MAX_DEPTH {
            return Err(costly(format!("it nests more than {MAX_DEPTH} deep")));
        }
        // These keywords apply their neighbours a second time.
        let twice = keywords
            .keys()
            .any(|keyword| keyword.starts_with("unevaluated"));
        repeats *= 1 + usize::from(twice);
        self.spend(repeats)?;

        self.open.push(schema);
        // `apart` is for subschemas that each get a different part of the value.
        let (mut together, mut apart) = (0, 0);
        for (keyword, value) in keywords {
            let (ways, shares_value) = self.keyword(keyword, value, repeats)?;
            if shares_value {
                together += ways.iter().sum::<usize>();
            } else {
                apart = ways.into_iter().fold(apart, usize::max);
            }
        }
        self.open.pop();
        match (together + apart) * (1 + usize::from(twice)) {
            ways @ (0 | 1) => Ok(ways),
            _ => Err(costly("it refers to itself in more than one branch".into())),
        }
    }

    /// Visits a keyword's subschemas, and tells whether they can meet on one part of a value.
    fn keyword(
        &mut self,
        keyword: &str,
        value: &'a Json,
        repeats: usize,
    ) -> Result<(Vec<usize>, bool), SchemaError> {
        let subschemas: Vec<_> = match (keyword, value) {
            ("$ref", Json::String(target)) => vec![self.resolve(target)?],
            ("$dynamicRef" | "$recursiveRef", _) => return Err(unsupported(keyword)),
            ("$id" | "id", Json::String(_)) if self.open.len() > 1 => {
                return Err(unsupported(keyword));
            }
            ("pattern", _) => self.spend(PATTERN_COST).map(|()| Vec::new())?,
            ("patternProperties", Json::Map(named)) => {
                self.spend(PATTERN_COST * named.len())?;
                named.values().collect()
            }
            ("properties" | "dependentSchemas" | "dependencies", Json::Map(named)) => {
                named.values().collect()
            }
            ("allOf" | "anyOf" | "oneOf" | "prefixItems" | "items", Json::List(several)) => {
                several.iter().collect()
            }
            (
                "items"
                | "additionalItems"
                | "additionalProperties"
                | "contains"
                | "not"
                | "if"
                | "then"
                | "else"
                | "propertyNames"
                | "contentSchema"
                | "unevaluatedItems"
                | "unevaluatedProperties",
                _,
            ) => vec![value],
            _ => Vec::new(),
        };
        let apart = matches!(
            keyword,
            "properties" | "additionalProperties" | "items" | "prefixItems" | "additionalItems"
        );
        let ways = subschemas
            .into_iter()
            .map(|schema| self.visit(schema, repeats));
        Ok((ways.collect::<Result<_, _>>()?, !apart))
    }

    fn resolve(&self, target: &str) -> Result<&'a Json, SchemaError> {
        let pointer = target.strip_prefix('#');
        // An escaped pointer could lead the validator somewhere other than it leads here.
        let found = pointer
            .filter(|pointer| {
                pointer.is_empty() || pointer.starts_with('/') && !pointer.contains('%')
            })
            .and_then(|pointer| follow(self.root, pointer));
        found.ok_or_else(|| SchemaError {
            path: vec![Segment::Key("$ref".into())],
            message: match pointer {
                Some(_) => format!("the `$ref` {} leads nowhere", quoted(target)),
                None => format!("the `$ref` {} leads outside the schema", quoted(target)),
            },
            help: Some("put the definition under `$defs`, and refer to `#/$defs/NAME`"),
        })
    }

    fn spend(&mut self, cost: usize) -> Result<(), SchemaError> {
        self.spent += cost;
        if self.spent > BUDGET {
            return Err(costly(format!(
                "written out, it has more than {BUDGET} parts"
            )));
        }
        Ok(())
    }
}

fn costly(why: String) -> SchemaError {
    SchemaError {
        path: Vec::new(),
        message: format!("this schema is too costly to check: {why}"),
        help: Some("simplify it, and leave the finer checks to a step"),
    }
}

fn unsupported(keyword: &str) -> SchemaError {
    SchemaError {
        path: Vec::new(),
        message: format!("`{keyword}` cannot be used inside a schema here"),
        help: Some("put shared parts under `$defs`, and refer to `#/$defs/NAME`"),
    }
}
