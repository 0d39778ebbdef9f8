//! Lists the source. Keys may come in any order and more than once, and pages may be empty. A
//! listing either reaches the page that says it is the last, or fails.

use std::collections::BTreeSet;

use percent_encoding::percent_decode_str;

use super::fault::{Cause, Outcome};
use super::server::target;
use super::source::{Source, document};
use super::version::{Facts, Original, bare_etag, history, parse_time};
use super::xml::Element;

/// Amazon sends empty pages while it steps over deleted keys, but not without end.
const MAX_EMPTY_PAGES: u32 = 10_000;

/// The query that asks for a page.
type Position = Vec<(&'static str, String)>;

pub struct Listing<'a> {
    source: &'a Source,
    has_versions: bool,
    prefix: &'a str,
    page_size: &'static str,
    /// Absent after the last page.
    next: Option<Position>,
    visited: BTreeSet<[u8; 32]>,
    empty_pages: u32,
}

struct Page {
    entries: Vec<(String, Original)>,
    next: Option<Position>,
}

/// One key's history as it is now. `earlier` is what the source last listed for it.
pub async fn versions_of(
    source: &Source,
    has_versions: bool,
    key: &str,
    earlier: &[Original],
) -> Outcome<Vec<Original>> {
    let mut listing = Listing {
        prefix: key,
        page_size: "100",
        ..Listing::new(source, has_versions)
    };
    let mut found = Vec::new();
    let mut ids = BTreeSet::new();
    while let Some(page) = listing.next_page().await? {
        // A key should come before all that it is a prefix of, which may be most of the bucket.
        let is_past = page.iter().any(|(listed, _)| listed != key);
        let own = page.into_iter().filter(|(listed, _)| listed == key);
        found.extend(own.map(|it| it.1).filter(|it| ids.insert(it.id.clone())));
        // But not every source lists in order, so only the end of the listing shows that a version has gone.
        if is_past && earlier.iter().all(|it| ids.contains(&it.id)) {
            break;
        }
    }
    Ok(history(found))
}

/// Whether the first page of a listing by versions has any that is not `null`.
pub async fn shows_versions(source: &Source) -> bool {
    let page = Listing::new(source, true).next_page().await;
    let mut entries = page.into_iter().flatten().flatten();
    entries.any(|(_, version)| version.facts.is_versioned)
}

impl<'a> Listing<'a> {
    pub fn new(source: &'a Source, has_versions: bool) -> Self {
        Self {
            source,
            has_versions,
            prefix: "",
            page_size: "1000",
            next: Some(Vec::new()),
            visited: BTreeSet::new(),
            empty_pages: 0,
        }
    }

    /// Lists the versions in a folder.
    pub fn of_folder(source: &'a Source, folder: &'a str) -> Self {
        Self {
            prefix: folder,
            ..Self::new(source, true)
        }
    }

    pub async fn next_page(&mut self) -> Outcome<Option<Vec<(String, Original)>>> {
        let Some(position) = self.next.take() else {
            return Ok(None);
        };
        self.visited.insert(fingerprint(&position));
        let (call, root) = match self.has_versions {
            true => (("versions", ""), "ListVersionsResult"),
            false => (("list-type", "2"), "ListBucketResult"),
        };
        let mut query = vec![call, ("encoding-type", "url"), ("max-keys", self.page_size)];
        query.extend(Some(("prefix", self.prefix)).filter(|_| !self.prefix.is_empty()));
        query.extend(position.iter().map(|(name, value)| (*name, value.as_str())));
        let target = target(&self.source.bucket, "", &query);
        let read = |bytes: bytes::Bytes| {
            let page = self.read(&document(&bytes, root)?);
            page.map_err(|why| Cause::Passing.because(format_args!("the source's listing {why}")))
        };
        let page = self.source.fetch(&target, read).await?;
        self.empty_pages = match page.entries.is_empty() {
            true => self.empty_pages + 1,
            false => 0,
        };
        self.next = page.next;
        Ok(Some(page.entries))
    }

    fn read(&self, page: &Element) -> Result<Page, &'static str> {
        let is_encoded = page.get("EncodingType") == Some("url");
        let decode = |text: &str| match is_encoded {
            true => (percent_decode_str(&text.replace('+', " ")).decode_utf8())
                .map(String::from)
                .map_err(|_| "has a key that is not UTF-8"),
            false => Ok(text.to_owned()),
        };
        let mut entries = Vec::new();
        for entry in &page.children {
            if ["Contents", "Version", "DeleteMarker"].contains(&entry.name.as_str()) {
                let key = entry.get("Key").ok_or("has an entry with no key")?;
                let version = self.original(entry);
                entries.push((decode(key)?, version.ok_or("lacks a date or a size")?));
            }
        }
        let last = entries.last();
        let mut next = Position::new();
        if let Some(token) = page.get("NextContinuationToken") {
            next.push(("continuation-token", token.to_owned()));
        } else if let Some(key) = page.get("NextKeyMarker") {
            next.push(("key-marker", decode(key)?));
            let id = page.get("NextVersionIdMarker");
            next.extend(id.map(|id| ("version-id-marker", id.to_owned())));
        }
        match page.get("IsTruncated").map(str::trim) {
            Some("false") => {
                return Ok(Page {
                    entries,
                    next: None,
                });
            }
            Some("true") => {}
            _ if next.is_empty() => return Err("does not say whether it is whole"),
            _ => {}
        }
        if next.is_empty() {
            let (key, version) = last.ok_or("is cut short, and does not say where to go on")?;
            next = match &version.id {
                Some(id) => vec![
                    ("key-marker", key.clone()),
                    ("version-id-marker", id.clone()),
                ],
                None => vec![("start-after", key.clone())],
            };
        }
        if self.visited.contains(&fingerprint(&next)) {
            return Err("goes round in a circle");
        }
        if entries.is_empty() && self.empty_pages >= MAX_EMPTY_PAGES {
            return Err("has empty pages without end");
        }
        let next = Some(next);
        Ok(Page { entries, next })
    }

    fn original(&self, entry: &Element) -> Option<Original> {
        let id = (self.has_versions).then(|| entry.get("VersionId").unwrap_or("null"));
        let is_marker = entry.name == "DeleteMarker";
        let (size, etag) = match is_marker {
            true => (0, None),
            false => (entry.get("Size")?.trim().parse().ok()?, entry.get("ETag")),
        };
        Some(Original {
            id: id.map(str::to_owned),
            is_latest: entry.get("IsLatest") == Some("true"),
            facts: Facts {
                modified_ms: parse_time(entry.get("LastModified")?)?,
                is_versioned: id.is_some_and(|id| id != "null"),
                is_marker,
                size,
                etag: bare_etag(etag.unwrap_or_default()).to_owned(),
            },
        })
    }
}

fn fingerprint(position: &Position) -> [u8; 32] {
    blake3::hash(format!("{position:?}").as_bytes()).into()
}
