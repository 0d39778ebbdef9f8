//! The little of the S3 API that this client speaks, for presigned URLs and multipart uploads.

use std::time::Duration;

use reqwest::Method;
use reqwest::header::HeaderMap;
use strew_protocol::record::{VersionId, check_key};
use strew_protocol::{Kind, Result, bytes_in};

use crate::{Client, Name};

/// SigV4's own limit.
const MAX_URL_LIFE: Duration = Duration::from_secs(7 * 86_400);

impl Client {
    /// A URL with which anyone can GET an object's stored bytes, for `life`. Making it sends no request.
    pub fn presign(
        &self,
        name: &Name,
        version: Option<VersionId>,
        life: Duration,
    ) -> Result<String> {
        check_key(&name.key)?;
        if !(Duration::from_secs(1)..=MAX_URL_LIFE).contains(&life) {
            return Err(Kind::Invalid.because("a presigned URL lasts from 1 second to 7 days"));
        }
        let query = version.map(|version| format!("?versionId={version}"));
        let path = path(name);
        let url = self
            .transport
            .presign(&format!("{path}{}", query.unwrap_or_default()), life)?;
        // Whoever opens it would resolve `.` and `..`, unless the slashes round them are escaped.
        let has_dots = name.key.split('/').any(|part| [".", ".."].contains(&part));
        Ok(match has_dots {
            true => url.replacen(
                &format!("{path}?"),
                &format!("/{}?", path[1..].replace('/', "%2F")),
                1,
            ),
            false => url,
        })
    }

    /// Makes a request whose body and answer are short.
    pub(crate) async fn exchange(
        &self,
        method: Method,
        target: &str,
        headers: &[(String, String)],
        body: String,
    ) -> Result<(HeaderMap, String)> {
        let headers: Vec<_> = headers
            .iter()
            .map(|(name, value)| (&**name, &**value))
            .collect();
        let attempt = || async {
            let body = (body.len() as u64, bytes_in::once(body.clone().into()));
            let response = self
                .transport
                .s3(method.clone(), target, &headers, body)
                .await?;
            let headers = response.headers().clone();
            let text = response.text().await;
            let broken = |error: reqwest::Error| {
                Kind::Unavailable.caused("the answer broke off", &error.without_url())
            };
            Ok((headers, text.map_err(broken)?))
        };
        self.transport.retrying(|| true, attempt).await
    }
}

pub(crate) fn path(name: &Name) -> String {
    format!(
        "/{}/{}",
        encode(&name.bucket),
        encode(&name.key).replace("%2F", "/")
    )
}

pub(crate) fn encode(text: &str) -> String {
    let spell = |byte: u8| match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    text.bytes().map(spell).collect()
}

/// The text of the first element of this name.
pub(crate) fn element(xml: &str, name: &str) -> Option<String> {
    let (text, _) = xml.split_once(&format!("<{name}>"))?.1.split_once('<')?;
    let entities = [
        ("&quot;", "\""),
        ("&apos;", "'"),
        ("&lt;", "<"),
        ("&gt;", ">"),
        ("&amp;", "&"),
    ];
    Some(
        entities
            .iter()
            .fold(text.to_owned(), |text, (entity, plain)| {
                text.replace(entity, plain)
            }),
    )
}

/// The kind for an error's code, where its status does not tell what the caller can do.
pub(crate) fn kind_of(code: &str) -> Option<Kind> {
    Some(match code {
        "NoSuchBucket" => Kind::NoSuchBucket,
        "NoSuchKey" => Kind::NoSuchKey,
        "NoSuchUpload" => Kind::NoSuchUpload,
        "ObjectLockConfigurationNotFoundError" => Kind::NotFound,
        "PreconditionFailed" => Kind::PreconditionFailed,
        "ConditionalRequestConflict" => Kind::Conflict,
        "QuotaExceeded" => Kind::QuotaExceeded,
        "InsufficientStorage" => Kind::Full,
        "EntityTooLarge" => Kind::TooLarge,
        "BadDigest" | "InvalidPart" => Kind::BadDigest,
        "IncompleteBody" => Kind::IncompleteBody,
        "RequestTimeout" => Kind::Idle,
        _ => return None,
    })
}
