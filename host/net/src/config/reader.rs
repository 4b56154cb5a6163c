//! Takes values out of TOML, and notes each problem with its place.
//!
//! A method that gives `None` has noted why, and any problem refuses the whole file.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use backstitch_core::Json;
use backstitch_core::diagnostic::{Problem, Problems, listed, quoted};
use backstitch_core::document::Span;
use backstitch_core::expression::Template;
use backstitch_core::units::parse_duration;
use http::HeaderName;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use super::read_text;

pub type Value<'t> = Spanned<DeValue<'t>>;
pub type Key<'t> = Spanned<DeString<'t>>;

/// A table whose keys have been checked.
pub struct Table<'t> {
    entries: &'t DeTable<'t>,
    pub span: Range<usize>,
}

impl<'t> Table<'t> {
    pub fn get(&self, key: &str) -> Option<&'t Value<'t>> {
        self.entries.get(key)
    }
}

pub struct ConfigReader<'a> {
    pub problems: Problems,
    /// Whether what is being read will be used, and so needs its secrets and files.
    pub is_wanted: bool,
    folder: &'a Path,
    secret: &'a dyn Fn(&str) -> Option<String>,
    secret_files: BTreeMap<String, PathBuf>,
}

impl<'a> ConfigReader<'a> {
    pub fn new(folder: &'a Path, secret: &'a dyn Fn(&str) -> Option<String>) -> Self {
        Self {
            problems: Problems::default(),
            is_wanted: false,
            folder,
            secret,
            secret_files: BTreeMap::new(),
        }
    }

    pub fn refuse<T>(
        &mut self,
        span: Range<usize>,
        message: impl Into<String>,
        help: impl Into<String>,
    ) -> Option<T> {
        self.problems
            .add(Problem::new(Span::of_bytes(span), message).help(help));
        None
    }

    /// `noun` is like "key".
    pub fn unknown<T>(
        &mut self,
        span: Range<usize>,
        noun: &str,
        word: &str,
        known: &[&str],
    ) -> Option<T> {
        let help = self
            .problems
            .suggest(word, &format!("{noun}s"), known.iter().copied());
        let help = help.unwrap_or_else(|| match known {
            [] => format!("there are no {noun}s; add it"),
            _ => format!("write {}", listed(known.iter().copied().take(20), "or")),
        });
        self.refuse(span, format!("there is no {noun} {}", quoted(word)), help)
    }

    fn mistyped<T>(&mut self, value: &Value<'_>, needed: &str, help: &str) -> Option<T> {
        let found = value.get_ref().type_str();
        let article = if found.starts_with(['a', 'i']) {
            "an"
        } else {
            "a"
        };
        self.refuse(
            value.span(),
            format!("{needed} is needed, not {article} {found}"),
            help,
        )
    }

    pub fn keys<'t>(
        &mut self,
        entries: &'t DeTable<'t>,
        span: Range<usize>,
        known: &[&str],
    ) -> Table<'t> {
        for key in entries
            .keys()
            .filter(|key| !known.contains(&&**key.get_ref()))
        {
            self.unknown::<()>(key.span(), "key", key.get_ref(), known);
        }
        Table { entries, span }
    }

    pub fn table<'t>(&mut self, value: &'t Value<'t>, known: &[&str]) -> Option<Table<'t>> {
        match value.get_ref() {
            DeValue::Table(entries) => Some(self.keys(entries, value.span(), known)),
            _ => self.mistyped(value, "a table", &format!("write `{{ {} = … }}`", known[0])),
        }
    }

    /// Those of a table whose keys are the operator's to choose.
    pub fn entries<'t>(
        &mut self,
        value: Option<&'t Value<'t>>,
    ) -> Vec<(&'t Key<'t>, &'t Value<'t>)> {
        let entries = value.and_then(|value| match value.get_ref() {
            DeValue::Table(entries) => Some(entries),
            _ => self.mistyped(
                value,
                "a table",
                "write `{ name = … }`, or a heading in single brackets",
            ),
        });
        entries.into_iter().flatten().collect()
    }

    pub fn required<'t>(
        &mut self,
        table: &Table<'t>,
        key: &str,
        example: &str,
    ) -> Option<&'t Value<'t>> {
        table.get(key).or_else(|| {
            self.refuse(
                table.span.clone(),
                format!("`{key}` is missing"),
                format!("add `{key} = {example}`"),
            )
        })
    }

    /// Reads every item of a list that is not empty.
    pub fn list<'t, T>(
        &mut self,
        value: &'t Value<'t>,
        mut read: impl FnMut(&mut Self, &'t Value<'t>) -> Option<T>,
    ) -> Option<Vec<T>> {
        match value.get_ref() {
            DeValue::Array(items) if items.is_empty() => self.refuse(
                value.span(),
                "this list is empty",
                "give it at least one item",
            ),
            DeValue::Array(items) => {
                Some(items.iter().filter_map(|item| read(self, item)).collect())
            }
            _ => self.mistyped(
                value,
                "a list",
                "write `[…]` around a value, or `[[…]]` around a heading",
            ),
        }
    }

    pub fn text<'t>(&mut self, value: &'t Value<'t>) -> Option<&'t str> {
        value
            .get_ref()
            .as_str()
            .or_else(|| self.mistyped(value, "a string", "put it in quotes"))
    }

    pub fn flag(&mut self, value: &Value<'_>) -> Option<bool> {
        value
            .get_ref()
            .as_bool()
            .or_else(|| self.mistyped(value, "a boolean", "write `true` or `false`"))
    }

    pub fn count(&mut self, value: &Value<'_>) -> Option<u32> {
        let integer = value.get_ref().as_integer();
        let count = integer.and_then(|it| u32::from_str_radix(it.as_str(), it.radix()).ok());
        count.filter(|count| *count > 0).or_else(|| {
            self.refuse(
                value.span(),
                "a whole number above 0 is needed",
                "write it as in `2`, with no quotes",
            )
        })
    }

    /// Text that `parse` takes. `noun` is like "a host".
    pub fn parsed<T>(
        &mut self,
        value: &Value<'_>,
        noun: &str,
        help: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Option<T> {
        let Some(text) = value.get_ref().as_str() else {
            return self.mistyped(value, "a string", help);
        };
        parse(text).or_else(|| self.refuse(value.span(), format!("this is not {noun}"), help))
    }

    pub fn choice<T: Copy>(
        &mut self,
        value: &Value<'_>,
        noun: &str,
        choices: &[(&str, T)],
    ) -> Option<T> {
        let text = self.text(value)?;
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        let chosen = choices.iter().find(|(name, _)| *name == text);
        chosen
            .map(|(_, it)| *it)
            .or_else(|| self.unknown(value.span(), noun, text, &names))
    }

    pub fn duration(&mut self, value: &Value<'_>) -> Option<Duration> {
        let is_above_zero = |duration: &Duration| !duration.is_zero();
        self.parsed(
            value,
            "a duration above zero",
            "write it as in \"500ms\", \"10s\" or \"1m30s\"",
            |text| parse_duration(text).ok().filter(is_above_zero),
        )
    }

    pub fn header_name(&mut self, value: &Value<'_>) -> Option<HeaderName> {
        self.parsed(
            value,
            "a header's name",
            "write it as in \"X-Request-Id\"",
            |text| text.parse().ok(),
        )
    }

    /// A path, from the file's folder.
    pub fn path(&mut self, value: &Value<'_>) -> Option<PathBuf> {
        Some(self.folder.join(self.text(value)?))
    }

    /// A value whose expressions read no variable but `root`.
    pub fn template(&mut self, span: Range<usize>, source: Json, root: &str) -> Option<Template> {
        let template = match Template::parse(source) {
            Ok(template) => template,
            Err(error) => {
                self.problems
                    .add(Problem::new(Span::of_bytes(span), error.message).maybe_help(error.help));
                return None;
            }
        };
        let mut references = template.expressions().iter().flat_map(|it| &it.references);
        match references.find(|it| &*it.root != root) {
            Some(other) => self.refuse(
                span,
                format!("{} cannot be read here", quoted(&other.root)),
                format!("start from `{root}`"),
            ),
            None => Some(template),
        }
    }

    pub fn secret_files(&mut self, value: Option<&Value<'_>>) {
        for (name, source) in self.entries(value) {
            let table = self.table(source, &["file"]);
            let file = table.and_then(|table| self.required(&table, "file", "\"token.txt\""));
            let path = file.and_then(|file| self.path(file));
            self.secret_files
                .extend(path.map(|path| (name.get_ref().to_string(), path)));
        }
    }

    /// Text with its `${{ secrets.NAME }}` filled in, and the values that took. No problem quotes them.
    pub fn secret_text(&mut self, value: &Value<'_>) -> Option<(String, Vec<String>)> {
        let text = self.text(value)?;
        let template = self.template(value.span(), text.into(), "secrets")?;
        let mut values = Vec::new();
        for expression in template.expressions() {
            let name = match &expression.references[..] {
                [reference] if expression.plain && reference.path.len() == 1 => {
                    reference.first_key()
                }
                _ => None,
            };
            let Some(name) = name else {
                return self.refuse(
                    value.span(),
                    "a secret can only be put in as it is",
                    "write `${{ secrets.NAME }}`",
                );
            };
            values.push(if self.is_wanted {
                self.secret_value(value.span(), name)?
            } else {
                name.to_string()
            });
        }
        let text = template.assemble(values.iter().map(|value| value.as_str().into()));
        Some((text.to_text(), values))
    }

    fn secret_value(&mut self, span: Range<usize>, name: &str) -> Option<String> {
        let (value, help) = match self.secret_files.get(name) {
            Some(path) => match read_text(path) {
                Ok(text) => (Some(text), format!("put it in {}", path.display())),
                Err(error) => (None, format!("cannot read {}: {error}", path.display())),
            },
            None => (
                (self.secret)(name),
                format!(
                    "set the environment variable {name}, or add `{name} = {{ file = \"…\" }}` under `[secrets]`"
                ),
            ),
        };
        let value = value.map(|it| it.trim_end_matches(['\r', '\n']).to_owned());
        value
            .filter(|it| !it.is_empty())
            .or_else(|| self.refuse(span, format!("the secret {name} has no value"), help))
    }
}
