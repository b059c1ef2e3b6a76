//! Routes for buckets.

use memdeck_model::{
    applications::Application,
    buckets::{
        Bucket, BucketChange, BucketFilter, BucketLogin, ChangedBucket, NewBucket, Rotation,
    },
    connecting::ConnectionInfo,
    gateways::Applied,
    page::{Page, PageRequest},
};

use super::handler::api_routes;

api_routes! {
    fn routes(control, actor);

    /// List buckets.
    #[route(get, "/buckets", OK)]
    async fn list_buckets(Query(filter: BucketFilter, page: PageRequest)) -> Page<Bucket> {
        control.buckets.list(&actor, &filter, &page).await?
    }

    /// Create a bucket. Its secret is in this answer alone.
    ///
    /// With `adopt` it shares the keys of existing servers, and with `copy_from` an operation fills
    /// it from another bucket.
    #[route(post, "/buckets", CREATED)]
    async fn create_bucket(Body(new: NewBucket)) -> BucketLogin {
        control.buckets.create(&actor, new).await?
    }

    /// Read a bucket.
    #[route(get, "/buckets/{name}", OK)]
    async fn get_bucket(Path(name: String)) -> Bucket {
        control.buckets.get(&actor, &name).await?
    }

    /// Read a bucket's addresses, and a snippet for each client and framework.
    #[route(get, "/buckets/{name}/connection", OK)]
    async fn get_connection(Path(name: String), Head(head)) -> ConnectionInfo {
        control.buckets.connection(&actor, &name, &crate::http::host(&head.headers)).await?
    }

    /// Change a bucket.
    ///
    /// After a change of `copies` or `cluster`, `operation_id` is the operation that moves its keys.
    /// It is null if the bucket was flushed instead, or had no keys to move.
    #[route(patch, "/buckets/{name}", OK)]
    async fn change_bucket(Path(name: String), Body(change: BucketChange)) -> ChangedBucket {
        control.buckets.update(&actor, &name, change).await?
    }

    /// Delete a bucket and close its connections.
    ///
    /// Keys that it is adopting stay on their old servers.
    #[route(delete, "/buckets/{name}", OK)]
    async fn delete_bucket(Path(name: String)) -> Applied {
        control.buckets.delete(&actor, &name).await?
    }

    /// Flush a bucket.
    ///
    /// Keys that it is adopting are deleted from their old servers, one by one.
    #[route(post, "/buckets/{name}/flush", OK)]
    async fn flush_bucket(Path(name: String)) -> Applied {
        control.buckets.flush(&actor, &name).await?
    }

    /// Replace a bucket's secret.
    #[route(post, "/buckets/{name}/secret", OK)]
    async fn rotate_secret(Path(name: String), Body(rotation: Rotation)) -> BucketLogin {
        control.buckets.rotate_secret(&actor, &name, rotation).await?
    }

    /// Revoke the old secret before its grace period ends.
    #[route(delete, "/buckets/{name}/old-secret", OK)]
    async fn revoke_old_secret(Path(name: String)) -> Applied {
        control.buckets.end_grace(&actor, &name).await?
    }

    /// Flush an application's buckets, across all tenants.
    #[route(post, "/applications/{name}/flush", OK)]
    async fn flush_application(Path(name: String)) -> Applied {
        control.buckets.flush_application(&actor, &name).await?
    }

    /// List applications, with their tenants and totals.
    #[route(get, "/applications", OK)]
    async fn list_applications(Query(page: PageRequest)) -> Page<Application> {
        control.applications.list(&actor, &page).await?
    }
}
