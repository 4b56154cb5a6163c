//! Long numbers and warnings, as an embedder gets them.

use backstitch::{Middleware, Start};
use serde_json::json;

use crate::support::{Calls, run};

struct Idle;

impl Middleware for Idle {}

#[tokio::test]
async fn a_long_integer_keeps_its_digits_and_reaches_rust_as_text() {
    let engine = Calls::default()
        .engine()
        .middleware(Idle)
        .build()
        .await
        .unwrap();
    let workflow = "
context: {id: 123456789012345678901, share: 0.12345678901234567890}
steps:
  native: {uses: t/do, with: '${{ context }}'}
  text: {collect: 'as ${{ context }}'}
return: ['${{ steps.native }}', '${{ steps.text }}', '${{ context.id }}']";
    let expected = json!([
        {"id": "123456789012345678901", "share": 0.123_456_789_012_345_68},
        r#"as {"id":123456789012345678901,"share":0.12345678901234567890}"#,
        "123456789012345678901",
    ]);
    assert_eq!(run(&engine, workflow, Start::new()).await.result, expected);
}

#[tokio::test]
async fn a_workflow_has_its_warnings() {
    let engine = Calls::default().engine().build().await.unwrap();
    let text = "steps: {a: {collect: {'${{ run.id }}': 1}}}";
    let workflow = engine.load_text("flows/main.yaml", text).await.unwrap();
    let [warning] = workflow.warnings().reported() else {
        panic!("{}", workflow.warnings())
    };
    assert_eq!((&*warning.file, warning.column), ("flows/main.yaml", 24));
}
