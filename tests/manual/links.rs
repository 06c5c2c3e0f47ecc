//! Links, the index, and the shape of the reference pages.

use std::fs;
use std::path::{Path, PathBuf};

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

use super::{is_page, pages_in, walk_throughs};
use crate::harness::repository;

const INDEX: &str = "docs/README.md";

/// What a page links to, and what can be linked to in it.
#[derive(Default)]
struct Outline {
    /// Each a file, and an anchor in it or nothing.
    links: Vec<(PathBuf, String)>,
    anchors: Vec<String>,
}

impl Outline {
    fn of(page: &Path) -> Self {
        let markdown = fs::read_to_string(page).unwrap();
        let mut outline = Self::default();
        let mut text = String::new();
        for event in Parser::new_ext(&markdown, Options::ENABLE_TABLES) {
            match event {
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. })
                    if !dest_url.contains("://") =>
                {
                    let (file, anchor) = dest_url.split_once('#').unwrap_or((&dest_url, ""));
                    let file = match file {
                        "" => page.to_owned(),
                        file => page.parent().unwrap().join(file),
                    };
                    outline.links.push((file.canonicalize().unwrap_or(file), anchor.to_owned()));
                }
                Event::Start(Tag::Heading { .. }) => text.clear(),
                Event::Text(words) | Event::Code(words) => text.push_str(&words),
                Event::End(TagEnd::Heading(_)) => outline.anchors.push(anchor(&text)),
                _ => {}
            }
        }
        outline
    }
}

/// The anchor that GitHub and GitLab give a heading.
fn anchor(heading: &str) -> String {
    let kept = heading.chars().filter(|c| c.is_alphanumeric() || [' ', '-', '_'].contains(c));
    kept.collect::<String>().to_lowercase().replace(' ', "-")
}

fn reference_pages() -> Vec<PathBuf> {
    pages_in("docs").into_iter().filter(|page| !page.ends_with(INDEX)).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for page in [walk_throughs(), pages_in("docs")].concat() {
        for (file, anchor) in Outline::of(&page).links {
            let has_anchor = || is_page(&file) && Outline::of(&file).anchors.contains(&anchor);
            if !file.exists() || !(anchor.is_empty() || has_anchor()) {
                broken.push(format!("{} links to {}#{anchor}", page.display(), file.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_index_lists_every_page() {
    let links = Outline::of(&repository().join(INDEX)).links;
    for page in [pages_in("docs/guides"), reference_pages()].concat() {
        let page = page.canonicalize().unwrap();
        assert!(links.iter().any(|(file, _)| *file == page), "{INDEX} lacks {page:?}");
    }
}

#[test]
fn a_reference_page_says_what_it_covers_and_ends_with_where_to_go_next() {
    let has_shape = |page: &Path| {
        let markdown = fs::read_to_string(page).unwrap();
        let mut events = Parser::new_ext(&markdown, Options::ENABLE_TABLES);
        events.find(|event| matches!(event, Event::End(TagEnd::Heading(_))));
        events.next() == Some(Event::Start(Tag::Paragraph))
            && Outline::of(page).anchors.last().is_some_and(|last| last == "see-also")
    };
    let others: Vec<_> = reference_pages().into_iter().filter(|page| !has_shape(page)).collect();
    assert!(others.is_empty(), "{others:#?}");
}
