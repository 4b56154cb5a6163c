//! Checks the inputs that a run is given.

use super::{Input, Plan};
use crate::diagnostic::{Problems, escape, quoted};
use crate::expression::Segment;
use crate::{Json, json};

/// How many unknown inputs are named.
const MAX_UNKNOWN: usize = 100;

/// The keywords with which a schema can ask for text.
const TYPE_KEYWORDS: [&str; 9] = [
    "$ref", "allOf", "anyOf", "const", "enum", "if", "not", "oneOf", "type",
];

impl Plan {
    /// The inputs with their defaults, or every missing, unknown and invalid one.
    /// `given` is a map, or null for none. No message shows a value.
    pub fn check_inputs(&self, given: &Json) -> Result<Json, Vec<String>> {
        if given.as_map().is_none() && !given.is_null() {
            return Err(vec![format!(
                "the inputs must be a map, not {}",
                given.kind()
            )]);
        }
        let mut errors = Vec::new();
        let mut inputs = json::Map::new();
        for (name, input) in &self.inputs {
            // A default of null need not fit the schema, and may be given like any other default.
            if let Some(value) = given.get(name).filter(|value| !input.is_default(value)) {
                let path = vec![Segment::Key(name.clone())];
                errors.extend(input.schema.describe_violations("inputs", path, value));
            }
            match given.get(name).or(input.default.as_ref()) {
                Some(value) => inputs.insert(name.clone(), value.clone()),
                None => errors.push(escape(&format!("the input {} is missing", quoted(name)))),
            }
        }

        let mut suggestions = Problems::default();
        let names = given.as_map().into_iter().flat_map(|given| given.keys());
        let unknown = names.filter(|name| !self.inputs.contains_key(*name));
        errors.extend(unknown.take(MAX_UNKNOWN).map(|name| {
            let help = suggestions.suggest(name, "inputs", self.inputs.keys().map(|name| &**name));
            let help = help.map(|help| format!("; {help}")).unwrap_or_default();
            escape(&format!("there is no input {}{help}", quoted(name)))
        }));
        if errors.is_empty() {
            Ok(inputs.into())
        } else {
            Err(errors)
        }
    }

    /// Reads the VALUE of `-i NAME=VALUE` by the input's declared type, so that `01234` stays a
    /// string where a string is wanted. Whatever does not fit is left for
    /// [`check_inputs`](Self::check_inputs) to report.
    pub fn read_input(&self, name: &str, text: &str) -> Json {
        let input = self.inputs.get(name);
        let types = input.map(Input::types).unwrap_or_default();
        let allows = |wanted| types.contains(&wanted);
        let fits = |value: &Json| input.is_none_or(|input| input.schema.check(value).is_ok());
        let as_text = Json::from(text);
        // Any string satisfies `{minimum: 1}`, so only a schema that constrains the type can ask
        // for one.
        let constrains_type = |input: &Input| {
            TYPE_KEYWORDS
                .iter()
                .any(|it| input.schema.source().get(it).is_some())
        };
        let may_want_text = input.is_some_and(constrains_type);
        match Json::parse(text) {
            Ok(Json::String(_)) if allows("string") => as_text,
            // Where text will do, a long id stays text, which every language keeps whole.
            Ok(Json::Number(number))
                if number.as_long().is_some()
                    && number.is_integer()
                    && !allows("integer")
                    && !allows("number")
                    && fits(&as_text) =>
            {
                as_text
            }
            Ok(value)
                if !fits(&value) && (types == ["string"] || (may_want_text && fits(&as_text))) =>
            {
                as_text
            }
            Ok(value) => value,
            // JSON that nests too deeply must not pass as a string. Return an equally deep value,
            // which is refused later.
            Err(why) if why == json::too_deep() && !allows("string") => {
                (0..=json::MAX_DEPTH).fold(Json::Null, |inner, _| Json::from_iter([inner]))
            }
            // JSON has no `+5` or `007`, but people mean numbers by them.
            Err(_) if !allows("string") && (allows("integer") || allows("number")) => {
                let whole = text.trim().parse::<i64>();
                whole.map_or(as_text, |whole| Json::Number(whole.into()))
            }
            Err(_) => as_text,
        }
    }
}

impl Input {
    /// Whether it, or a part of it, is sensitive.
    pub fn has_sensitive(&self) -> bool {
        self.sensitive || self.schema.has_sensitive
    }

    /// `value` with what `hide` gives in place of each sensitive part. If that is `None`, the part's
    /// key is left out, and so is a list that holds it.
    pub fn hide_sensitive(
        &self,
        value: &Json,
        hide: &mut dyn FnMut(&Json) -> Option<Json>,
    ) -> Option<Json> {
        match self.sensitive {
            true => hide(value),
            false => self.schema.hide_sensitive(value, hide),
        }
    }

    /// What is left of `value` without its sensitive parts, if anything.
    pub fn without_sensitive(&self, value: &Json) -> Option<Json> {
        self.hide_sensitive(value, &mut |_| None)
    }

    pub(crate) fn is_default(&self, value: &Json) -> bool {
        self.default.as_ref() == Some(value)
    }

    /// The names under its schema's `type`.
    fn types(&self) -> Vec<&str> {
        match self.schema.source().get("type") {
            Some(Json::List(types)) => types.iter().filter_map(Json::as_str).collect(),
            one => one.and_then(Json::as_str).into_iter().collect(),
        }
    }
}
