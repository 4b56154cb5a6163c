//! Random nested workflows for the plugin `t`.
//!
//! A step's name is unique, and its first letter tells the invariants about it: `b` is a boundary,
//! inside which things may be rolled back while the run goes on, and `x` is `async: false`.

use std::collections::{HashMap, HashSet};

use fastrand::Rng;
use serde_json::{Map, Value, json};

pub struct Generated {
    /// The entry comes first.
    pub files: Vec<(String, String)>,
    /// The siblings that each step waits for.
    pub needs: HashMap<String, Vec<String>>,
    pub concurrency: usize,
    /// The `once` steps whose `retry` names no code.
    pub once: HashSet<String>,
    /// The steps whose `retry` names codes, for which a body is run again over a `once` step.
    pub naming_codes: HashSet<String>,
}

struct Generator<'a> {
    random: &'a mut Rng,
    workflow: Generated,
    /// One in so many steps goes wrong.
    luck: u32,
    steps_left: usize,
}

pub fn generate(random: &mut Rng, size: usize) -> Generated {
    let workflow = Generated {
        files: Vec::new(),
        needs: HashMap::new(),
        concurrency: *random.choice(&[1, 1, 2, 3, 64]).unwrap(),
        once: HashSet::new(),
        naming_codes: HashSet::new(),
    };
    let mut generator = Generator {
        luck: random.u32(3..20),
        random,
        workflow,
        steps_left: size,
    };
    generator.file("main.yaml".into(), 0);
    generator.workflow.files.reverse();
    generator.workflow
}

impl Generator<'_> {
    fn one_in(&mut self, chances: u32) -> bool {
        self.random.u32(..chances) == 0
    }

    fn any(&mut self, values: Value) -> Value {
        self.random
            .choice(values.as_array().unwrap())
            .unwrap()
            .clone()
    }

    fn file(&mut self, name: String, depth: usize) {
        let mut file = json!({"steps": self.steps(depth, &[], false)});
        if self.one_in(12) {
            file["deadline"] = format!("{}ms", self.random.u32(1..150)).into();
        }
        if self.one_in(8) {
            file["middleware"] = json!([{"init": "t/hook", "halt": "t/hook", "error": "t/hook", "complete": self.any(json!(["t/hook", "t/hook", "t/bad_hook"]))}]);
        } else if self.one_in(16) {
            file["middleware"] = json!([{"event": "t/hook"}]);
        }
        if depth > 0 && self.one_in(3) {
            file["concurrency"] = 1.into();
        }
        if depth == 0 && self.one_in(10) {
            file["lock"] = "key".into();
        }
        self.workflow.files.push((name, file.to_string()));
    }

    /// `outer` has steps that the body may read. An emitted body holds no expression and names no file.
    fn steps(&mut self, depth: usize, outer: &[String], is_emitted: bool) -> Value {
        let mut steps = Map::new();
        for _ in 0..self.random.usize(1..=if depth == 0 { 6 } else { 3 }) {
            self.steps_left = self.steps_left.saturating_sub(1);
            let needs: Vec<_> = steps
                .keys()
                .filter(|_| self.random.bool())
                .cloned()
                .collect();
            let readable = [outer, &needs].concat();
            let number = self.workflow.needs.len();
            self.workflow.needs.insert(number.to_string(), Vec::new());
            let (letter, mut step) = match depth < 3 && self.steps_left > 0 && self.one_in(3) {
                true => self.with_body(depth + 1, &readable, is_emitted),
                false => self.leaf(&readable, is_emitted),
            };
            if !needs.is_empty() {
                step["wait_for"] = json!(needs);
            }
            if !is_emitted && self.one_in(15) {
                step["when"] = self.any(json!(["${{ false }}", "${{ run.id }}"]));
            }
            if step["once"] == true && step["retry"]["on"].is_null() {
                self.workflow.once.insert(format!("{letter}{number}"));
            }
            if step["retry"]["on"][0].is_string() {
                self.workflow
                    .naming_codes
                    .insert(format!("{letter}{number}"));
            }
            self.workflow
                .needs
                .insert(format!("{letter}{number}"), needs);
            steps.insert(format!("{letter}{number}"), step);
            if self.steps_left == 0 {
                break;
            }
        }
        steps.into()
    }

    fn leaf(&mut self, readable: &[String], is_emitted: bool) -> (char, Value) {
        let is_unlucky = self.one_in(self.luck);
        let compensate = self.any(json!([[], [], ["retry", "done"], ["recovered"]]));
        let mut step = match self.random.u32(..20) {
            0 => return ('s', json!({"sleep": "15ms"})),
            1 => {
                let keys = json!([{}, {"timeout": "30ms", "default": 1}, {"timeout": "30ms"}, {"correlation_id": "id"}]);
                return ('s', json!({"interrupt": self.any(keys)}));
            }
            2 if is_unlucky => return ('s', json!({"flunk": "no"})),
            3 | 4 if !is_emitted => {
                json!({"uses": "t/bare", "with": {}, "undo": {"uses": "t/remove", "with": {"key": "${{ result ~ '' }}"}}})
            }
            5..=8 => json!({"uses": "t/guarded", "with": {"compensate": compensate}}),
            9..=11 => json!({"uses": "t/mail", "with": {}}),
            12 => json!({"uses": "t/guarded_mail", "with": {"compensate": compensate}}),
            _ => json!({"uses": "t/do", "with": {}}),
        };
        step["with"]["run"] = match is_unlucky {
            true => self.any(json!([
                ["failed"],
                ["failed"],
                ["trap"],
                ["timeout"],
                ["unanswered"],
                ["gateway"],
                ["failed", "done"],
                ["trap", "done"],
                ["throttled", "done"],
                ["trap", "failed"],
                ["gateway", "failed"]
            ])),
            false => self.any(json!([
                [],
                [],
                [],
                [],
                [],
                ["retry", "done"],
                ["busy", "busy", "done"],
                ["halt"]
            ])),
        };
        if step["uses"] == "t/mail" && self.one_in(4) {
            step["with"]["run"] = json!(["gateway"]);
        }
        if self.one_in(2 * self.luck) {
            step["with"]["undo"] = self.any(json!([
                ["retry", "done"],
                ["failed", "done"],
                ["trap", "done"],
                ["failed"]
            ]));
        } else if is_unlucky && self.one_in(4) {
            step["with"]["compensate"] = self.any(json!([["failed"], ["retry"]]));
            step["retry"] = json!({"max": 1, "on": [], "delay": "10ms"});
        }
        self.add_retry_and_once(&mut step);
        if is_unlucky && self.one_in(3) {
            let can_sweep = !step["uses"].as_str().unwrap().ends_with("mail");
            step["compensate"] = match can_sweep && self.random.bool() {
                true => self.any(json!([{"uses": "t/sweep"}, {"uses": "t/sweep", "recover": 1}])),
                false => json!({"recover": 1}),
            };
        }
        if let Some(name) = self.random.choice(readable).filter(|_| !is_emitted) {
            step["with"]["reads"] = self.any(json!([
                format!("${{{{ steps.{name} }}}}"),
                format!("${{{{ [steps.{name}] | length }}}}")
            ]));
        }
        if !self.one_in(10) {
            return ('s', step);
        }
        step["async"] = false.into();
        ('x', step)
    }

    fn add_retry_and_once(&mut self, step: &mut Value) {
        if self.one_in(3) {
            step["retry"] = json!({"max": self.random.u32(..3), "delay": "10ms"});
            match self.random.u32(..6) {
                0 => step["retry"]["on"] = json!(["failed", "trap", "interrupted"]),
                1 => step["retry"]["max_delay"] = "20ms".into(),
                _ => {}
            }
        }
        if self.one_in(5) {
            step["once"] = true.into();
        }
    }

    fn with_body(&mut self, depth: usize, readable: &[String], is_emitted: bool) -> (char, Value) {
        let kind = self.random.u32(..if is_emitted { 6 } else { 8 });
        if kind == 7 {
            let steps = self.steps(depth, &[], true);
            return (
                's',
                json!({"uses": "t/do", "with": {"run": ["expand"], "steps": steps}}),
            );
        }
        let steps = if kind == 6 {
            Value::Null
        } else {
            self.steps(depth, readable, is_emitted)
        };
        let (mut letter, mut step) = match kind {
            0 | 1 => self.map(steps),
            2 => (
                's',
                json!({"switch": {"on": 1, "cases": [{"equals": 0, "steps": {}}, {"equals": 1, "steps": steps}]}}),
            ),
            3 => (
                's',
                json!({"recurse": {"max_iterations": 2, "steps": steps}}),
            ),
            4 if self.random.bool() => (
                's',
                json!({"group": {"before": "t/do", "steps": steps, "after": "t/do"}}),
            ),
            4 => ('s', json!({"group": {"steps": steps}})),
            5 => {
                let with = self.any(json!([{}, {"times": 2}, {"times": 2, "swallow": true}, {"run": ["failed", "done"]}, {"run": ["trap"]}]));
                let uses = self.any(json!(["t/wrap", "t/wrap", "t/guarded_wrap"]));
                let mut step = json!({"with": with, "around": {"uses": uses, "steps": steps}});
                step["with"]["compensate"] = self.any(json!([[], [], ["retry", "done"]]));
                self.add_retry_and_once(&mut step);
                ('b', step)
            }
            _ => {
                let file = format!("child{}.yaml", self.workflow.needs.len());
                self.file(file.clone(), depth);
                if self.one_in(4) {
                    return ('s', json!({"spawn": file}));
                }
                ('s', json!({"compose": file}))
            }
        };
        if self.one_in(4) {
            (letter, step["retry"]) = ('b', json!({"max": 1, "delay": "10ms"}));
        }
        if kind == 5 && self.one_in(4) {
            step["compensate"] = self.any(json!([{"recover": 1}, {"uses": "t/sweep"}]));
        } else if kind != 5 && self.one_in(5) {
            (letter, step["compensate"]) = (
                'b',
                self.any(
                    json!([{"recover": 1}, {"uses": "t/echo"}, {"uses": "t/echo", "recover": 1}]),
                ),
            );
        }
        (letter, step)
    }

    fn map(&mut self, steps: Value) -> (char, Value) {
        let page = json!({"items": [1], "next": "same"});
        let mut map = self.any(json!([
            {"source": []},
            {"source": [1, 2]},
            {"source": [1, 2]},
            {"source": [1, 2, 3]},
            {"pages": {"uses": "t/pages", "with": {"total": 3}}, "batch_size": 2},
            {"pages": {"uses": "t/pages", "with": {"script": [page, page, {"items": []}]}}}
        ]));
        (map["steps"], map["concurrency"], map["keep"]) = (
            steps,
            self.random.u32(1..4).into(),
            self.random.bool().into(),
        );
        if !self.one_in(3) {
            return ('s', json!({"map": map}));
        }
        map["on_error"] = "collect".into();
        ('b', json!({"map": map}))
    }
}
