//! Reads typed values from TOML, and records each problem with its position.
//!
//! A method that returns `None` has recorded why. Any problem makes the whole file invalid.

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

pub type TomlValue<'t> = Spanned<DeValue<'t>>;
pub type TomlKey<'t> = Spanned<DeString<'t>>;

/// A table whose keys have been checked.
pub struct TomlTable<'t> {
    entries: &'t DeTable<'t>,
    pub span: Range<usize>,
}

impl<'t> TomlTable<'t> {
    pub fn get(&self, key: &str) -> Option<&'t TomlValue<'t>> {
        self.entries.get(key)
    }
}

pub struct ConfigReader<'a> {
    pub problems: Problems,
    /// Whether the section being read will be used. If not, its secrets and files are not loaded.
    pub is_used: bool,
    folder: &'a Path,
    secret: &'a dyn Fn(&str) -> Option<String>,
    secret_files: BTreeMap<String, PathBuf>,
}

impl<'a> ConfigReader<'a> {
    pub fn new(folder: &'a Path, secret: &'a dyn Fn(&str) -> Option<String>) -> Self {
        Self {
            problems: Problems::default(),
            is_used: false,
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

    /// Reports that `word` is not one of `known`. `noun` says what it should be, such as "key".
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

    fn mistyped<T>(&mut self, value: &TomlValue<'_>, needed: &str, help: &str) -> Option<T> {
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
    ) -> TomlTable<'t> {
        for key in entries
            .keys()
            .filter(|key| !known.contains(&&**key.get_ref()))
        {
            self.unknown::<()>(key.span(), "key", key.get_ref(), known);
        }
        TomlTable { entries, span }
    }

    pub fn table<'t>(&mut self, value: &'t TomlValue<'t>, known: &[&str]) -> Option<TomlTable<'t>> {
        match value.get_ref() {
            DeValue::Table(entries) => Some(self.keys(entries, value.span(), known)),
            _ => self.mistyped(value, "a table", &format!("write `{{ {} = … }}`", known[0])),
        }
    }

    /// The entries of a table whose keys the operator chooses.
    pub fn entries<'t>(
        &mut self,
        value: Option<&'t TomlValue<'t>>,
    ) -> Vec<(&'t TomlKey<'t>, &'t TomlValue<'t>)> {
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
        table: &TomlTable<'t>,
        key: &str,
        example: &str,
    ) -> Option<&'t TomlValue<'t>> {
        table.get(key).or_else(|| {
            self.refuse(
                table.span.clone(),
                format!("`{key}` is missing"),
                format!("add `{key} = {example}`"),
            )
        })
    }

    /// Reads each item of a list, which must not be empty.
    pub fn list<'t, T>(
        &mut self,
        value: &'t TomlValue<'t>,
        mut read: impl FnMut(&mut Self, &'t TomlValue<'t>) -> Option<T>,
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

    pub fn text<'t>(&mut self, value: &'t TomlValue<'t>) -> Option<&'t str> {
        value
            .get_ref()
            .as_str()
            .or_else(|| self.mistyped(value, "a string", "put it in quotes"))
    }

    pub fn flag(&mut self, value: &TomlValue<'_>) -> Option<bool> {
        value
            .get_ref()
            .as_bool()
            .or_else(|| self.mistyped(value, "a boolean", "write `true` or `false`"))
    }

    pub fn count(&mut self, value: &TomlValue<'_>) -> Option<u32> {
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

    /// A string that `parse` accepts. `noun` says what it should be, such as "a host".
    pub fn parsed<T>(
        &mut self,
        value: &TomlValue<'_>,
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
        value: &TomlValue<'_>,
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

    pub fn duration(&mut self, value: &TomlValue<'_>) -> Option<Duration> {
        let is_above_zero = |duration: &Duration| !duration.is_zero();
        self.parsed(
            value,
            "a duration above zero",
            "write it as in \"500ms\", \"10s\" or \"1m30s\"",
            |text| parse_duration(text).ok().filter(is_above_zero),
        )
    }

    pub fn header_name(&mut self, value: &TomlValue<'_>) -> Option<HeaderName> {
        self.parsed(
            value,
            "a header's name",
            "write it as in \"X-Request-Id\"",
            |text| text.parse().ok(),
        )
    }

    /// A path, relative to the configuration file's folder.
    pub fn path(&mut self, value: &TomlValue<'_>) -> Option<PathBuf> {
        Some(self.folder.join(self.text(value)?))
    }

    /// A template whose expressions may read only the variable `root`.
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

    pub fn secret_files(&mut self, value: Option<&TomlValue<'_>>) {
        for (name, source) in self.entries(value) {
            let table = self.table(source, &["file"]);
            let file = table.and_then(|table| self.required(&table, "file", "\"token.txt\""));
            let path = file.and_then(|file| self.path(file));
            self.secret_files
                .extend(path.map(|path| (name.get_ref().to_string(), path)));
        }
    }

    /// The text with each `${{ secrets.NAME }}` filled in, and those secrets' values. Problems never
    /// quote the values.
    pub fn secret_text(&mut self, value: &TomlValue<'_>) -> Option<(String, Vec<String>)> {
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
            values.push(if self.is_used {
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
