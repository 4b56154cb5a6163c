//! Uploads a blob.
//!
//! Some registries take no chunks, and some sit behind a proxy that takes no large request. So a
//! blob goes in one piece, and if that is refused, in chunks.

use bytes::Bytes;
use reqwest::header::CONTENT_RANGE;
use reqwest::{Method, StatusCode, Url};

use super::error::RequestError;
use super::session::AuthSession;
use super::transport::{RegistryRequest, header_text, location};

const BYTES: &str = "application/octet-stream";

/// Unless the registry asks for more.
const CHUNK: usize = 4 << 20;

/// `uploads` is the repository's `blobs/uploads/`.
pub async fn upload(
    session: &AuthSession,
    uploads: &Url,
    digest: &str,
    data: Bytes,
) -> Result<(), RequestError> {
    let whole = Upload::begin(session, uploads).await?;
    let first = match whole.finish(digest, data.clone()).await {
        Err(error) if may_be_due_to_size(&error) => error,
        outcome => return outcome,
    };
    whole.cancel().await;
    let mut chunked = Upload::begin(session, uploads).await?;
    let outcome = async {
        chunked.send_chunks(&data).await?;
        chunked.finish(digest, Bytes::new()).await
    };
    let Err(second) = outcome.await else {
        return Ok(());
    };
    chunked.cancel().await;
    // If the registry just takes no chunks, it is the first error that says what is wrong.
    let takes_no_chunks = matches!(second.status().map(u16::from), Some(404 | 405 | 416 | 501));
    Err(if takes_no_chunks { first } else { second })
}

/// Not only 413: a proxy may close the connection before its answer is read, or time out.
fn may_be_due_to_size(error: &RequestError) -> bool {
    match error {
        RequestError::Status(it) => {
            !error.is_denial() && it.status != StatusCode::TOO_MANY_REQUESTS
        }
        RequestError::Unreachable(_, error) => !error.is_connect(),
        _ => false,
    }
}

struct Upload<'a> {
    session: &'a AuthSession,
    /// Where the next request goes. Each answer may move it.
    url: Url,
    chunk_size: usize,
}

impl<'a> Upload<'a> {
    async fn begin(session: &'a AuthSession, uploads: &Url) -> Result<Self, RequestError> {
        let response = session
            .send(&RegistryRequest::new(Method::POST, uploads.clone()))
            .await?;
        let least = header_text(&response, "oci-chunk-min-length").and_then(|it| it.parse().ok());
        Ok(Self {
            session,
            url: location(&response)?.ok_or(RequestError::Malformed(
                "began an upload, and gave no `Location` for it",
            ))?,
            chunk_size: CHUNK.max(least.unwrap_or(0)),
        })
    }

    async fn send_chunks(&mut self, data: &Bytes) -> Result<(), RequestError> {
        for start in (0..data.len()).step_by(self.chunk_size) {
            let end = start.saturating_add(self.chunk_size).min(data.len());
            let request = RegistryRequest::new(Method::PATCH, self.url.clone())
                .header(CONTENT_RANGE, &format!("{start}-{}", end - 1))
                .body(BYTES, data.slice(start..end));
            if let Some(next) = location(&self.session.send(&request).await?)? {
                self.url = next;
            }
        }
        Ok(())
    }

    async fn finish(&self, digest: &str, rest: Bytes) -> Result<(), RequestError> {
        let mut url = self.url.clone();
        url.query_pairs_mut().append_pair("digest", digest);
        let request = RegistryRequest::new(Method::PUT, url).body(BYTES, rest);
        self.session.send(&request).await.map(drop)
    }

    /// If this fails, the registry drops the upload in its own time.
    async fn cancel(&self) {
        _ = self
            .session
            .send(&RegistryRequest::new(Method::DELETE, self.url.clone()))
            .await;
    }
}
