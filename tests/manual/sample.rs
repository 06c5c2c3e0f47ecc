//! Output, as a page shows it.

/// Whether a sample's numbers are the same in every run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Figures {
    Exact,
    Vary,
}

/// Lines that a command prints, in order. It may print others before, between and after them.
#[derive(Debug)]
pub(crate) struct Sample {
    text: String,
    figures: Figures,
}

impl Sample {
    pub(crate) fn new(text: String, figures: Figures) -> Self {
        Self { text, figures }
    }

    /// The first of its lines that is not in `printed`.
    pub(crate) fn missing_from(&self, printed: &str) -> Option<&str> {
        let mut printed = printed.lines().map(|line| self.words(line));
        let mut shown = self.text.lines().filter(|line| !matches!(line.trim(), "" | "..."));
        shown.find(|line| !printed.any(|words| words == self.words(line)))
    }

    /// A line's words, with `None` for those that differ from run to run.
    fn words<'a>(&self, line: &'a str) -> Vec<Option<&'a str>> {
        let varies = |word: &str| {
            let word = word.trim_matches(['(', ')', '%', ';']);
            let is_figure = word.parse::<f64>().is_ok();
            uuid::Uuid::parse_str(word).is_ok() || (is_figure && self.figures == Figures::Vary)
        };
        line.split_whitespace().map(|word| Some(word).filter(|word| !varies(word))).collect()
    }
}

#[test]
fn a_sample_that_was_made_up_is_noticed() {
    let sample = |figures| Sample::new("read 4 KiB\n...\ndone\n".to_owned(), figures);
    assert_eq!(sample(Figures::Exact).missing_from("a\nread  4 KiB\nb\ndone"), None);
    assert_eq!(sample(Figures::Exact).missing_from("done\nread 4 KiB"), Some("done"));
    assert_eq!(sample(Figures::Exact).missing_from("read 8 KiB\ndone"), Some("read 4 KiB"));
    assert_eq!(sample(Figures::Vary).missing_from("read 8 KiB\ndone"), None);
    assert_eq!(sample(Figures::Vary).missing_from("read 8 MiB\ndone"), Some("read 4 KiB"));
}
