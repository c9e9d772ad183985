//! Every relative link in the README, the changelog and the manual leads to a file, and to a
//! heading in it if it names one.

use std::fs;
use std::path::{Path, PathBuf};

use dpillar_testing::repository;
use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

#[derive(Default)]
struct Page {
    links: Vec<String>,
    anchors: Vec<String>,
}

fn read(path: &Path) -> Page {
    let text = fs::read_to_string(path).unwrap();
    let (mut page, mut heading) = (Page::default(), String::new());
    for event in Parser::new_ext(&text, Options::ENABLE_TABLES) {
        match event {
            Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                page.links.push(dest_url.into_string());
            }
            Event::Start(Tag::Heading { .. }) => heading.clear(),
            Event::Text(words) | Event::Code(words) => heading += &words,
            Event::End(TagEnd::Heading(_)) => page.anchors.push(anchor(&heading)),
            _ => {}
        }
    }
    page
}

/// As GitHub makes it.
fn anchor(heading: &str) -> String {
    let mut anchor = heading.to_lowercase().replace(' ', "-");
    anchor.retain(|it| it.is_alphanumeric() || "-_".contains(it));
    anchor
}

fn pages_below(path: PathBuf) -> Vec<PathBuf> {
    if path.is_dir() {
        let entries = fs::read_dir(path).unwrap();
        return Vec::from_iter(entries.flat_map(|entry| pages_below(entry.unwrap().path())));
    }
    Vec::from_iter((path.extension() == Some("md".as_ref())).then_some(path))
}

fn resolves(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = match file {
        "" => page.into(),
        _ => page.with_file_name(file),
    };
    target.exists() && (anchor.is_empty() || read(&target).anchors.contains(&anchor.into()))
}

#[test]
fn every_relative_link_resolves() {
    let (mut checked, mut broken) = (0, Vec::new());
    let roots = ["README.md", "CHANGELOG.md", "docs"].map(|it| repository().join(it));
    for page in roots.into_iter().flat_map(pages_below) {
        for link in read(&page).links.iter().filter(|it| !it.contains("://")) {
            checked += 1;
            if !resolves(&page, link) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(checked > 0 && broken.is_empty(), "{}", broken.join("\n"));
}
