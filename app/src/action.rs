//! Server functions, by which a page changes, previews or looks up something.

#[cfg(feature = "ssr")]
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde_json::Value;

#[cfg(feature = "ssr")]
use crate::live::Caller;
use crate::{browser, json, prelude::*};

/// Declares server functions at `/actions/ENDPOINT`. A body runs on the server with the logged-in
/// `Caller`, bound by the pattern that comes first, so it cannot forget to check the login.
///
/// The browser's end is [`call`], and the server's a [`ServerFunction`]. Leptos's `#[server]` would
/// compile its HTTP code once for each function, on both sides.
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
            use $crate::{action::ServerFunction, live::Caller};

            async fn run($caller: Caller, $($arg: $kind),*) -> Result<$output, Problem> $body

            inventory::submit!(ServerFunction {
                endpoint: $endpoint,
                start: |caller, _arguments| {
                    let answer = run(caller, $($crate::json::read(&_arguments[stringify!($arg)])?),*);
                    Some(Box::pin(async { serde_json::to_string(&answer.await) }))
                },
            });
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

/// The JSON of a function's `Result`. Its own refusal is such an answer, which a form shows beside
/// a field.
#[cfg(feature = "ssr")]
type PendingAnswer = BoxFuture<'static, serde_json::Result<String>>;

/// The server's end of one of the [`actions!`].
#[cfg(feature = "ssr")]
pub struct ServerFunction {
    pub endpoint: &'static str,
    /// None if the arguments do not fit.
    pub(crate) start: fn(Caller, &Value) -> Option<PendingAnswer>,
}

#[cfg(feature = "ssr")]
inventory::collect!(ServerFunction);

#[cfg(feature = "ssr")]
impl ServerFunction {
    pub fn all() -> impl Iterator<Item = &'static Self> {
        inventory::iter::<Self>.into_iter()
    }

    /// Runs the one at `endpoint` with the arguments in `body`. It is an error if there is none,
    /// or they do not fit it, as when the page is of another release.
    pub async fn run(endpoint: &str, caller: Caller, body: &[u8]) -> Result<String, Problem> {
        let arguments: Option<Value> = serde_json::from_slice(body).ok().filter(Value::is_object);
        let function: Option<&Self> = Self::all().find(|it| it.endpoint == endpoint);
        let answer = function.zip(arguments).and_then(|(it, given)| (it.start)(caller, &given));
        answer.ok_or_else(unreadable)?.await.map_err(|_| unreadable())
    }
}
