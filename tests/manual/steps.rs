//! What a page tells its reader to do.

use std::fs;
use std::path::Path;

use pulldown_cmark::{CodeBlockKind, Event, Parser, Tag};

use super::sample::{Figures, Sample};

/// Where a step is carried out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Place {
    Host,
    /// Under a kernel of its own, because it uses `sudo`.
    Guest,
    /// In a test of its own; see `readme.rs`.
    Elsewhere,
}

#[derive(Debug)]
pub(crate) enum Step {
    Run {
        commands: String,
        exit_code: i32,
        sample: Option<Sample>,
    },
    /// A command that is left running once it has printed `ready`.
    Start {
        command: String,
        ready: String,
    },
    /// Ctrl-C for the command that was started last.
    Interrupt {
        exit_code: i32,
    },
    Save {
        name: String,
        text: String,
    },
}

/// The steps of a page that belong in `place`.
pub(crate) fn steps(page: &Path, place: Place) -> Vec<Step> {
    let all = parse(&fs::read_to_string(page).unwrap());
    all.into_iter().filter(|(at, _)| *at == place).map(|(_, step)| step).collect()
}

fn parse(markdown: &str) -> Vec<(Place, Step)> {
    let mut reader = Reader::default();
    let mut events = Parser::new(markdown);
    while let Some(event) = events.next() {
        match event {
            Event::Html(html) | Event::InlineHtml(html) => reader.comment(html.trim()),
            Event::Start(Tag::CodeBlock(kind)) => {
                let CodeBlockKind::Fenced(language) = kind else { panic!("a block is not fenced") };
                let lines = events.by_ref().map_while(|event| match event {
                    Event::Text(text) => Some(text.into_string()),
                    _ => None,
                });
                reader.block(&language, lines.collect());
            }
            _ => {}
        }
    }
    assert!(reader.note.is_none(), "no block follows {:?}", reader.note);
    assert!(reader.running.is_empty(), "a command is started and never stopped");
    reader.steps
}

#[derive(Default)]
struct Reader {
    steps: Vec<(Place, Step)>,
    /// The comment that applies to the next block.
    note: Option<String>,
    running: Vec<Place>,
}

impl Reader {
    fn comment(&mut self, html: &str) {
        let Some(note) = html.strip_prefix("<!-- test: ") else { return };
        let note = note.strip_suffix(" -->").expect("a comment has a line to itself");
        if let Some(rest) = note.strip_prefix("Ctrl-C") {
            let exit_code = rest.strip_prefix(", exits ").map_or(0, |code| code.parse().unwrap());
            let place = self.running.pop().expect("Ctrl-C follows a command that runs on");
            self.steps.push((place, Step::Interrupt { exit_code }));
        } else {
            assert_eq!(self.note.replace(note.to_owned()), None, "a block takes one comment");
        }
    }

    fn block(&mut self, language: &str, text: String) {
        let note = self.note.take().unwrap_or_default();
        let (verb, object) = note.split_once(' ').unwrap_or((&note, ""));
        let place = if text.contains("sudo ") { Place::Guest } else { Place::Host };
        let run = |commands, exit_code| Step::Run { commands, exit_code, sample: None };
        let step = match (language, verb) {
            ("sh", "") => (place, run(text, 0)),
            ("sh", "exits") => (place, run(text, object.parse().unwrap())),
            ("sh", "elsewhere") => (Place::Elsewhere, run(text, 0)),
            ("sh", "awaits") => {
                self.running.push(place);
                (place, Step::Start { command: text, ready: object.to_owned() })
            }
            (_, "file") => (Place::Host, Step::Save { name: object.to_owned(), text }),
            ("text", "") => return self.sample(Sample::new(text, Figures::Exact)),
            ("text", "figures") => return self.sample(Sample::new(text, Figures::Vary)),
            _ => panic!("no test would look at this {language:?} block, marked {note:?}:\n{text}"),
        };
        self.steps.push(step);
    }

    fn sample(&mut self, new: Sample) {
        match self.steps.last_mut() {
            Some((Place::Host | Place::Guest, Step::Run { sample: sample @ None, .. })) => {
                *sample = Some(new);
            }
            _ => panic!("no command prints {new:?}"),
        }
    }
}

#[test]
#[should_panic = "no test would look at"]
fn a_block_of_another_kind_is_not_passed_over() {
    parse("```console\n$ raidd demo\n```\n");
}
