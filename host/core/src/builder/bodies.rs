//! The kinds of step that hold other steps.

use serde_json::Value;

use super::entries::{MapBuilder, Part};
use super::kind::{self, Kind, Nesting};
use super::{Call, Retry, Step};

impl<K: Nesting> Step<K> {
    /// Adds a step. It starts when the steps that it mentions have finished.
    pub fn step(mut self, name: impl Into<String>, step: Step<impl Kind>) -> Self {
        self.inner().map("steps").add(name, Part::Map(step.entries));
        self
    }

    /// `return`: the result. The default is that of the last step added.
    pub fn returns(mut self, result: impl Into<Value>) -> Self {
        self.inner().set("return", Part::of(result));
        self
    }
}

impl Step<kind::Map> {
    /// Runs its steps for each element of a list, which they see as `item`.
    ///
    /// ```
    /// # use backstitch_core::builder::{Step, expr};
    /// let ship = Step::map(expr("inputs.parcels"))
    ///     .concurrency(4)
    ///     .step("label", Step::uses("post/label").arg("to", expr("item.address")));
    /// ```
    pub fn map(source: impl Into<Value>) -> Self {
        Self::new(Part::Map(MapBuilder::with("source", Part::of(source))))
    }

    /// As [`map`](Self::map), over a call that gets `cursor` and `limit` and gives `{items, next}`.
    pub fn map_pages(pages: Call) -> Self {
        Self::new(Part::Map(MapBuilder::with(
            "pages",
            Part::Map(pages.entries),
        )))
    }

    /// Tries a call for a page again after a failure.
    pub fn page_retry(mut self, retry: impl Into<Retry>) -> Self {
        self.inner()
            .map("pages")
            .set("retry", Part::Map(retry.into().entries));
        self
    }

    /// A call for a page has no effect, so a rollback does not list it as left.
    pub fn page_read_only(mut self) -> Self {
        self.inner().map("pages").set("read_only", Part::of(true));
        self
    }

    /// The `limit` that pages are asked for. The default is 100.
    pub fn batch_size(mut self, limit: u32) -> Self {
        self.inner().set("batch_size", Part::of(limit));
        self
    }

    /// `as`: another name for `item`, which nested maps can still see.
    pub fn item_name(mut self, name: impl Into<String>) -> Self {
        self.inner().set("as", Part::of(name.into()));
        self
    }

    /// How many elements are in progress. The default is one.
    pub fn concurrency(mut self, elements: u32) -> Self {
        self.inner().set("concurrency", Part::of(elements));
        self
    }

    /// With `false`, results are in finishing order.
    pub fn ordered(mut self, ordered: bool) -> Self {
        self.inner().set("ordered", Part::of(ordered));
        self
    }

    /// `on_error: collect`: only a failing element rolls back, and each gives `{ok}` or `{error}`.
    pub fn collect_errors(mut self) -> Self {
        self.inner().set("on_error", Part::of("collect"));
        self
    }

    /// With `false`, results are counted instead of kept.
    pub fn keep(mut self, keep: bool) -> Self {
        self.inner().set("keep", Part::of(keep));
        self
    }
}

impl Step<kind::Recurse> {
    /// Runs its steps again and again, with each result as the next `args`. It needs
    /// [`until`](Self::until), [`max_iterations`](Self::max_iterations) or both.
    ///
    /// ```
    /// # use backstitch_core::builder::{Step, expr};
    /// let poll = Step::recurse()
    ///     .step("ask", Step::uses("jobs/status"))
    ///     .until(expr("result.done"))
    ///     .max_iterations(100);
    /// ```
    pub fn recurse() -> Self {
        Self::new(Part::Map(MapBuilder::default()))
    }

    /// Ends the loop when `condition`, which sees `result`, is truthy.
    pub fn until(mut self, condition: impl Into<Value>) -> Self {
        self.inner().set("until", Part::of(condition));
        self
    }

    /// Ends the loop, as a success, after this many iterations.
    pub fn max_iterations(mut self, iterations: u32) -> Self {
        self.inner().set("max_iterations", Part::of(iterations));
        self
    }
}

impl Step<kind::Group> {
    /// Runs its steps as one.
    pub fn group() -> Self {
        Self::new(Part::Map(MapBuilder::default()))
    }

    /// A `plugin/step` that gets the arguments and gives the body's `args`.
    pub fn before(mut self, step: impl Into<String>) -> Self {
        self.inner().set("before", Part::of(step.into()));
        self
    }

    /// A `plugin/step` that gets `{result}` and gives the group's result.
    pub fn after(mut self, step: impl Into<String>) -> Self {
        self.inner().set("after", Part::of(step.into()));
        self
    }
}

impl Step<kind::Around> {
    /// Calls `plugin/step`, which runs this step's steps any number of times.
    pub fn around(step: impl Into<String>) -> Self {
        Self::new(Part::Map(MapBuilder::with("uses", Part::of(step.into()))))
    }
}

impl Step<kind::Switch> {
    /// Runs the first case that matches.
    ///
    /// ```
    /// # use backstitch_core::builder::{Body, Step, expr};
    /// let pay = Step::switch()
    ///     .on(expr("inputs.method"))
    ///     .case_equals("card", Body::default().step("charge", Step::uses("billing/charge")))
    ///     .case_when(expr("value is startingwith 'gift'"), Body::default().returns(0))
    ///     .default(Body::default().step("refuse", Step::flunk("Unknown method")));
    /// ```
    pub fn switch() -> Self {
        Self::new(Part::Map(MapBuilder::with("cases", Part::List(Vec::new()))))
    }

    /// What the cases test.
    pub fn on(mut self, value: impl Into<Value>) -> Self {
        self.inner().set("on", Part::of(value));
        self
    }

    /// Adds a case that matches when [`on`](Self::on) equals `value`.
    pub fn case_equals(self, value: impl Into<Value>, body: Body) -> Self {
        self.case(MapBuilder::with("equals", Part::of(value)), body)
    }

    /// Adds a case that matches when `condition`, which sees `value`, is truthy.
    pub fn case_when(self, condition: impl Into<Value>, body: Body) -> Self {
        self.case(MapBuilder::with("when", Part::of(condition)), body)
    }

    /// What runs when no case matches. Without it the result is null.
    pub fn default(mut self, body: Body) -> Self {
        self.inner().set("default", Part::Map(body.entries));
        self
    }

    fn case(mut self, mut test: MapBuilder, body: Body) -> Self {
        test.extend(body.entries);
        self.inner().push("cases", Part::Map(test));
        self
    }
}

/// The steps of one case of a [`switch`](Step::switch).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Body {
    entries: MapBuilder,
}

impl Body {
    /// Adds a step. It starts when the steps that it mentions have finished.
    pub fn step(mut self, name: impl Into<String>, step: Step<impl Kind>) -> Self {
        self.entries.map("steps").add(name, Part::Map(step.entries));
        self
    }

    /// `return`: the result. The default is that of the last step added.
    pub fn returns(mut self, result: impl Into<Value>) -> Self {
        self.entries.set("return", Part::of(result));
        self
    }
}
