//! OpenTelemetry's standard variables.
//!
//! As its specification asks, an empty one counts as unset, a word may be in any case, and a value
//! that cannot be used is warned of and ignored. The SDK itself reads `OTEL_BSP_*` and
//! `OTEL_EXPORTER_OTLP_COMPRESSION`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;

const DEFAULT_COLLECTOR: &str = "http://localhost:4318";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// Standard, and without effect here.
const UNSUPPORTED: [&str; 4] = [
    "OTEL_ATTRIBUTE_VALUE_LENGTH_LIMIT",
    "OTEL_CONFIG_FILE",
    "OTEL_EXPERIMENTAL_CONFIG_FILE",
    "OTEL_SPAN_ATTRIBUTE_VALUE_LENGTH_LIMIT",
];

pub struct OtelSettings {
    /// `None` if no spans are recorded.
    pub export: Option<Export>,
    /// Whether `traceparent` and `tracestate` are read and passed on.
    pub propagates: bool,
    pub warnings: Vec<String>,
}

pub struct Export {
    /// The whole URL.
    pub endpoint: Variable,
    pub is_json: bool,
    pub headers: HashMap<String, String>,
    pub timeout: Duration,
    pub authorities: Option<Variable>,
    pub client_certificate: Option<Variable>,
    pub client_key: Option<Variable>,
    pub resource: HashMap<String, String>,
    /// The share of traces that are recorded.
    pub ratio: f64,
    /// Whether a span with a parent is recorded just if that is.
    pub follows_parent: bool,
    pub max_span_attributes: Option<u32>,
    pub max_event_attributes: Option<u32>,
}

/// A value, and the variable or flag that gave it.
pub struct Variable {
    pub name: String,
    pub value: String,
}

impl Variable {
    pub fn path(&self) -> PathBuf {
        (&self.value).into()
    }
}

impl OtelSettings {
    /// `flag` is `--otlp-endpoint`, and `lookup` reads the environment.
    pub fn read(flag: Option<&str>, lookup: &dyn Fn(&str) -> Option<String>) -> Self {
        let mut reader = VariableReader {
            lookup,
            warnings: Vec::new(),
        };
        let propagators = reader.words("OTEL_PROPAGATORS", &["tracecontext", "none"]);
        Self {
            export: reader.export(flag),
            propagates: propagators.is_empty() || propagators.contains(&"tracecontext"),
            warnings: reader.warnings,
        }
    }
}

struct VariableReader<'a> {
    lookup: &'a dyn Fn(&str) -> Option<String>,
    warnings: Vec<String>,
}

impl VariableReader<'_> {
    fn export(&mut self, flag: Option<&str>) -> Option<Export> {
        let is_disabled = self.word(self.get("OTEL_SDK_DISABLED"), &["true", "false"]);
        let exporters = self.words("OTEL_TRACES_EXPORTER", &["otlp", "none"]);
        if is_disabled == Some("true") || exporters == ["none"] {
            return None;
        }
        let endpoint = self.endpoint(flag, exporters.contains(&"otlp"))?;
        for name in UNSUPPORTED {
            if self.get(name).is_some() {
                self.warnings
                    .push(format!("{name} is not supported, and is ignored"));
            }
        }
        self.word(self.of_exporter("COMPRESSION"), &["gzip", "none"]);
        let protocol = self.word(
            self.of_exporter("PROTOCOL"),
            &["http/protobuf", "http/json"],
        );
        let timeout = self.number(self.of_exporter("TIMEOUT"));
        let mut resource = self.pairs(self.get("OTEL_RESOURCE_ATTRIBUTES"));
        let service = self.get("OTEL_SERVICE_NAME").map(|it| it.value);
        let service = service.or(resource.remove("service.name"));
        resource.insert(
            "service.name".into(),
            service.unwrap_or("backstitch".into()),
        );
        let (follows_parent, ratio) = self.sampler();
        let max_attributes = self.number(self.get("OTEL_ATTRIBUTE_COUNT_LIMIT"));
        Some(Export {
            endpoint,
            is_json: protocol == Some("http/json"),
            headers: self.pairs(self.of_exporter("HEADERS")),
            timeout: match timeout {
                None => DEFAULT_TIMEOUT,
                // Zero stands for no limit.
                Some(0) => Duration::from_millis(u32::MAX.into()),
                Some(ms) => Duration::from_millis(ms.into()),
            },
            authorities: self.of_exporter("CERTIFICATE"),
            client_certificate: self.of_exporter("CLIENT_CERTIFICATE"),
            client_key: self.of_exporter("CLIENT_KEY"),
            resource,
            ratio,
            follows_parent,
            max_span_attributes: (self.number(self.get("OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT")))
                .or(max_attributes),
            max_event_attributes: (self.number(self.get("OTEL_EVENT_ATTRIBUTE_COUNT_LIMIT")))
                .or(max_attributes),
        })
    }

    /// Unlike most programs with an SDK, a server that was told nothing sends nothing.
    fn endpoint(&self, flag: Option<&str>, is_asked_for: bool) -> Option<Variable> {
        let given = |name: &str, value: &str| Variable {
            name: name.into(),
            value: value.into(),
        };
        let with_path = |base: Variable| Variable {
            value: format!("{}/v1/traces", base.value.trim_end_matches('/')),
            ..base
        };
        match flag {
            Some("") => None,
            Some(base) => Some(with_path(given("--otlp-endpoint", base))),
            None => self.get("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT").or_else(|| {
                let default =
                    is_asked_for.then(|| given("OTEL_TRACES_EXPORTER", DEFAULT_COLLECTOR));
                self.get("OTEL_EXPORTER_OTLP_ENDPOINT")
                    .or(default)
                    .map(with_path)
            }),
        }
    }

    fn sampler(&mut self) -> (bool, f64) {
        let names = [
            "always_on",
            "always_off",
            "traceidratio",
            "parentbased_always_on",
            "parentbased_always_off",
            "parentbased_traceidratio",
        ];
        let name = self.word(self.get("OTEL_TRACES_SAMPLER"), &names);
        let name = name.unwrap_or("parentbased_always_on");
        let ratio = match name.trim_start_matches("parentbased_") {
            "always_off" => Some(0.0),
            "traceidratio" => self.parse(
                self.get("OTEL_TRACES_SAMPLER_ARG"),
                "a number from 0 to 1",
                |text| text.parse().ok().filter(|it| (0.0..=1.0).contains(it)),
            ),
            _ => None,
        };
        (name.starts_with("parentbased_"), ratio.unwrap_or(1.0))
    }

    fn get(&self, name: &str) -> Option<Variable> {
        let value = (self.lookup)(name)?.trim().to_owned();
        (!value.is_empty()).then(|| Variable {
            name: name.into(),
            value,
        })
    }

    /// The exporter's setting for traces, or else the one for every signal.
    fn of_exporter(&self, setting: &str) -> Option<Variable> {
        self.get(&format!("OTEL_EXPORTER_OTLP_TRACES_{setting}"))
            .or_else(|| self.get(&format!("OTEL_EXPORTER_OTLP_{setting}")))
    }

    /// A warning does not quote the value, which may be a credential.
    fn parse<T>(
        &mut self,
        given: Option<Variable>,
        rule: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Option<T> {
        let Variable { name, value } = given?;
        let parsed = parse(&value);
        if parsed.is_none() {
            self.warnings
                .push(format!("a value of {name} is ignored; it takes {rule}"));
        }
        parsed
    }

    fn number(&mut self, given: Option<Variable>) -> Option<u32> {
        self.parse(given, "a whole number", |text| text.parse().ok())
    }

    fn word(&mut self, given: Option<Variable>, known: &[&'static str]) -> Option<&'static str> {
        self.parse(given, &known.join(" or "), |text| {
            known
                .iter()
                .copied()
                .find(|word| word.eq_ignore_ascii_case(text))
        })
    }

    /// The known words in a list with commas.
    fn words(&mut self, name: &str, known: &[&'static str]) -> Vec<&'static str> {
        let list = self.get(name).map(|it| it.value).unwrap_or_default();
        let items = list.split(',').map(str::trim).filter(|it| !it.is_empty());
        items
            .filter_map(|item| {
                self.word(
                    Some(Variable {
                        name: name.into(),
                        value: item.into(),
                    }),
                    known,
                )
            })
            .collect()
    }

    fn pairs(&mut self, given: Option<Variable>) -> HashMap<String, String> {
        let decode = |text: &str| {
            percent_decode_str(text.trim())
                .decode_utf8_lossy()
                .into_owned()
        };
        let pairs = self.parse(given, "KEY=VALUE pairs with commas between them", |text| {
            (text.split(',').filter(|pair| !pair.trim().is_empty()))
                .map(|pair| {
                    pair.split_once('=')
                        .map(|(key, value)| (decode(key), decode(value)))
                })
                .collect()
        });
        pairs.unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `variables` are like `NAME=VALUE NAME=VALUE`, without `OTEL_`.
    fn read(flag: Option<&str>, variables: &str) -> OtelSettings {
        OtelSettings::read(flag, &|name| {
            let prefix = format!("{}=", name.strip_prefix("OTEL_")?);
            let mut all = variables.split(' ');
            all.find_map(|it| it.strip_prefix(&prefix)).map(Into::into)
        })
    }

    #[test]
    fn the_endpoint_is_the_flag_then_the_signals_variable_then_the_general_one() {
        let general = "EXPORTER_OTLP_ENDPOINT=http://general/base/";
        let both = &format!("{general} EXPORTER_OTLP_TRACES_ENDPOINT=http://own/as-is");
        for (flag, variables, expected) in [
            (None, "", None),
            (None, "EXPORTER_OTLP_ENDPOINT=", None),
            (
                None,
                "TRACES_EXPORTER=OTLP",
                Some("http://localhost:4318/v1/traces"),
            ),
            (None, general, Some("http://general/base/v1/traces")),
            (None, both, Some("http://own/as-is")),
            (Some("http://flag"), both, Some("http://flag/v1/traces")),
            (Some(""), both, None),
            (Some("http://flag"), "SDK_DISABLED=True", None),
            (
                Some("http://flag"),
                "SDK_DISABLED=1",
                Some("http://flag/v1/traces"),
            ),
            (Some("http://flag"), "TRACES_EXPORTER=none", None),
        ] {
            let endpoint = read(flag, variables).export.map(|it| it.endpoint.value);
            assert_eq!(endpoint.as_deref(), expected, "{flag:?} {variables}");
        }
    }

    #[test]
    fn the_service_is_named_by_its_own_variable_then_by_the_resources() {
        let attributes = "RESOURCE_ATTRIBUTES=service.name=a%2Cb,zone=1";
        for (variables, expected) in [
            ("SERVICE_NAME=", "backstitch"),
            (attributes, "a,b"),
            (&format!("{attributes} SERVICE_NAME=own"), "own"),
        ] {
            let export = read(Some("http://flag"), variables).export.unwrap();
            assert_eq!(export.resource["service.name"], expected);
        }
    }

    #[test]
    fn a_value_that_cannot_be_used_is_named_and_not_shown() {
        for name in [
            "ATTRIBUTE_VALUE_LENGTH_LIMIT",
            "EXPORTER_OTLP_COMPRESSION",
            "EXPORTER_OTLP_HEADERS",
            "EXPORTER_OTLP_PROTOCOL",
            "EXPORTER_OTLP_TRACES_TIMEOUT",
            "PROPAGATORS",
            "SDK_DISABLED",
            "TRACES_EXPORTER",
            "TRACES_SAMPLER",
        ] {
            let settings = read(Some("http://flag"), &format!("{name}=hunter2"));
            let [warning] = &settings.warnings[..] else {
                panic!("{name}: {:?}", settings.warnings)
            };
            assert!(warning.contains(name) && !warning.contains("hunter2"));
            assert!(settings.propagates && settings.export.is_some());
        }
    }
}
