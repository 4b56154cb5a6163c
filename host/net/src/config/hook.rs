//! The settings of a webhook: a route that starts a run or answers an interrupt.

use std::time::Duration;

use backstitch_core::Json;
use backstitch_core::expression::{OPEN, Segment, Template};
use backstitch_core::units::parse_size;
use http::{HeaderName, Method};
use ring::hmac;
use toml::de::DeValue;

use super::reader::{ConfigReader, TomlTable, TomlValue};

/// The largest allowed value of a route's `max_body`.
pub const MAX_BODY: u64 = 64 << 20;

/// The fields of `request` that a route's expressions can read.
pub const REQUEST_FIELDS: [&str; 7] =
    ["method", "host", "path", "query", "headers", "body", "text"];

const DIGESTS: &[(&str, hmac::Algorithm)] = &[
    ("sha256", hmac::HMAC_SHA256),
    ("sha512", hmac::HMAC_SHA512),
    ("sha1", hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY),
];

/// A route that starts a tenant's run, or answers its interrupt.
pub struct Hook {
    /// The tenant that owns the run.
    pub tenant: String,
    /// What a request does.
    pub action: Action,
    /// How long the response waits for the run's result. It may be zero.
    pub wait: Duration,
    /// The HTTP methods that the route accepts.
    pub methods: Vec<Method>,
    /// The largest accepted body, in bytes.
    pub max_body: u64,
    /// The signature that a request must carry, if any.
    pub signature: Option<Signature>,
}

/// What a request does. Its templates read `request`.
pub enum Action {
    /// Starts a run.
    Start {
        /// The name that the workflow is deployed under.
        workflow: String,
        /// The run's inputs.
        inputs: Template,
        /// The deduplication key. A request that repeats one starts no new run.
        dedupe: Option<Template>,
    },
    /// Answers an interrupt.
    Interrupt {
        /// The id that the interrupt is waiting on.
        correlation_id: Template,
        /// The value that the interrupt receives.
        payload: Template,
    },
}

/// How a webhook's sender signs the request body.
pub struct Signature {
    /// The header that holds the HMAC.
    pub header: HeaderName,
    /// The text before the HMAC in that header. `None` accepts the usual `sha256=` and the like.
    pub prefix: Option<String>,
    /// The shared secret, with its digest algorithm.
    pub key: hmac::Key,
}

impl ConfigReader<'_> {
    pub(super) fn hook(&mut self, table: &TomlTable<'_>) -> Option<Hook> {
        let tenant = self
            .required(table, "tenant", "\"acme\"")
            .and_then(|it| self.name(it));
        let methods = table.get("methods").and_then(|it| {
            let method = |text: &str| text.to_uppercase().parse().ok();
            self.list(it, |reader, item| {
                reader.parsed(item, "a method", "write it as in \"POST\"", method)
            })
        });
        let max_body = table.get("max_body").and_then(|it| {
            let size = |text: &str| parse_size(text).ok().filter(|size| *size <= MAX_BODY);
            self.parsed(
                it,
                "a size of at most 64MiB",
                "write it as in \"256KiB\" or \"5MiB\"",
                size,
            )
        });
        Some(Hook {
            wait: table
                .get("wait")
                .and_then(|it| self.duration(it))
                .unwrap_or_default(),
            methods: methods.unwrap_or(vec![Method::POST]),
            max_body: max_body.unwrap_or(1 << 20),
            signature: table.get("signature").and_then(|it| self.signature(it)),
            action: self.action(table)?,
            tenant: tenant?,
        })
    }

    fn name(&mut self, value: &TomlValue<'_>) -> Option<String> {
        let is_name = |text: &str| {
            !text.is_empty() && !text.contains(['/', ' ']) && !text.contains(char::is_control)
        };
        self.parsed(
            value,
            "a name",
            "write the name that the server knows it by, which is no path or expression",
            |text| is_name(text).then(|| text.into()),
        )
    }

    fn action(&mut self, table: &TomlTable<'_>) -> Option<Action> {
        let Some(workflow) = table.get("workflow") else {
            let payload = self.mapping(table, "payload");
            let id = table.get("interrupt")?;
            let correlation_id = self.expression(id, |bare| Some(bare.into()))?;
            return Some(Action::Interrupt {
                correlation_id,
                payload: payload?,
            });
        };
        let header = |name: &str| {
            Some(format!(
                "request.headers['{}']",
                name.parse::<HeaderName>().ok()?
            ))
        };
        let dedupe = table
            .get("dedupe")
            .and_then(|it| self.expression(it, header));
        let inputs = self.mapping(table, "inputs");
        Some(Action::Start {
            workflow: self.name(workflow)?,
            inputs: inputs?,
            dedupe,
        })
    }

    /// The template under `key`, which defaults to the request's body.
    fn mapping(&mut self, table: &TomlTable<'_>, key: &str) -> Option<Template> {
        let Some(value) = table.get(key) else {
            return Template::parse("${{ request.body }}".into()).ok();
        };
        let source = self.json(value)?;
        if key == "inputs"
            && source.as_map().is_none()
            && !source.as_str().is_some_and(|it| it.starts_with(OPEN))
        {
            return self.refuse(
                value.span(),
                "the inputs are a table",
                "write them as in `{ sku = \"${{ request.body.sku }}\" }`",
            );
        }
        self.request_template(value, source)
    }

    /// A template. Text with no `${{ }}` is turned into an expression by `bare`.
    fn expression(
        &mut self,
        value: &TomlValue<'_>,
        bare: impl FnOnce(&str) -> Option<String>,
    ) -> Option<Template> {
        let text = self.parsed(
            value,
            "a header's name or an expression",
            "write it as in \"X-Delivery\" or \"${{ request.body.id }}\"",
            |text| match text.contains(OPEN) {
                true => Some(text.to_owned()),
                false => bare(text).map(|source| format!("{OPEN} {source} }}}}")),
            },
        )?;
        self.request_template(value, text.into())
    }

    fn request_template(&mut self, value: &TomlValue<'_>, source: Json) -> Option<Template> {
        let template = self.template(value.span(), source, "request")?;
        for reference in template.expressions().iter().flat_map(|it| &it.references) {
            match &reference.path[..] {
                [Segment::Key(field), ..] if !REQUEST_FIELDS.contains(&&**field) => {
                    return self.unknown(value.span(), "request field", field, &REQUEST_FIELDS);
                }
                [Segment::Key(field), Segment::Key(name), ..]
                    if &**field == "headers" && name.contains(char::is_uppercase) =>
                {
                    return self.refuse(
                        value.span(),
                        "a request's headers are named in lower case",
                        format!("write `{}`", name.to_lowercase()),
                    );
                }
                _ => {}
            }
        }
        Some(template)
    }

    fn json(&mut self, value: &TomlValue<'_>) -> Option<Json> {
        let number = match value.get_ref() {
            DeValue::String(text) => return Some((&**text).into()),
            DeValue::Boolean(flag) => return Some(Json::Bool(*flag)),
            DeValue::Datetime(time) => return Some(time.to_string().into()),
            DeValue::Array(items) => return items.iter().map(|item| self.json(item)).collect(),
            DeValue::Table(entries) => {
                let entries = entries
                    .iter()
                    .map(|(key, value)| Some((&**key.get_ref(), self.json(value)?)));
                return entries.collect::<Option<Vec<_>>>().map(Json::object);
            }
            DeValue::Integer(it) => i128::from_str_radix(it.as_str(), it.radix())
                .ok()
                .and_then(serde_json::Number::from_i128),
            DeValue::Float(it) => it
                .as_str()
                .parse()
                .ok()
                .and_then(serde_json::Number::from_f64),
        };
        number
            .map(|number| Json::Number(number.into()))
            .or_else(|| self.refuse(value.span(), "JSON has no such number", "put it in quotes"))
    }

    fn signature(&mut self, value: &TomlValue<'_>) -> Option<Signature> {
        let table = self.table(value, &["header", "secret", "algorithm", "prefix"])?;
        let header = self
            .required(&table, "header", "\"X-Signature\"")
            .and_then(|it| self.header_name(it));
        let digest = table
            .get("algorithm")
            .and_then(|it| self.choice(it, "algorithm", DIGESTS));
        let prefix = table.get("prefix").and_then(|it| self.text(it));
        let secret = self.required(&table, "secret", "\"${{ secrets.HOOK_KEY }}\"")?;
        let (key, _) = self.secret_text(secret)?;
        if key.is_empty() {
            return self.refuse(
                secret.span(),
                "anyone could sign with an empty secret",
                "write \"${{ secrets.HOOK_KEY }}\"",
            );
        }
        Some(Signature {
            header: header?,
            prefix: prefix.map(Into::into),
            key: hmac::Key::new(digest.unwrap_or(hmac::HMAC_SHA256), key.as_bytes()),
        })
    }
}
