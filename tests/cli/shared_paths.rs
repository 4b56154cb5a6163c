//! Parallel steps of one run that change one path.

use std::fs;

use crate::support::Project;

const WRITES: &str = r#"
    steps:
      writes:
        map:
          source: [a, bb, ccc, a, dddd, bb, old, e]
          concurrency: 8
          steps:
            new: {uses: file/write, with: {path: /data/x/y/new, content: "${{ item }}"}}
            old: {uses: file/write, with: {path: /data/old, content: "${{ item }}"}}
      fail: {flunk: on purpose, wait_for: writes}
"#;

#[test]
fn parallel_writes_to_one_file_roll_back() {
    let project = Project::with(WRITES);
    project.write("data/old", "old");
    // The order of the writes, and of their undos, differs from run to run.
    for id in 0..4 {
        project
            .run(&format!("run main.yaml --allow-dir data=data --id {id}"))
            .exits(1)
            .says("on purpose");
        assert_eq!(project.show(&id.to_string())["status"], "failed");
        let entries = fs::read_dir(project.path("data")).unwrap();
        let names = Vec::from_iter(entries.map(|entry| entry.unwrap().file_name()));
        assert_eq!(names, ["old"]);
        assert_eq!(project.read("data/old"), "old");
    }
}
