//! Masks a service's credentials in its response, in case the service echoes them.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use backstitch_net::{Body, BoxError, Credentials};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response};
use hyper::body::Frame;

use crate::{Masker, Reach};

pub(super) fn mask(mut response: Response<Body>) -> Response<Body> {
    let Some(Credentials(secrets)) = response.extensions_mut().remove() else {
        return response;
    };
    let masker = Masker::new(&*secrets).with_all_given(Reach::Anywhere);
    mask_headers(&masker, response.headers_mut());
    response.map(|body| {
        Body::new(MaskedBody {
            body: Some(body),
            masker,
            held: Vec::new(),
            trailers: None,
        })
    })
}

fn mask_headers(masker: &Masker, headers: &mut HeaderMap) {
    for value in headers.values_mut() {
        let mut bytes = value.as_bytes().to_vec();
        masker.blot(&mut bytes);
        *value = HeaderValue::from_bytes(&bytes).unwrap_or(HeaderValue::from_static(""));
    }
}

struct MaskedBody {
    /// `None` once its data has ended.
    body: Option<Body>,
    masker: Masker,
    /// Bytes that are held back because they may be the start of a secret.
    held: Vec<u8>,
    trailers: Option<HeaderMap>,
}

impl hyper::body::Body for MaskedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Self {
            body,
            masker,
            held,
            trailers,
        } = &mut *self;
        while let Some(source) = body {
            let frame = ready!(Pin::new(source).poll_frame(cx)).transpose()?;
            let split = match frame.map(Frame::into_data) {
                Some(Ok(data)) => {
                    held.extend_from_slice(&data);
                    masker.safe_split(held, held.len())
                }
                last => {
                    *trailers = last.and_then(|frame| frame.err()?.into_trailers().ok());
                    *body = None;
                    held.len()
                }
            };
            if split > 0 {
                let rest = held.split_off(split);
                let mut data = std::mem::replace(held, rest);
                masker.blot(&mut data);
                return Poll::Ready(Some(Ok(Frame::data(data.into()))));
            }
        }
        Poll::Ready(trailers.take().map(|mut trailers| {
            mask_headers(masker, &mut trailers);
            Ok(Frame::trailers(trailers))
        }))
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::{BodyExt, StreamBody};

    use super::*;

    #[tokio::test]
    async fn a_secret_is_blotted_wherever_the_chunks_split_it() {
        let text = b"a s3cret-s3 s3cret-s3cret-s3 s3cr";
        let quoting = HeaderMap::from_iter([(http::header::ETAG, "<s3cret-s3>".parse().unwrap())]);
        for size in 1..=text.len() {
            let chunks = text.chunks(size).map(|chunk| Frame::data(chunk.into()));
            let frames = chunks.chain([Frame::trailers(quoting.clone())]).map(Ok);
            let mut response =
                Response::new(Body::new(StreamBody::new(futures::stream::iter(frames))));
            *response.headers_mut() = quoting.clone();
            response
                .extensions_mut()
                .insert(Credentials(["s3cret-s3".into()].into()));

            let (head, body) = mask(response).into_parts();
            let body = body.collect().await.unwrap();
            assert_eq!(head.headers["etag"], "<*********>");
            assert_eq!(body.trailers().unwrap()["etag"], "<*********>");
            assert_eq!(body.to_bytes(), "a ********* **************** s3cr");
        }
    }
}
