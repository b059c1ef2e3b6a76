//! Routes for top keys, sizing and findings.

use memdeck_model::{
    findings::Finding,
    insight::{Sizing, TopKeys, TopKeysQuery},
    names::NodeId,
    page::Page,
};

use super::{
    first_cli::{knows_finding, readable},
    handler::{api_routes, refuse_history},
};

api_routes! {
    fn routes(control, actor);

    /// A bucket's hottest, most missed or largest keys in the last 30 seconds.
    #[route(get, "/buckets/{name}/top-keys", OK)]
    async fn bucket_top_keys(
        Path(name: String),
        Query(query: TopKeysQuery),
        Head(head),
    ) -> TopKeys {
        refuse_history(head)?;
        control.insight.bucket_top_keys(&actor, &name, query).await?
    }

    /// The top keys of the traffic that gateways send to a node.
    #[route(get, "/nodes/{id}/top-keys", OK)]
    async fn node_top_keys(Path(id: NodeId), Query(query: TopKeysQuery), Head(head)) -> TopKeys {
        refuse_history(head)?;
        control.insight.node_top_keys(&actor, id, query).await?
    }

    /// The top keys of all of a cluster's buckets.
    #[route(get, "/clusters/{cluster}/top-keys", OK)]
    async fn cluster_top_keys(
        Path(cluster: String),
        Query(query: TopKeysQuery),
        Head(head),
    ) -> TopKeys {
        refuse_history(head)?;
        control.insight.cluster_top_keys(&actor, &cluster, query).await?
    }

    /// A bucket's predicted hit ratio, from a quarter to four times its quota.
    #[route(get, "/buckets/{name}/sizing", OK)]
    async fn bucket_sizing(Path(name: String), Head(head)) -> Sizing {
        refuse_history(head)?;
        control.insight.bucket_sizing(&actor, &name).await?
    }

    /// What an operator should look at in a cluster, worst first.
    #[route(get, "/clusters/{cluster}/findings", OK)]
    async fn list_findings(Path(cluster: String), Head(head)) -> Page<Finding> {
        refuse_history(head)?;
        let all = Page { items: control.insight.findings(&actor, &cluster).await?, next: None };
        readable(head, all, |it| knows_finding(it.kind))
    }
}
