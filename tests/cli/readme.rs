//! The README's commands, and the manual's links.

use std::fs;
use std::path::Path;

use crate::harness::*;

/// The README's shell examples, in order.
fn examples() -> Vec<String> {
    let readme = fs::read_to_string(repository().join("README.md")).unwrap();
    let body = |block: &str| block.split_once("```").unwrap().0.to_owned();
    readme.split("```sh\n").skip(1).map(body).collect()
}

#[test]
fn the_first_commands_are_the_demo_and_the_test_script() {
    let examples = examples();
    let mut commands = examples[0].lines().map(|line| line.split('#').next().unwrap().trim());
    let demo = commands.next().unwrap().strip_prefix("cargo run --release -- ").unwrap();
    raidd(&[demo, "--run", "nbdinfo \"$uri\""]).succeeds();
    assert!(
        tool(repository().join(commands.next().unwrap()), &["--help"]).succeeds().contains("test")
    );
}

#[test]
fn the_walk_through_ends_with_a_healthy_array() {
    let folder = temp_dir();
    let installed = Path::new(RAIDD).parent().unwrap().display();
    let path = format!("{installed}:{}", std::env::var("PATH").unwrap());
    let mut shell = tool("sh", &["-ec", &examples()[1..].concat()]);
    let printed = shell.env("PATH", path).current_dir(&folder).succeeds();
    assert!(printed.contains("health: healthy"), "{printed}");
}

#[test]
fn every_link_leads_to_a_file_and_every_page_is_in_the_readme() {
    let readme = repository().join("README.md");
    let pages = fs::read_dir(repository().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages: Vec<_> = pages.filter(|page| page.extension().unwrap_or_default() == "md").collect();
    for page in pages.iter().chain([&readme]) {
        let text = fs::read_to_string(page).unwrap();
        let targets = text.split("](").skip(1).map(|rest| rest.split([')', '#']).next().unwrap());
        for target in targets.filter(|target| !target.contains("://")) {
            assert!(page.parent().unwrap().join(target).exists(), "{page:?} links to {target}");
        }
    }
    let index = fs::read_to_string(&readme).unwrap();
    for page in &pages {
        assert!(index.contains(page.file_name().unwrap().to_str().unwrap()), "{page:?}");
    }
}
