//! Man pages and completions, read by man and bash.

use crate::harness::*;

#[test]
fn every_command_has_a_man_page_with_its_examples() {
    let folder = temp_dir();
    let listed = raidd(&["generate", "man"]).arg(folder.path().join("new/man1")).succeeds();
    for name in ["raidd.1", "raidd-create.1", "raidd-sim-bus.1"] {
        assert!(listed.contains(name), "{listed}");
    }
    for path in listed.lines() {
        let mut man = tool("man", &["--warnings", "--local-file", path]);
        let page = man.env("MANWIDTH", "100").outcome().expect_code(0);
        assert_eq!(page.stderr, "", "{path}");
        let (_, examples) = page.stdout.split_once("\nEXAMPLE").expect(path);
        assert!(examples.lines().nth(1).unwrap().contains("raidd "), "{page}");
    }
}

#[test]
fn bash_completes_commands_and_options() {
    let script = r#"source <("$0" generate completions bash)
        COMP_WORDS=(raidd "$@") COMP_CWORD=$#
        _raidd raidd "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        echo "${COMPREPLY[@]}""#;
    let complete = |words: &[&str]| tool("bash", &["-c", script, RAIDD]).args(words).succeeds();
    assert_eq!(complete(&["cre"]), "create\n");
    assert_eq!(complete(&["create", "--lev"]), "--level\n");
}

#[test]
fn mistakes_are_named() {
    raidd(&["generate", "completions", "csh"]).fails_with("bash");
    raidd(&["generate", "man", "/dev/null/man1"]).fails_with("/dev/null/man1");
}
