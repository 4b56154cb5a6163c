//! Gives templates their values. Plain paths are followed here, and the rest is left to the sandbox.

use backstitch_core::expression::{Address, Expression, Reference, Segment, Template};
use backstitch_core::json::MAX_DEPTH;
use backstitch_core::plan::Call;
use backstitch_core::{Failure, Json, Name, code};
use backstitch_mask::MASK;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::protocol::{Arguments, Command, Evaluation, Reply, Sealed};
use crate::state::{Frame, SharedState};
use crate::tags::Tracer;

/// The names that an expression can read.
pub trait Variables {
    /// The value that a reference starts from, and how many segments of its path that took.
    fn start_of(&self, reference: &Reference) -> Option<(Json, usize)>;

    /// What finds sensitive values in the text of the templates themselves.
    fn tracer(&self) -> Option<&Tracer> {
        None
    }
}

impl Variables for Json {
    fn start_of(&self, reference: &Reference) -> Option<(Json, usize)> {
        Some((self.get(&reference.root)?.clone(), 0))
    }
}

/// The parts of a value that are mentioned.
enum Captured {
    All(Json),
    Some(IndexMap<Name, Captured>),
}

impl Captured {
    fn insert(&mut self, keys: &[&Name], value: Json) {
        match (self, keys) {
            (all, []) => *all = Self::All(value),
            (Self::Some(parts), [key, rest @ ..]) => {
                let part = parts
                    .entry((*key).clone())
                    .or_insert_with(|| Self::Some(IndexMap::new()));
                part.insert(rest, value);
            }
            (Self::All(_), _) => {}
        }
    }

    fn into_json(self) -> Json {
        match self {
            Self::All(value) => value,
            Self::Some(parts) => {
                Json::object(parts.into_iter().map(|(key, part)| (key, part.into_json())))
            }
        }
    }
}

/// A map of just what `references` read, so that its cost does not grow with the rest of the run.
pub(super) fn capture<'a>(
    references: impl IntoIterator<Item = &'a Reference>,
    variables: &dyn Variables,
) -> Json {
    let mut captured = Captured::Some(IndexMap::new());
    for reference in references {
        let Some((mut value, taken)) = variables.start_of(reference) else {
            continue;
        };
        let mut keys = vec![&reference.root];
        for (at, segment) in reference.path.iter().enumerate() {
            let Segment::Key(key) = segment else { break };
            if at >= taken {
                // A value that lacks the key is kept whole, so that the error can say what was there.
                let Some(inner) = value.get(key).cloned() else {
                    break;
                };
                value = inner;
            }
            keys.push(key);
        }
        captured.insert(&keys, value);
    }
    captured.into_json()
}

/// Everything that a call's `with` and `options` read.
pub(super) fn references_of(call: &Call) -> impl Iterator<Item = &Reference> {
    let expressions = call
        .with
        .iter()
        .chain(&call.options)
        .flat_map(Template::expressions);
    expressions.flat_map(|expression| &expression.references)
}

/// A template whose plain paths have been followed, and whose other expressions need the sandbox.
pub struct Resolution<'a> {
    template: &'a Template,
    /// One for each expression; `None` where the sandbox must answer.
    values: Vec<Option<Json>>,
}

impl<'a> Resolution<'a> {
    /// Follows the plain paths. An expression that `is_secret` picks reads as [`MASK`].
    pub fn begin(
        template: &'a Template,
        variables: &dyn Variables,
        is_secret: impl Fn(&Expression) -> bool,
    ) -> Result<Self, Failure> {
        let values =
            template
                .expressions()
                .iter()
                .map(|expression| match &expression.references[..] {
                    _ if is_secret(expression) => Ok(Some(MASK.into())),
                    [reference] if expression.plain => {
                        let (start, taken) = variables
                            .start_of(reference)
                            .ok_or_else(|| format!("`{reference}` is undefined"))?;
                        reference.follow(taken, &start).cloned().map(Some)
                    }
                    _ => Ok(None),
                });
        let values = values
            .collect::<Result<_, String>>()
            .map_err(|message| Failure::new(code::EXPRESSION, message))?;
        Ok(Self { template, values })
    }

    fn open(&self) -> impl Iterator<Item = &'a Expression> + Clone {
        let expressions = self.template.expressions().iter().zip(&self.values);
        expressions.filter_map(|(expression, value)| value.is_none().then_some(expression))
    }

    fn open_sources(&self) -> Vec<Name> {
        self.open().map(|it| it.source.clone()).collect()
    }

    /// The expressions that are left for the sandbox, and the map of variables that they read.
    pub fn question(&self, variables: &dyn Variables) -> Option<(Vec<Name>, Json)> {
        let read = self.variables_read(variables)?;
        Some((self.open_sources(), read))
    }

    /// `None` if no expression is left for the sandbox.
    fn variables_read(&self, variables: &dyn Variables) -> Option<Json> {
        let references = self.open().flat_map(|expression| &expression.references);
        self.values
            .contains(&None)
            .then(|| capture(references, variables))
    }

    /// The value, given the sandbox's answers. Text longer than `limit` is refused before it is made.
    pub fn finish(
        mut self,
        answers: Vec<Json>,
        addresses: &[Address],
        limit: u64,
    ) -> Result<Json, Failure> {
        let open = self.values.iter_mut().filter(|value| value.is_none());
        for (value, answer) in open.zip(answers) {
            *value = Some(answer);
        }
        let size = self
            .values
            .iter()
            .flatten()
            .fold(0, |size, value| value.size().saturating_add(size));
        check_size("what its expressions give", size, limit)?;
        let values = self.values.into_iter().flatten();
        if addresses.is_empty() {
            return Ok(self.template.assemble(values));
        }
        (self
            .template
            .assemble_arguments(&values.collect::<Vec<_>>(), addresses))
        .map_err(|why| Failure::new(code::INVALID_ARGUMENTS, why))
    }
}

pub(super) fn check_size(what: &str, size: u64, limit: u64) -> Result<(), Failure> {
    if size <= limit {
        return Ok(());
    }
    let message = format!(
        "{what} is {size} bytes, past the limit of {limit}; pass less data, or raise --max-value"
    );
    Err(Failure::new(code::SIZE_LIMIT, message))
}

/// Checks a value that goes into or comes out of a step.
pub(super) fn check_value(what: &str, value: &Json, limit: u64) -> Result<(), Failure> {
    if value.depth() > MAX_DEPTH {
        return Err(Failure::new(
            code::SIZE_LIMIT,
            format!("{what} nests more than {MAX_DEPTH} levels deep; flatten it"),
        ));
    }
    check_size(what, value.size(), limit)
}

/// Checks what a `with` key gave.
pub fn check_is_map(args: &Json) -> Result<(), Failure> {
    match args.as_map() {
        Some(_) => Ok(()),
        None => Err(Failure::new(
            code::INVALID_ARGUMENTS,
            format!("`with` must give a map, but gave {}", args.kind()),
        )),
    }
}

/// A template that waits for the sandbox. It keeps what it read, since the context can change.
#[derive(Serialize, Deserialize)]
struct Evaluating {
    /// One for each expression; `None` where the sandbox must answer.
    values: Vec<Option<Json>>,
    variables: Json,
}

impl Frame for Evaluating {
    const KIND: &'static str = "evaluate";
}

/// A call's `with`, while its `options` are resolved.
#[derive(Serialize, Deserialize)]
struct ResolvedWith(Json);

impl Frame for ResolvedWith {
    const KIND: &'static str = "with";
}

/// Resolves templates for one step.
pub(super) struct Resolver<'a> {
    pub shared: &'a SharedState,
    pub variables: &'a (dyn Variables + Sync),
    /// The largest value, in bytes.
    pub limit: u64,
}

impl Resolver<'_> {
    /// One expression may read several values, each as large as the limit.
    const VALUES_READ: u64 = 4;

    pub async fn evaluate(
        &self,
        evaluation: Evaluation,
        variables: Json,
    ) -> Result<Vec<Json>, Failure> {
        check_size(
            "what its expressions read",
            variables.size() / Self::VALUES_READ,
            self.limit,
        )?;
        match self
            .shared
            .ask(Command::Evaluate(evaluation, variables.clone()))
            .await
        {
            Reply::Evaluated(values) => values.map_err(|message| {
                Tracer::of_computing(&variables).failure(Failure::new(code::EXPRESSION, message))
            }),
            _ => unreachable!("a reply of another kind is refused"),
        }
    }

    pub async fn resolve(&self, template: &Template) -> Result<Json, Failure> {
        self.resolve_arguments(template, &[], |_| false).await
    }

    /// An expression that `is_secret` picks reads as [`MASK`].
    pub async fn resolve_arguments(
        &self,
        template: &Template,
        addresses: &[Address],
        is_secret: impl Fn(&Expression) -> bool,
    ) -> Result<Json, Failure> {
        let (resolution, variables) = match self.shared.saved() {
            Some(Evaluating { values, variables }) => {
                (Resolution { template, values }, Some(variables))
            }
            None => {
                let resolution = Resolution::begin(template, self.variables, is_secret)?;
                let read = resolution.variables_read(self.variables);
                (resolution, read)
            }
        };
        let answers = match variables {
            Some(variables) => Box::pin(self.evaluate_open(&resolution, variables)).await?,
            None => Vec::new(),
        };
        let value = resolution.finish(answers, addresses, self.limit)?;
        Ok(match self.variables.tracer() {
            Some(tracer) => tracer.value(&value),
            None => value,
        })
    }

    /// The values of the expressions that `resolution` has left for the sandbox.
    async fn evaluate_open(
        &self,
        resolution: &Resolution<'_>,
        variables: Json,
    ) -> Result<Vec<Json>, Failure> {
        let _progress = self.shared.track(Evaluating {
            values: resolution.values.clone(),
            variables: variables.clone(),
        });
        let is_tagged = variables.has_sensitive();
        let evaluation = Evaluation::Expressions(resolution.open_sources());
        let mut answers = self.evaluate(evaluation, variables).await?;
        if is_tagged {
            for (answer, expression) in answers.iter_mut().zip(resolution.open()) {
                let read = capture(&expression.references, self.variables);
                *answer = Tracer::of_computing(&read).value(answer);
            }
        }
        Ok(answers)
    }

    /// A call's arguments. For a supplied undo or compensation, `own` are those of its step, which
    /// it reads as `args`.
    pub async fn arguments(
        &self,
        call: &Call,
        own: Option<&Arguments>,
    ) -> Result<Arguments, Failure> {
        let sealed_args = own.filter(|own| own.sealed.is_some());
        let holds_secrets =
            |root: &str| root == "secrets" || (root == "args" && sealed_args.is_some());
        let is_secret = |expression: &Expression| {
            (expression.references.iter()).any(|reference| holds_secrets(&reference.root))
        };

        let mut arguments = Arguments::plain(match (self.shared.saved(), &call.with) {
            (Some(ResolvedWith(args)), _) => args,
            (None, Some(with)) => {
                (self.resolve_arguments(with, &call.addresses, is_secret)).await?
            }
            (None, None) => Json::empty_map(),
        });
        if let Some(options) = &call.options {
            let _progress = self.shared.track(ResolvedWith(arguments.args.clone()));
            arguments.options = self.resolve_arguments(options, &[], is_secret).await?;
        }
        // A secret inside a URL or a path must be encoded, and only the driver has its value.
        let marks = self.shared.with(|state| state.redactor.marks().cloned());
        let is_marked = |address: &Address| {
            (marks.as_ref().zip(arguments.args.get(&address.argument)))
                .is_some_and(|(marks, it)| marks.is_in(it))
        };
        if references_of(call).any(|it| holds_secrets(&it.root))
            || call.addresses.iter().any(is_marked)
        {
            let open = references_of(call).filter(|reference| !holds_secrets(&reference.root));
            let sealed = Sealed {
                with: call.with.clone(),
                options: call.options.clone(),
                variables: capture(open, self.variables),
                args: sealed_args.cloned(),
                added: Vec::new(),
                addresses: call.addresses.clone(),
            };
            arguments.sealed = Some(sealed.into());
        } else {
            check_is_map(&arguments.args)?;
        }
        Ok(arguments)
    }
}
