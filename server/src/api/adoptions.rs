//! Routes for adopting the keys of existing servers.

use memdeck_model::{
    adoption::{FinishAdoption, TakeOver},
    operations::AcceptedOperation,
};

use super::handler::api_routes;

api_routes! {
    fn routes(control, actor);

    /// Move the adopted keys into the bucket.
    ///
    /// Direct clients must have stopped writing. Writes go on reaching the old servers too.
    #[route(post, "/buckets/{name}/adoption/take-over", ACCEPTED)]
    async fn take_over(Path(name: String), Body(wanted: TakeOver)) -> AcceptedOperation {
        control.buckets.take_over(&actor, &name, wanted).await?
    }

    /// Go back to sharing the old servers, during or after a take-over.
    #[route(post, "/buckets/{name}/adoption/go-back", ACCEPTED)]
    async fn go_back(Path(name: String)) -> AcceptedOperation {
        control.buckets.go_back(&actor, &name).await?
    }

    /// End the link to the old servers, after a take-over.
    #[route(post, "/buckets/{name}/adoption/finish", ACCEPTED)]
    async fn finish_adoption(Path(name: String), Body(wanted: FinishAdoption)) -> AcceptedOperation {
        control.buckets.finish_adoption(&actor, &name, wanted).await?
    }
}
