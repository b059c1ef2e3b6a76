//! Routes for the causes of misses, families of keys, and explanations of a hit ratio.

use memdeck_model::{
    misses::{Explanation, Families, FamilyPatterns, MissCauses},
    names::NodeId,
    stats::Subject,
};

use super::{handler::api_routes, stats::PeriodQuery};

api_routes! {
    fn routes(control, actor);

    /// A bucket's misses, by cause.
    #[route(get, "/buckets/{name}/misses", OK)]
    async fn bucket_misses(Path(name: String), Query(period: PeriodQuery)) -> MissCauses {
        control.misses.causes(&actor, &name, period.window()?).await?
    }

    /// A bucket's keys, grouped by their shape.
    #[route(get, "/buckets/{name}/families", OK)]
    async fn bucket_families(Path(name: String), Query(period: PeriodQuery)) -> Families {
        control.misses.families(&actor, &name, period.window()?).await?
    }

    /// Read the families that a bucket's owner has set.
    #[route(get, "/buckets/{name}/family-patterns", OK)]
    async fn get_family_patterns(Path(name: String)) -> FamilyPatterns {
        control.misses.patterns(&actor, &name).await?
    }

    /// Replace the families that a bucket's owner has set.
    #[route(patch, "/buckets/{name}/family-patterns", OK)]
    async fn set_family_patterns(Path(name: String), Body(new: FamilyPatterns)) -> FamilyPatterns {
        control.misses.set_patterns(&actor, &name, new).await?
    }

    /// Why a bucket's hit ratio fell in a stretch of time, if it did.
    #[route(get, "/buckets/{name}/explanation", OK)]
    async fn explain_bucket(Path(name: String), Query(period: PeriodQuery)) -> Explanation {
        control.misses.explain(&actor, &Subject::Bucket(name), period.window()?).await?
    }

    /// Why the hit ratio of a cluster's buckets fell.
    #[route(get, "/clusters/{cluster}/explanation", OK)]
    async fn explain_cluster(Path(cluster: String), Query(period: PeriodQuery)) -> Explanation {
        control.misses.explain(&actor, &Subject::Cluster(cluster), period.window()?).await?
    }

    /// Why the hit ratio of the buckets in a node's cluster fell.
    #[route(get, "/nodes/{id}/explanation", OK)]
    async fn explain_node(Path(id: NodeId), Query(period: PeriodQuery)) -> Explanation {
        control.misses.explain(&actor, &Subject::Node(id), period.window()?).await?
    }

    /// Why the hit ratio of a tenant's buckets fell.
    #[route(get, "/tenants/{name}/explanation", OK)]
    async fn explain_tenant(Path(name: String), Query(period: PeriodQuery)) -> Explanation {
        control.misses.explain(&actor, &Subject::Tenant(name), period.window()?).await?
    }

    /// Why the hit ratio of an application's buckets fell.
    #[route(get, "/applications/{name}/explanation", OK)]
    async fn explain_application(Path(name: String), Query(period: PeriodQuery)) -> Explanation {
        control.misses.explain(&actor, &Subject::Application(name), period.window()?).await?
    }
}
