//! The README is true, and no page links to nothing.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::{Project, repository};

#[test]
fn the_readme_command_runs_and_its_workflow_loads() {
    let (project, readme) = (
        Project::new(),
        fs::read_to_string(repository().join("README.md")).unwrap(),
    );
    for file in [
        "examples/quickstart/workflow.yaml",
        "examples/quickstart/orders.csv",
    ] {
        project.write(file, fs::read(repository().join(file)).unwrap());
    }
    let words = readme
        .lines()
        .find_map(|line| line.strip_prefix("cargo run --release -- "))
        .unwrap();
    project.run(&format!("{words} --fail-at summary")).exits(1);
    assert!(!project.path("examples/quickstart/out").exists());
    project.run(words).exits(0);
    assert!(project.path("examples/quickstart/out/ledger.csv").exists());

    project.write(
        "readme.yaml",
        readme
            .split("```yaml\n")
            .nth(1)
            .unwrap()
            .split("```")
            .next()
            .unwrap(),
    );
    project.run("check readme.yaml").exits(0);
}

fn pages_in(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .map(|path| {
            if path.is_dir() {
                path.join("README.md")
            } else {
                path
            }
        })
        .filter(|path| path.extension().is_some_and(|it| it == "md") && path.exists())
}

/// As GitHub names it.
fn anchor(heading: &str) -> String {
    let words = heading
        .trim_start_matches('#')
        .trim()
        .to_lowercase()
        .replace(' ', "-");
    words
        .chars()
        .filter(|c| c.is_alphanumeric() || "-_".contains(*c))
        .collect()
}

#[test]
fn links_lead_somewhere() {
    let (mut checked, mut broken) = (0, Vec::new());
    for page in [".", "docs", "examples", "tests"]
        .into_iter()
        .flat_map(|folder| pages_in(&repository().join(folder)))
    {
        let text = fs::read_to_string(&page).unwrap();
        let prose: String = text.split("```").step_by(2).collect();
        for link in prose
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next())
            .filter(|link| !link.contains("://"))
        {
            let (file, fragment) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            let has_heading = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == fragment)
            };
            checked += 1;
            if !target.exists() || !(fragment.is_empty() || has_heading()) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(checked > 0 && broken.is_empty(), "{broken:#?}");
}
