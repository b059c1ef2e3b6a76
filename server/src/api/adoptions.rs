//! Routes for adopting the keys of existing servers.

use memdeck_model::{
    adoption::{FinishAdoption, TakeOver},
    adoption_preview::{AdoptionPreview, NewAdoptionPreview},
    operations::AcceptedOperation,
};

use super::handler::api_routes;

api_routes! {
    fn routes(control, actor);

    /// Look at existing servers, and change nothing.
    ///
    /// It tells which hashing placed their keys, their number and size, and whether they fit.
    #[route(post, "/adoption-previews", OK)]
    async fn preview_adoption(Body(wanted: NewAdoptionPreview)) -> AdoptionPreview {
        control.adoption_previews.preview(&actor, wanted).await?
    }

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
