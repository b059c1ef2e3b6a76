//! Starts, steers and waits for operations. An `answer` is that of the call which began one.

use serde_json::{Value, json};

use super::Memdeck;

pub fn operation_path(answer: &Value) -> String {
    format!("/operations/{}", answer["operation_id"])
}

impl Memdeck {
    /// Starts an operation, and gives it once it is done.
    pub async fn operate(&self, path: &str, body: Value) -> Value {
        self.await_operation(&self.api.begin(path, body).await).await
    }

    pub async fn operation(&self, answer: &Value) -> Value {
        self.api.read(&operation_path(answer)).await
    }

    /// Gives the operation once it passes `is`.
    pub async fn operation_where(
        &self,
        answer: &Value,
        what: &str,
        is: impl Fn(&Value) -> bool,
    ) -> Value {
        self.api.read_until(&operation_path(answer), what, is).await
    }

    /// Gives the operation once it is done.
    pub async fn await_operation(&self, answer: &Value) -> Value {
        let operation = self.await_end(answer).await;
        assert_eq!(operation["state"], "done", "{operation}");
        operation
    }

    /// Gives the operation once it has ended, in whatever way.
    pub async fn await_end(&self, answer: &Value) -> Value {
        self.operation_where(answer, "the operation ends", |it| it["state"] != "running").await
    }

    /// Gives the operation once it has copied some keys.
    pub async fn await_progress(&self, answer: &Value) -> Value {
        self.operation_where(answer, "it copies", |it| it["keys_done"].as_u64() > Some(0)).await
    }

    /// Waits until the operation's problem holds `words`.
    pub async fn await_problem(&self, answer: &Value, words: &str) {
        let says_so = |it: &Value| it["problem"].as_str().is_some_and(|it| it.contains(words));
        self.operation_where(answer, &format!("the operation says {words:?}"), says_so).await;
    }

    /// Asks for `pause`, `resume` or `cancel`, and gives the operation.
    pub async fn steer(&self, answer: &Value, how: &str) -> Value {
        self.api.post(&format!("{}/{how}", operation_path(answer)), json!({})).await.expect(200)
    }

    pub async fn lift_throttle(&self, answer: &Value) {
        self.api.change(&operation_path(answer), json!({"keys_per_second": null})).await;
    }

    /// Lifts the throttle, and gives the operation once it is done.
    pub async fn finish_quickly(&self, answer: &Value) -> Value {
        self.lift_throttle(answer).await;
        self.await_operation(answer).await
    }

    /// The same for one that may have ended already.
    pub async fn hurry(&self, answer: &Value) -> Value {
        self.api.patch(&operation_path(answer), json!({"keys_per_second": null})).await;
        self.await_operation(answer).await
    }
}
