//! Each reference that is found in an expression is written in it.

#![no_main]

use backstitch_core::expression::Template;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(template) = Template::parse(text.into()) else {
        return;
    };
    for expression in template.expressions() {
        assert!(text.contains(&*expression.source));
        assert!(!expression.plain || expression.references.len() == 1);
        for reference in &expression.references {
            assert!(expression.source.contains(&*reference.root));
        }
    }
});
