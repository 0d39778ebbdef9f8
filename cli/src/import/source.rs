//! The bucket that is copied. Every request to it is made here, and is a GET or a HEAD.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method};
use strew_wire::record::Tags;

use super::fault::{Cause, Outcome, Retries};
use super::pace::Pace;
use super::server::{Response, Server, header, target};
use super::version::{Original, bare_etag};
use super::xml::Element;
use crate::output::counted;

const PARTS_AT_ONCE: usize = 8;
/// A source that has said this often that it has no such call, and never anything else, is not asked again.
const ENOUGH_DENIALS: u32 = 32;

/// What the source has shown of a call that not every server has.
#[derive(Default)]
struct Support {
    has_answered: AtomicBool,
    /// Before its first answer.
    denials: AtomicU32,
}

pub struct Source {
    server: Server,
    pub bucket: String,
    pub retries: Retries,
    requests: Pace,
    tags: Support,
    acls: Support,
}

impl Source {
    pub fn new(server: Server, bucket: &str, retries: Retries, requests: Pace) -> Self {
        Self {
            server,
            bucket: bucket.to_owned(),
            retries,
            requests,
            tags: Support::default(),
            acls: Support::default(),
        }
    }

    pub fn url(&self) -> String {
        format!("{}/{}", self.server.origin, self.bucket)
    }

    async fn get(&self, target: &str, headers: &[(&str, &str)]) -> Outcome<Response> {
        self.requests.take(1).await;
        self.server
            .ask(Method::GET, target, headers, Vec::new())
            .await
    }

    async fn head(&self, target: &str) -> Outcome<HeaderMap> {
        let attempt = || async {
            self.requests.take(1).await;
            self.server.ask(Method::HEAD, target, &[], Vec::new()).await
        };
        Ok(self.retries.run(attempt).await?.into_parts().0.headers)
    }

    /// What `read` makes of a document. If it finds fault, the document is fetched again.
    pub async fn fetch<T>(&self, target: &str, read: impl Fn(Bytes) -> Outcome<T>) -> Outcome<T> {
        let attempt = || async {
            let response = self.get(target, &[]).await?;
            read(self.server.read(response).await?)
        };
        self.retries.run(attempt).await
    }

    fn target_of(&self, key: &str, version: &Original, more: &[(&str, &str)]) -> String {
        let id = version.id.as_deref().map(|id| ("versionId", id));
        let query = Vec::from_iter(more.iter().copied().chain(id));
        target(&self.bucket, key, &query)
    }

    /// Whether a plain read of the key would find an object.
    pub async fn has(&self, key: &str) -> Outcome<bool> {
        match self.head(&target(&self.bucket, key, &[])).await {
            Err(fault) if matches!(fault.cause, Cause::Absent | Cause::Unsupported) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }

    pub async fn describe(&self, key: &str, version: &Original) -> Outcome<HeaderMap> {
        let headers = self.head(&self.target_of(key, version, &[])).await?;
        check_same(&headers, version).map(|()| headers)
    }

    /// A version's bytes from `offset` on.
    pub async fn open(&self, key: &str, version: &Original, offset: u64) -> Outcome<Response> {
        let range = format!("bytes={offset}-");
        let asked = [match offset {
            0 => ("x-amz-checksum-mode", "ENABLED"),
            _ => ("range", range.as_str()),
        }];
        let target = self.target_of(key, version, &[]);
        let response = self.retries.run(|| self.get(&target, &asked)).await?;
        check_same(response.headers(), version)?;
        let given = header(response.headers(), "content-range").unwrap_or("bytes 0-");
        if !given.starts_with(&format!("bytes {offset}-")) {
            return Err(Cause::Passing.because("the source sent another range than was asked for"));
        }
        Ok(response)
    }

    /// The sizes of a version's `count` parts, or none if the source does not tell them.
    pub async fn parts(&self, key: &str, version: &Original, count: u16) -> Outcome<Vec<u64>> {
        let size_of = |number: u16| async move {
            let target = self.target_of(key, version, &[("partNumber", &number.to_string())]);
            match self.head(&target).await {
                Ok(headers) => {
                    Ok(header(&headers, "content-length").and_then(|it| it.parse().ok()))
                }
                Err(fault) if fault.cause == Cause::Down => Err(fault),
                Err(_) => Ok(None::<u64>),
            }
        };
        // A server that ignores the number describes the whole object.
        let whole = version.facts.size;
        let Some(first) = size_of(1).await?.filter(|&it| count == 1 || it < whole) else {
            return Ok(Vec::new());
        };
        let rest = stream::iter(2..=count).map(size_of).buffered(PARTS_AT_ONCE);
        let rest: Vec<Option<u64>> = rest.try_collect().await?;
        let sizes: Option<Vec<u64>> = [Some(first)].into_iter().chain(rest).collect();
        let adds_up =
            |sizes: &Vec<u64>| sizes.iter().copied().try_fold(0, u64::checked_add) == Some(whole);
        Ok(sizes.filter(adds_up).unwrap_or_default())
    }

    pub async fn tags(&self, key: &str, version: &Original) -> Outcome<Tags> {
        let target = self.target_of(key, version, &[("tagging", "")]);
        let tagging = self.optional(&target, "Tagging", &self.tags).await?;
        let text = |tag: &Element, name| tag.get(name).unwrap_or_default().to_owned();
        let mut tags: Tags = (tagging.child("TagSet").iter())
            .flat_map(|set| &set.children)
            .map(|tag| (text(tag, "Key"), text(tag, "Value")))
            .collect();
        tags.sort();
        Ok(tags)
    }

    /// Whether a version's ACL lets in anyone but its owner.
    pub async fn is_shared(&self, key: &str, version: &Original) -> Outcome<bool> {
        let target = self.target_of(key, version, &[("acl", "")]);
        let root = "AccessControlPolicy";
        let acl = self.optional(&target, root, &self.acls).await?;
        Ok(grants_to_others(&acl))
    }

    /// What was taken to be a call that the source lacks, and turned out not to be.
    pub fn passed_over(&self) -> impl Iterator<Item = String> {
        let calls = [("tags", &self.tags), ("ACL", &self.acls)].into_iter();
        calls.filter_map(|(name, support)| {
            let versions = counted(support.denials.load(Relaxed).into(), "version");
            let is_patchy = support.has_answered.load(Relaxed) && support.denials.load(Relaxed) > 0;
            is_patchy.then(|| {
                format!(
                    "any {name} of {versions}, for which the source said that it has no such call"
                )
            })
        })
    }

    /// A document that not every server has. It is then empty.
    async fn optional(&self, target: &str, root: &str, support: &Support) -> Outcome<Element> {
        if !support.has_answered.load(Relaxed) && support.denials.load(Relaxed) >= ENOUGH_DENIALS {
            return Ok(Element::default());
        }
        match self.fetch(target, |bytes| document(&bytes, root)).await {
            Err(fault) if fault.cause == Cause::Unsupported => {
                if support.has_answered.load(Relaxed) {
                    return Err(Cause::Refused.because(fault));
                }
                support.denials.fetch_add(1, Relaxed);
                Ok(Element::default())
            }
            // If it is the object that is absent, reading that will say so.
            Err(fault) if fault.cause == Cause::Absent => Ok(Element::default()),
            outcome => outcome.inspect(|_| support.has_answered.store(true, Relaxed)),
        }
    }
}

pub fn document(bytes: &[u8], root: &str) -> Outcome<Element> {
    let parsed = Element::parse(bytes).filter(|element| element.name == root);
    parsed.ok_or_else(|| {
        Cause::Passing.because(format_args!("the source's answer is not a whole {root}"))
    })
}

pub fn grants_to_others(acl: &Element) -> bool {
    let mut grantees = (acl.child("AccessControlList").into_iter())
        .flat_map(|list| &list.children)
        .filter_map(|grant| grant.child("Grantee"))
        .peekable();
    // Garage names no owner, and lists only the key that asks.
    let owner = acl.child("Owner").or(grantees.peek().copied());
    let owner = owner.and_then(|owner| owner.get("ID"));
    grantees.any(|grantee| grantee.get("URI").is_some() || grantee.get("ID") != owner)
}

/// Refuses an answer that is about another version than the listed one.
fn check_same(headers: &HeaderMap, version: &Original) -> Outcome<()> {
    let etag = header(headers, "etag").map(bare_etag);
    let listed = Some(version.facts.etag.as_str()).filter(|it| !it.is_empty());
    let id = header(headers, "x-amz-version-id");
    for (what, pair) in [
        ("ETag", listed.zip(etag)),
        ("version", version.id.as_deref().zip(id)),
    ] {
        if let Some((listed, sent)) = pair.filter(|(listed, sent)| listed != sent) {
            return Err(Cause::Changed.because(format_args!(
                "the source listed the {what} {listed} and then sent {sent}"
            )));
        }
    }
    Ok(())
}
