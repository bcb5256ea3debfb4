//! Requests to the clouds' token services. The requests and the answers hold secrets, so no error quotes either whole.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use reqwest::header::CONTENT_TYPE;
use reqwest::redirect::Policy;
use reqwest::{Certificate, Client, RequestBuilder};
use serde_json::Value;

use super::secret::header_word;
use super::{MAX_MESSAGE, xml_text};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_ANSWER: usize = 64 << 10;

/// The URLs that receive ServiceAccounts' tokens. Only whoever installs the operator can change them.
pub struct TokenServices {
    /// By default, that of the bucket's region.
    pub aws: Option<String>,
    pub azure: String,
    pub google: String,
    pub google_impersonation: String,
}

impl TokenServices {
    /// The variables are those of the clouds' own SDKs.
    pub fn from_environment() -> Self {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        Self {
            aws: variable("AWS_ENDPOINT_URL_STS"),
            azure: variable("AZURE_AUTHORITY_HOST").unwrap_or_else(|| "https://login.microsoftonline.com".into()),
            google: "https://sts.googleapis.com".into(),
            google_impersonation: "https://iamcredentials.googleapis.com".into(),
        }
    }
}

pub struct TokenClient(Client);

impl TokenClient {
    /// It trusts the public authorities, and those in this PEM text too.
    pub fn new(private_authorities: Option<&[u8]>) -> Result<Self> {
        let mut authorities = Certificate::from_pem_bundle(private_authorities.unwrap_or_default())?;
        for der in webpki_root_certs::TLS_SERVER_ROOT_CERTS {
            authorities.push(Certificate::from_der(der)?);
        }
        // A redirect would carry the token to another server.
        Ok(Self(Client::builder().tls_certs_only(authorities).redirect(Policy::none()).timeout(TIMEOUT).build()?))
    }

    /// Posts a form that has `token` in the field `token_field`, and returns the answer's body.
    pub async fn post_form(
        &self,
        url: &str,
        fields: &[(&str, &str)],
        token_field: &str,
        token: &str,
    ) -> Result<String> {
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(fields)
            .append_pair(token_field, token)
            .finish();
        send(self.0.post(url).header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(form), token).await
    }

    /// Posts JSON with a bearer token, and returns the answer's body.
    pub async fn post_json(&self, url: &str, body: &Value, token: &str) -> Result<String> {
        let request = self.0.post(url).bearer_auth(token).header(CONTENT_TYPE, "application/json");
        send(request.body(body.to_string()), token).await
    }
}

async fn send(request: RequestBuilder, token: &str) -> Result<String> {
    let unreachable = |error| anyhow!("cannot reach the token service: {}", anyhow::Error::from(error).root_cause());
    let mut response = request.send().await.map_err(unreachable)?;
    let mut body = Vec::new();
    while let Some(piece) = response.chunk().await.map_err(unreachable)? {
        ensure!(body.len() + piece.len() <= MAX_ANSWER, "the token service's answer is longer than {MAX_ANSWER} bytes");
        body.extend_from_slice(&piece);
    }
    let body = String::from_utf8_lossy(&body).into_owned();
    if response.status().is_success() {
        return Ok(body);
    }
    match refusal(&body.replace(token, "TOKEN")) {
        Some(cause) => bail!("the token service says {cause}"),
        None => bail!("the token service answers with the status {}", response.status()),
    }
}

/// The code and the message of an error of AWS, of OAuth 2.0 or of Google's APIs.
fn refusal(body: &str) -> Option<String> {
    let json: Value = serde_json::from_str(body).unwrap_or_default();
    let error = &json["error"];
    let code = xml_text(body, "Code").or(error.as_str()).or(error["status"].as_str())?;
    let message = xml_text(body, "Message").or(json["error_description"].as_str()).or(error["message"].as_str());
    // Entra ID appends request ids and the time, which would change the status at every attempt.
    let message = message.and_then(|message| message.split("Trace ID:").next()).unwrap_or("no reason").trim();
    Some(format!("{code}: {message}").chars().filter(|letter| !letter.is_control()).take(MAX_MESSAGE).collect())
}

/// The access token in a field of a JSON answer.
pub fn access_token(answer: &str, field: &str) -> Result<String> {
    let json: Value = serde_json::from_str(answer).context("the token service's answer is not JSON")?;
    let token = json[field].as_str().with_context(|| format!("the token service's answer has no `{field}`"))?;
    header_word(field, token.as_bytes())
}

/// The access token of an OAuth 2.0 answer, and how long it is valid.
pub fn oauth_token(answer: &str) -> Result<(String, Duration)> {
    let token = access_token(answer, "access_token")?;
    let seconds = serde_json::from_str::<Value>(answer)?["expires_in"].as_u64();
    Ok((token, Duration::from_secs(seconds.context("the token service's answer has no `expires_in`")?)))
}
