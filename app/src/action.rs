//! Server functions, by which a page changes, previews or looks up something.

#[cfg(feature = "ssr")]
use leptos::server_fn::{
    codec::JsonEncoding,
    error::{FromServerFnError, ServerFnErrorErr},
};
use serde::de::DeserializeOwned;
use serde_json::Value;

#[cfg(feature = "ssr")]
use crate::live::Caller;
use crate::{browser, json, prelude::*};

/// Declares server functions at `/actions/ENDPOINT`. A body runs on the server with the logged-in
/// `Caller`, bound by the pattern that comes first, so it cannot forget to check the login.
///
/// The server's end is a `#[server]` function. The browser's end is [`call`], as the client that
/// `#[server]` generates puts a copy of its HTTP code into the bundle for each function.
macro_rules! actions {
    ($caller:pat => $(
        $(#[$doc:meta])* $endpoint:literal fn $name:ident($($arg:ident: $kind:ty),*) -> $output:ty $body:block
    )*) => {$(
        $(#[$doc])*
        pub async fn $name($($arg: $kind),*) -> Result<$output, Problem> {
            let arguments = [$((stringify!($arg), serde_json::to_string(&$arg))),*];
            $crate::action::decode($crate::action::call($endpoint, &arguments).await?)
        }

        #[cfg(feature = "ssr")]
        const _: () = {
            use $crate::{action::CallError, live::Caller};

            #[leptos::server(prefix = "/actions", endpoint = $endpoint, input = leptos::server_fn::codec::Json)]
            async fn $name($($arg: $kind),*) -> Result<Result<$output, Problem>, CallError> {
                let $caller = CallError::caller()?;
                Ok(futures::FutureExt::boxed(async move { $body }).await)
            }
        };
    )*};
}
pub(crate) use actions;

fn unreadable() -> Problem {
    let message = "Memdeck could not read that request. Reload the page, then try again.";
    Problem::new(ProblemKind::Invalid, message)
}

/// What a server function gives, or why it refused or was not reached. `arguments` are JSON.
pub async fn call(
    endpoint: &str,
    arguments: &[(&str, serde_json::Result<String>)],
) -> Result<Value, Problem> {
    let mut fields: Vec<String> = Vec::new();
    for (name, json) in arguments {
        fields.push(format!("\"{name}\":{}", json.as_ref().map_err(|_| unreadable())?));
    }
    let (url, body) = (url(&format!("/actions/{endpoint}")), format!("{{{}}}", fields.join(",")));
    let text = browser::post_json(&url, &body).await.ok_or_else(|| {
        let message = "Memdeck did not answer. Check that it is running, then try again.";
        Problem::new(ProblemKind::Unavailable, message)
    })?;
    let mut answer: Value = serde_json::from_str(&text).map_err(|_| unreadable())?;
    match answer.get_mut("Ok") {
        Some(output) => Ok(output.take()),
        // A call that is refused before its function runs gets a bare problem.
        None => Err(json::read(answer.get("Err").unwrap_or(&answer)).unwrap_or_else(unreadable)),
    }
}

pub fn decode<T: DeserializeOwned>(output: Value) -> Result<T, Problem> {
    json::read(&output).ok_or_else(unreadable)
}

/// Why a function did not run. Its own refusal is an ordinary answer, which a form shows beside a field.
#[cfg(feature = "ssr")]
#[derive(Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct CallError(Problem);

#[cfg(feature = "ssr")]
impl CallError {
    pub fn caller() -> Result<Caller, Self> {
        leptos::context::use_context()
            .ok_or_else(|| Self(Problem::new(ProblemKind::Unauthenticated, "Log in first.")))
    }
}

#[cfg(feature = "ssr")]
impl FromServerFnError for CallError {
    type Encoder = JsonEncoding;

    fn from_server_fn_error(_: ServerFnErrorErr) -> Self {
        Self(unreadable())
    }
}
