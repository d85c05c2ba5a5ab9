//! HTTP, and the rules for trying again.

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_rustls::HttpsConnector;
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use onceq_api::{Code, Problem, units::format_duration};
use onceq_tls::Failure;
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::{Instant, sleep, timeout};

use crate::{
    Error,
    processes::{Processes, split_urls},
};

const CONNECT_PATIENCE: Duration = Duration::from_secs(5);
/// Longer than a node waits for its own disk, so that its explanation arrives.
pub(crate) const ANSWER_PATIENCE: Duration = Duration::from_secs(45);
/// Shorter than a node leaves a connection open.
const IDLE_CONNECTION: Duration = Duration::from_secs(20);
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// Above the largest message that a node can be set to take, with every byte escaped.
pub(crate) const ANSWER_BYTES: usize = 1600 << 20;

pub(crate) type Pool = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

#[derive(Clone)]
pub(crate) struct Transport {
    pub(crate) http: Pool,
    pub(crate) connector: HttpsConnector<HttpConnector>,
    pub(crate) url: String,
    /// Set if the node has several. `url` is then that of one of them.
    pub(crate) processes: Option<Arc<Processes>>,
    pub(crate) authorization: Option<HeaderValue>,
    pub(crate) retry_for: Duration,
    /// Set once the node has shown that it is too old for CBOR.
    pub(crate) needs_json: Arc<AtomicBool>,
}

/// A request that is safe to repeat, unless it is marked as a job.
pub(crate) struct Request {
    method: Method,
    path: String,
    headers: HeaderMap,
    body: Bytes,
    /// When its `wait` ends. A repeat waits only for what is left.
    waits_until: Option<Instant>,
    is_job: bool,
    /// Whether it is repeated for as long as its wait, once it has been in doubt. Its answer may hold leases.
    outlasts_doubt: bool,
    /// For an answer that is not JSON, and so could be any server's.
    answer_type: Option<&'static str>,
}

impl Request {
    pub(crate) fn new(method: Method, path: String) -> Self {
        Self {
            method,
            path,
            headers: HeaderMap::new(),
            body: Bytes::new(),
            waits_until: None,
            is_job: false,
            outlasts_doubt: true,
            answer_type: None,
        }
    }

    pub(crate) fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub(crate) fn json(self, value: &impl Serialize) -> Result<Self, Error> {
        let body = serde_json::to_vec(value).map_err(|error| Error::Invalid(error.to_string()))?;
        self.body(body).header("content-type", "application/json")
    }

    pub(crate) fn header(mut self, name: &str, value: &str) -> Result<Self, Error> {
        // HTTP would drop white space at either end, and so change the value.
        let exact = HeaderValue::from_bytes(value.as_bytes()).ok().filter(|_| value.trim_ascii() == value);
        match (HeaderName::try_from(name), exact) {
            (Ok(name), Some(value)) => drop(self.headers.try_append(name, value)),
            _ => return Err(Error::Invalid(format!("{name}: {value:?} cannot be sent as an HTTP header"))),
        }
        Ok(self)
    }

    /// It may take very long, and a second one would deal with messages that have come since.
    pub(crate) fn job(self) -> Self {
        Self { is_job: true, ..self }
    }

    /// Nothing that it may have done can be recovered, so it is repeated no longer than any other.
    pub(crate) fn unrecoverable(self) -> Self {
        Self { outlasts_doubt: false, ..self }
    }

    pub(crate) fn expecting(self, answer_type: &'static str) -> Self {
        Self { answer_type: Some(answer_type), ..self }
    }

    /// The path must already have a query.
    pub(crate) fn wait_until(self, end: Instant) -> Self {
        Self { waits_until: Some(end), ..self }
    }

    fn wait(&self) -> Option<Duration> {
        // Rounded up, so that the node does not answer just before the end.
        let left = |end: Instant| end.saturating_duration_since(Instant::now()) + Duration::from_micros(999);
        self.waits_until.map(left).map(|left| left.min(onceq_api::limits::WAIT))
    }
}

/// The moment at which a wait of any length ends.
pub(crate) fn end_of(wait: Duration) -> Instant {
    Instant::now() + wait.min(Duration::from_secs(100 * 365 * 24 * 3600))
}

/// After an empty answer to a wait: whether to ask again. A node that is stopping answers early.
pub(crate) async fn keep_waiting(end: Instant) -> bool {
    let goes_on = Instant::now() < end;
    if goes_on {
        sleep(FIRST_PAUSE).await;
    }
    goes_on
}

/// One failed attempt, and whether another could go better.
pub(crate) struct Failed {
    pub(crate) error: Error,
    retry: bool,
}

fn base_url(url: &str) -> Result<String, Error> {
    let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
    let is_usable = |uri: Uri| {
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.host().is_some_and(|host| !host.is_empty())
            && uri.query().is_none()
    };
    if !url.parse().is_ok_and(is_usable) {
        // It may be a database's, with a password.
        let shown = if url.starts_with("postgres") { "PostgreSQL's URL".into() } else { format!("{url:?}") };
        return Err(Error::Invalid(format!("{shown} is not a node's URL, such as http://127.0.0.1:7420")));
    }
    // Every path that is added has its own `/v1`.
    let base = url.trim_end_matches('/');
    Ok(base.strip_suffix("/v1").filter(|rest| !rest.ends_with('/')).unwrap_or(base).into())
}

impl Transport {
    pub(crate) fn new(urls: &str) -> Result<Self, Error> {
        let urls = split_urls(urls).iter().map(|url| base_url(url)).collect::<Result<Vec<_>, _>>()?;
        let connector = connector(onceq_tls::system());
        Ok(Self {
            http: pool(connector.clone()),
            connector,
            url: urls.first().cloned().unwrap_or_default(),
            processes: (urls.len() > 1).then(|| Processes::new(urls).into()),
            authorization: None,
            retry_for: Duration::from_secs(15),
            needs_json: Arc::default(),
        })
    }

    pub(crate) fn set_tls(&mut self, tls: rustls::ClientConfig) {
        self.connector = connector(tls);
        self.http = pool(self.connector.clone());
    }

    pub(crate) fn set_token(&mut self, token: &str) -> Result<(), Error> {
        let value = HeaderValue::try_from(format!("Bearer {}", token.trim()));
        let mut value =
            value.map_err(|_| Error::Invalid("the token has characters that HTTP cannot carry".into()))?;
        value.set_sensitive(true);
        self.authorization = Some(value);
        Ok(())
    }

    pub(crate) async fn call<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        self.call_noting_doubt(request).await.map(|(answer, _)| answer)
    }

    /// Also says whether an earlier attempt ended in doubt, and so may have taken effect or yet do so.
    pub(crate) async fn call_noting_doubt<T: DeserializeOwned>(
        &self,
        request: &Request,
    ) -> Result<(T, bool), Error> {
        self.call_reading(request, |body| serde_json::from_slice(body).ok()).await
    }

    /// The same, for an answer that `read` knows how to read.
    pub(crate) async fn call_reading<T>(
        &self,
        request: &Request,
        read: fn(&[u8]) -> Option<T>,
    ) -> Result<(T, bool), Error> {
        let (mut pause, mut give_up, mut in_doubt) = (FIRST_PAUSE, None, false);
        loop {
            let started = Instant::now();
            let Failed { error, retry } = match self.attempt(request, read).await {
                Ok(answer) => return Ok((answer, in_doubt)),
                Err(failed) => failed,
            };
            in_doubt |= matches!(error, Error::InDoubt { .. });
            // A long poll that ran for a good while before it broke is a new outage.
            if request.waits_until.is_some() && started.elapsed() > CONNECT_PATIENCE + LONGEST_PAUSE {
                give_up = None;
            }
            let give_up = *give_up.get_or_insert_with(|| end_of(self.retry_for));
            let still_waiting = in_doubt
                && request.outlasts_doubt
                && request.waits_until.is_some_and(|end| Instant::now() < end);
            if !retry || (in_doubt && request.is_job) || (Instant::now() >= give_up && !still_waiting) {
                return Err(match error {
                    Error::Unreachable { url, cause } if in_doubt => Error::InDoubt { url, cause },
                    Error::Refused(problem) if in_doubt && retry => self.doubt(problem.detail),
                    error => error,
                });
            }
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    async fn attempt<T>(&self, request: &Request, read: fn(&[u8]) -> Option<T>) -> Result<T, Failed> {
        let wait = request.wait();
        let patience =
            ANSWER_PATIENCE + wait.or(request.is_job.then_some(onceq_api::limits::WAIT)).unwrap_or_default();
        let body = self.exchange(request, wait, patience).await?;
        read(&body).ok_or_else(|| self.foreign(StatusCode::OK))
    }

    /// Makes one attempt, and gives the answer's body as it is.
    pub(crate) async fn once(&self, request: &Request, patience: Duration) -> Result<Bytes, Error> {
        self.exchange(request, None, patience).await.map_err(|failed| failed.error)
    }

    async fn exchange(
        &self,
        request: &Request,
        wait: Option<Duration>,
        patience: Duration,
    ) -> Result<Bytes, Failed> {
        let Some(processes) = &self.processes else {
            return self.exchange_here(request, wait, patience).await;
        };
        let at = self.at_active().await;
        let exchanged = tokio::select! {
            exchanged = at.exchange_here(request, wait, patience) => exchanged,
            () = at.replaced() => Err(at.broken("another process has taken over from it")),
        };
        let Err(Failed { mut error, retry }) = exchanged else { return exchanged };
        // A standby refuses a call in the same words as a service that is away.
        if error.code() == Some(Code::NotRun) && at.is_not_the_active().await {
            error = Error::Unreachable { url: at.url.clone(), cause: error.to_string() };
        }
        if !matches!(error.code(), Some(code) if code != Code::Standby) {
            processes.forget_active();
        }
        Err(Failed { error, retry })
    }

    pub(crate) async fn exchange_here(
        &self,
        request: &Request,
        wait: Option<Duration>,
        patience: Duration,
    ) -> Result<Bytes, Failed> {
        let exchange = async { self.read_whole(self.open(request, wait).await?).await };
        timeout(patience, exchange).await.unwrap_or_else(|_| Err(self.broken("it took too long")))
    }

    /// Makes one attempt, and hands over the answer's body piece by piece.
    pub(crate) async fn stream(
        &self,
        request: &Request,
        mut each: impl FnMut(Bytes) -> Result<(), Error>,
    ) -> Result<(), Error> {
        // It is not tried again, so the process that was last active will not do.
        self.processes.iter().for_each(|processes| processes.forget_active());
        let at = self.at_active().await;
        let opened = timeout(ANSWER_PATIENCE, at.open(request, None)).await;
        let mut body =
            opened.unwrap_or_else(|_| Err(at.broken("it took too long"))).map_err(|failed| failed.error)?;
        while let Some(frame) =
            timeout(ANSWER_PATIENCE, body.frame()).await.map_err(|_| at.doubt("it fell silent"))?
        {
            frame.map_err(|error| at.doubt(root_cause(&error)))?.into_data().map_or(Ok(()), &mut each)?;
        }
        Ok(())
    }

    /// Sends a request, and gives the body of its answer if that is a success.
    async fn open(&self, request: &Request, wait: Option<Duration>) -> Result<Incoming, Failed> {
        let query = wait.map(|wait| format!("&wait={}", format_duration(wait))).unwrap_or_default();
        let mut http = http::Request::new(Full::new(request.body.clone()));
        *http.method_mut() = request.method.clone();
        *http.uri_mut() = format!("{}{}{query}", self.url, request.path).parse().map_err(|error| Failed {
            error: Error::Invalid(format!("{}: {error}", request.path)),
            retry: false,
        })?;
        *http.headers_mut() = request.headers.clone();
        http.headers_mut().extend(self.authorization.clone().map(|value| (header::AUTHORIZATION, value)));

        let response = self.http.request(http).await.map_err(|error| self.unanswered(&error))?;
        let status = response.status();
        if status == StatusCode::OK {
            let given = response.headers().get(header::CONTENT_TYPE);
            let is_expected =
                request.answer_type.is_none_or(|wanted| given.is_some_and(|given| given == wanted));
            return if is_expected { Ok(response.into_body()) } else { Err(self.foreign(status)) };
        }
        Err(match serde_json::from_slice::<Problem>(&self.read_whole(response.into_body()).await?) {
            Ok(problem)
                if status.is_client_error()
                    || matches!(
                        problem.code,
                        Code::DiskFull | Code::Standby | Code::NotRun | Code::OutcomeUnknown
                    ) =>
            {
                Failed { retry: problem.retry, error: Error::Refused(problem) }
            }
            Ok(problem) => Failed { retry: problem.retry, error: self.doubt(problem.detail) },
            Err(_) => self.foreign(status),
        })
    }

    fn unanswered(&self, error: &hyper_util::client::legacy::Error) -> Failed {
        let (url, cause) = (&self.url, root_cause(error));
        let hopeless = |why| Failed { error: Error::Invalid(why), retry: false };
        match Failure::find(error).filter(|_| error.is_connect()) {
            Some(Failure::UnknownIssuer) => hopeless(format!(
                "the certificate of {url} is not trusted; name its authority's file in --ca-file or ONCEQ_CA_FILE"
            )),
            Some(Failure::NotTls) => hopeless(format!(
                "{url} does not speak HTTPS; did you mean {}?",
                url.replacen("https", "http", 1)
            )),
            Some(Failure::Other(why)) => hopeless(format!("the certificate of {url} is not trusted: {why}")),
            None if error.is_connect() => {
                Failed { error: Error::Unreachable { url: url.clone(), cause }, retry: true }
            }
            None if cause.starts_with("invalid HTTP") => {
                Failed { retry: false, ..self.broken(format!("{cause}; should the URL start with https?")) }
            }
            None => self.broken(cause),
        }
    }

    async fn read_whole(&self, body: Incoming) -> Result<Bytes, Failed> {
        Ok(Limited::new(body, ANSWER_BYTES)
            .collect()
            .await
            .map_err(|error| self.broken(root_cause(&*error)))?
            .to_bytes())
    }

    fn broken(&self, cause: impl Into<String>) -> Failed {
        Failed { error: self.doubt(cause), retry: true }
    }

    /// It is worth trying again if this is a proxy in front of a node that is restarting.
    fn foreign(&self, status: StatusCode) -> Failed {
        let error =
            self.doubt(format!("its answer, with status {status}, is not onceq's; is the URL right?"));
        Failed { error, retry: matches!(status.as_u16(), 502..=504) }
    }

    fn doubt(&self, cause: impl Into<String>) -> Error {
        Error::InDoubt { url: self.url.clone(), cause: cause.into() }
    }
}

fn connector(tls: rustls::ClientConfig) -> HttpsConnector<HttpConnector> {
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(CONNECT_PATIENCE));
    connector.set_keepalive(Some(IDLE_CONNECTION));
    (connector, tls).into()
}

fn pool(connector: HttpsConnector<HttpConnector>) -> Pool {
    let mut builder = Client::builder(TokioExecutor::new());
    builder.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_CONNECTION).build(connector)
}

pub(crate) fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
