//! Logs in to a registry, with a password or with a token that the password earns.

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use http_auth::ChallengeParser;
use reqwest::header::{HeaderValue, WWW_AUTHENTICATE};
use reqwest::{Method, Response, StatusCode, Url};
use serde_json::Value;
use tokio::sync::Mutex;

use super::credentials::Login;
use super::error::{RequestError, host_of};
use super::transport::{RegistryRequest, Transport, error_for_status, read};

const MAX_TOKEN_BODY: u64 = 1 << 20;

pub struct AuthSession {
    transport: Transport,
    /// Ends with `/v2/`.
    pub base: Url,
    /// What a token must allow, as in `repository:NAME:pull`.
    scope: String,
    password: Option<HeaderValue>,
    /// What requests to the registry carry.
    authorization: Mutex<Option<HeaderValue>>,
}

impl AuthSession {
    pub fn new(transport: Transport, base: Url, scope: String, login: Option<&Login>) -> Self {
        let pair = login.map(|it| BASE64_STANDARD.encode(format!("{}:{}", it.user, it.password)));
        Self {
            transport,
            base,
            scope,
            password: pair.and_then(|pair| secret(format!("Basic {pair}"))),
            authorization: Mutex::default(),
        }
    }

    /// Finds out whether the registry is there, and logs in if it asks for that.
    pub async fn begin(&self) -> Result<(), RequestError> {
        let request = RegistryRequest::new(Method::GET, self.base.clone());
        let response = self.transport.send(&request, None).await?;
        if matches!(response.status().as_u16(), 429 | 502..=504) {
            return error_for_status(response).await.map(drop);
        }
        *self.authorization.lock().await = self.answer_challenge(&response).await?;
        Ok(())
    }

    /// Gives an answer that is a success. A token can expire during a long upload, and a registry
    /// may guard only some repositories, so a challenge is answered whenever it comes.
    pub async fn send(&self, request: &RegistryRequest) -> Result<Response, RequestError> {
        let used = self.authorization.lock().await.clone();
        let response = self.send_as(request, &used).await?;
        if response.status() != StatusCode::UNAUTHORIZED {
            return error_for_status(response).await;
        }
        let mut current = self.authorization.lock().await;
        // Another request may have got a new token meanwhile.
        if *current == used {
            *current = self.answer_challenge(&response).await?.or(used.clone());
        }
        let renewed = current.clone();
        drop(current);
        error_for_status(if renewed == used {
            response
        } else {
            self.send_as(request, &renewed).await?
        })
        .await
    }

    async fn send_as(
        &self,
        request: &RegistryRequest,
        authorization: &Option<HeaderValue>,
    ) -> Result<Response, RequestError> {
        let authorization = authorization.as_ref().map(|value| (&self.base, value));
        self.transport.send(request, authorization).await
    }

    /// The `Authorization` header that answers the response's challenge, if it has one.
    async fn answer_challenge(
        &self,
        response: &Response,
    ) -> Result<Option<HeaderValue>, RequestError> {
        // Otherwise a host that the registry redirects to could have the password sent anywhere.
        if !response.headers().contains_key(WWW_AUTHENTICATE)
            || response.url().origin() != self.base.origin()
        {
            return Ok(None);
        }
        let Some(mut parameters) = bearer_challenge(response) else {
            return Ok(self.password.clone());
        };
        let mut realm = (parameters
            .remove("realm")
            .and_then(|realm| response.url().join(&realm).ok()))
        .ok_or(RequestError::Malformed(
            "asks for a token, and does not say where to get one",
        ))?;
        (realm.query_pairs_mut())
            .append_pair("scope", &self.scope)
            .extend_pairs(
                parameters
                    .remove("service")
                    .map(|service| ("service", service)),
            );
        let token = self.token(&realm).await;
        token
            .map(Some)
            .map_err(|error| RequestError::TokenService(host_of(&realm), error.into()))
    }

    async fn token(&self, realm: &Url) -> Result<HeaderValue, RequestError> {
        let request = RegistryRequest::new(Method::GET, realm.clone());
        let password = self.password.as_ref().map(|value| (realm, value));
        let response = error_for_status(self.transport.send(&request, password).await?).await?;
        let body = read(response, MAX_TOKEN_BODY).await?;
        let body: Value = serde_json::from_slice(&body).unwrap_or_default();
        let token = ["token", "access_token"].into_iter();
        token
            .filter_map(|name| body[name].as_str().filter(|token| !token.is_empty()))
            .find_map(|token| secret(format!("Bearer {token}")))
            .ok_or(RequestError::Malformed("gave no usable token"))
    }
}

/// The parameters of the response's `Bearer` challenge, by their names in lower case.
fn bearer_challenge(response: &Response) -> Option<HashMap<String, String>> {
    let values = response.headers().get_all(WWW_AUTHENTICATE).iter();
    let texts = values.filter_map(|value| value.to_str().ok());
    let mut challenges = texts.flat_map(|text| ChallengeParser::new(text).map_while(Result::ok));
    let bearer = challenges.find(|it| it.scheme.eq_ignore_ascii_case("bearer"))?;
    let parameters = bearer.params.iter();
    Some(
        parameters
            .map(|(name, value)| (name.to_lowercase(), value.to_unescaped()))
            .collect(),
    )
}

fn secret(text: String) -> Option<HeaderValue> {
    let mut value = HeaderValue::try_from(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}
