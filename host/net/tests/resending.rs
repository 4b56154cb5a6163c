//! Which requests are sent again, against servers that turn them away in each possible way.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use backstitch_net::{
    AddressPolicy, Body, ConnectOptions, Connections, Protocol, SendError, SendErrorKind, Sender,
    Timeouts,
};
use bytes::Bytes;
use h2::Reason;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

struct Client {
    url: String,
    sender: Sender,
}

impl Client {
    /// A client of a new server, which hands each connection to `serve`.
    async fn of<F: Future<Output: Send> + Send + 'static>(
        protocol: Protocol,
        serve: impl Fn(TcpStream) -> F + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream));
            }
        });
        let sender = Connections::new(Arc::default()).sender(ConnectOptions {
            addresses: AddressPolicy::open(),
            protocol,
            authorities: None,
        });
        Self { url, sender }
    }

    async fn send(&self, method: &str, body: Body) -> Result<(), SendError> {
        let request = Request::builder().method(method).uri(&self.url).body(body);
        let sending = self
            .sender
            .send(request.unwrap(), Timeouts::default(), || ());
        sending.await.map(drop)
    }
}

fn body(bytes: impl Into<Bytes>) -> Body {
    Body::new(Full::new(bytes.into()).map_err(Into::into))
}

/// The body and trailers of each request that reached the server.
type Seen = Arc<Mutex<Vec<(Vec<u8>, Option<HeaderMap>)>>>;

/// An HTTP/2 server that resets its first `times` streams, each after `bytes` or the whole body.
async fn resetting(reason: Reason, times: usize, bytes: usize) -> (Client, Seen) {
    let seen = Seen::default();
    let log = seen.clone();
    let response = async move |request: Request<h2::RecvStream>| {
        let is_reset = log.lock().unwrap().len() < times;
        let (mut stream, mut data) = (request.into_body(), Vec::new());
        while let Some(chunk) = stream.data().await {
            let chunk = chunk.unwrap();
            stream.flow_control().release_capacity(chunk.len()).unwrap();
            data.extend(chunk);
            if is_reset && data.len() >= bytes {
                log.lock().unwrap().push((data, None));
                return Err(stream);
            }
        }
        let trailers = stream.trailers().await.unwrap();
        log.lock().unwrap().push((data, trailers));
        if is_reset { Err(stream) } else { Ok(()) }
    };
    let serve = move |stream| {
        let response = response.clone();
        async move {
            let mut connection = h2::server::handshake(stream).await.unwrap();
            while let Some(Ok((request, mut respond))) = connection.accept().await {
                let response = response.clone();
                tokio::spawn(async move {
                    match response(request).await {
                        Ok(()) => drop(respond.send_response(Response::new(()), true)),
                        Err(_stream) => respond.send_reset(reason),
                    }
                });
            }
        }
    };
    (Client::of(Protocol::Http2, serve).await, seen)
}

#[tokio::test]
async fn a_refused_stream_is_sent_again_with_its_body_and_trailers() {
    let (client, seen) = resetting(Reason::REFUSED_STREAM, 3, usize::MAX).await;
    let trailers = HeaderMap::from_iter([("sum".parse().unwrap(), 7.into())]);
    let sent = body("tea").with_trailers(std::future::ready(Some(Ok(trailers.clone()))));
    client.send("POST", Body::new(sent)).await.unwrap();
    assert_eq!(
        *seen.lock().unwrap(),
        vec![(b"tea".to_vec(), Some(trailers)); 4]
    );
}

/// A body that is read a piece at a time, as a plugin's is.
struct Pieces(Bytes);

impl hyper::body::Body for Pieces {
    type Data = Bytes;
    type Error = backstitch_net::BoxError;

    fn poll_frame(
        mut self: std::pin::Pin<&mut Self>,
        _: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Option<Result<hyper::body::Frame<Bytes>, Self::Error>>> {
        let length = self.0.len().min(10_000);
        let piece = hyper::body::Frame::data(self.0.split_to(length));
        (length > 0).then_some(Ok(piece)).into()
    }
}

#[tokio::test]
async fn a_large_body_that_is_refused_early_goes_on_from_the_copy() {
    let (client, seen) = resetting(Reason::REFUSED_STREAM, 2, 50_000).await;
    let bytes: Bytes = (0..251).cycle().take(5 << 20).collect();
    client
        .send("PUT", Body::new(Pieces(bytes.clone())))
        .await
        .unwrap();
    assert!(seen.lock().unwrap()[2].0 == bytes);
}

#[tokio::test]
async fn a_body_past_the_copy_is_reported_as_unsent() {
    let (client, seen) = resetting(Reason::REFUSED_STREAM, 1, usize::MAX).await;
    let error = client
        .send("POST", body(vec![0; 3 << 20]))
        .await
        .unwrap_err();
    assert!(
        error.is_unsent && matches!(error.kind, SendErrorKind::BodyNotReplayable),
        "{error:?}"
    );
    assert_eq!(seen.lock().unwrap().len(), 1);
}

#[tokio::test]
async fn a_server_that_always_refuses_is_given_up_on() {
    let (client, seen) = resetting(Reason::REFUSED_STREAM, usize::MAX, usize::MAX).await;
    let error = client.send("DELETE", Body::default()).await.unwrap_err();
    assert!(
        error.is_unsent && matches!(error.kind, SendErrorKind::Declined),
        "{error:?}"
    );
    assert_eq!(seen.lock().unwrap().len(), 11);
}

#[tokio::test]
async fn another_reset_may_follow_an_effect() {
    let (client, seen) = resetting(Reason::INTERNAL_ERROR, 1, usize::MAX).await;
    assert!(
        !client
            .send("POST", body("tea"))
            .await
            .unwrap_err()
            .is_unsent
    );
    assert_eq!(seen.lock().unwrap().len(), 1);
}

#[tokio::test]
async fn a_goaway_that_covers_the_request_may_follow_an_effect() {
    let requests = Arc::new(AtomicUsize::new(0));
    let count = requests.clone();
    let serve = move |stream| {
        let count = count.clone();
        async move {
            let mut connection = h2::server::handshake(stream).await.unwrap();
            let _taken = connection.accept().await;
            count.fetch_add(1, SeqCst);
            connection.abrupt_shutdown(Reason::INTERNAL_ERROR);
            connection.accept().await;
        }
    };
    let client = Client::of(Protocol::Http2, serve).await;
    assert!(
        !client
            .send("POST", Body::default())
            .await
            .unwrap_err()
            .is_unsent
    );
    assert_eq!(requests.load(SeqCst), 1);
}

/// Speaks just enough HTTP/2 to retire after `streams`, with `at_once` of them open at a time.
/// As nginx does, it says so as soon as it has taken the last one.
async fn retire(
    mut socket: TcpStream,
    at_once: u8,
    streams: u32,
    taken: Arc<AtomicUsize>,
) -> std::io::Result<()> {
    let frame = |kind: u8, flags: u8, stream: u32, payload: &[u8]| {
        [
            &[0, 0, payload.len() as u8, kind, flags],
            &stream.to_be_bytes()[..],
            payload,
        ]
        .concat()
    };
    let (headers, settings, goaway) = (1, 4, 7);
    socket.set_nodelay(true)?;
    socket.read_exact(&mut [0; 24]).await?;
    socket
        .write_all(&frame(settings, 0, 0, &[0, 3, 0, 0, 0, at_once]))
        .await?;
    let last = 2 * streams - 1;
    loop {
        let [a, b, c, kind] = socket.read_u32().await?.to_be_bytes();
        let (_flags, stream) = (socket.read_u8().await?, socket.read_u32().await?);
        socket
            .read_exact(&mut vec![0; u32::from_be_bytes([0, a, b, c]) as usize])
            .await?;
        if kind == headers && stream <= last {
            taken.fetch_add(1, SeqCst);
            let mut response = frame(headers, 5, stream, b"\x88");
            if stream == last {
                response.splice(
                    ..0,
                    frame(goaway, 0, 0, &(u64::from(last) << 32).to_be_bytes()),
                );
            }
            socket.write_all(&response).await?;
        }
    }
}

/// Requests meet the GOAWAY at every stage: queued, waiting for a free stream, and on the wire.
#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn each_request_of_a_crowd_is_taken_once_while_connections_retire() {
    for (at_once, streams) in [(100, 2), (1, 8)] {
        let taken = Arc::new(AtomicUsize::new(0));
        let count = taken.clone();
        let serve = move |socket| retire(socket, at_once, streams, count.clone());
        let client = Arc::new(Client::of(Protocol::Http2, serve).await);
        let mut crowd = tokio::task::JoinSet::new();
        for _ in 0..3 {
            let client = client.clone();
            crowd.spawn(async move {
                let mut answered = 0;
                for _ in 0..600 {
                    match client.send("POST", Body::default()).await {
                        Ok(()) => answered += 1,
                        Err(error) => assert!(error.is_unsent, "{error:?}"),
                    }
                }
                answered
            });
        }
        let answered: usize = crowd.join_all().await.into_iter().sum();
        assert_eq!(taken.load(SeqCst), answered);
        assert!(answered > 1500, "{answered}");
    }
}

/// An HTTP/1.1 server that answers so many requests on a connection, and closes it at the next.
async fn closing_after(answers: usize) -> (Client, Arc<AtomicUsize>) {
    let dropped = Arc::new(AtomicUsize::new(0));
    let count = dropped.clone();
    let serve = move |stream| {
        let count = count.clone();
        async move {
            let (mut lines, mut left) = (BufReader::new(stream).lines(), 0..answers);
            while let Ok(Some(line)) = lines.next_line().await {
                if !line.is_empty() {
                    continue;
                }
                if left.next().is_none() {
                    count.fetch_add(1, SeqCst);
                    return;
                }
                let response = b"HTTP/1.1 204 No Content\r\n\r\n";
                lines.get_mut().write_all(response).await.unwrap();
            }
        }
    };
    (Client::of(Protocol::Http1, serve).await, dropped)
}

#[tokio::test]
async fn only_a_safe_request_is_sent_again_when_a_pooled_connection_closes() {
    for (method, is_sent_again) in [("GET", true), ("DELETE", false)] {
        let (client, dropped) = closing_after(1).await;
        let mut outcome = Ok(());
        // A request may start before the last one's connection is back in the pool.
        while dropped.load(SeqCst) == 0 {
            outcome = client.send(method, Body::default()).await;
        }
        match outcome {
            Ok(()) => assert!(is_sent_again),
            Err(error) => assert!(!is_sent_again && !error.is_unsent, "{error:?}"),
        }
    }
}

#[tokio::test]
async fn a_new_connection_that_closes_is_not_tried_again() {
    let (client, dropped) = closing_after(0).await;
    let error = client.send("GET", Body::default()).await.unwrap_err();
    assert!(matches!(error.kind, SendErrorKind::Terminated), "{error:?}");
    assert_eq!(dropped.load(SeqCst), 1);
}
