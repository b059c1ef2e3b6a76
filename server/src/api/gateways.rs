//! Routes for the list of gateways, and for the calls that gateways make.

use memdeck_model::{
    feed::{FeedBatch, FeedPoll, FeedTimestamp, Publication},
    gateways::Gateway,
    link::{Dump, DumpRequest, FenceRequest, FlushRequest, Position, Report, SweepCall, Update},
    page::{Page, PageRequest},
};

use super::handler::api_routes;

/// Room for the counters of 100,000 bucket-seconds.
const MAX_REPORT_BYTES: usize = 32 * 1024 * 1024;
/// Room for a gateway's full outbox, and a gap for each of 100,000 buckets.
const MAX_FEED_BYTES: usize = 8 << 20;

api_routes! {
    fn routes(control, actor);

    /// List gateways.
    #[route(get, "/gateways", OK)]
    async fn list_gateways(Query(page: PageRequest)) -> Page<Gateway> {
        page.cut(control.gateways.list(&actor).await?, |gateway| gateway.id.clone())
    }

    /// Forget a gateway that is out of contact.
    #[route(delete, "/gateways/{id}", NO_CONTENT, params(("id" = String, Path)))]
    async fn forget_gateway(Path(id: String)) {
        control.gateways.forget(&actor, &id).await?;
    }

    /// For gateways: acknowledge a snapshot, and wait up to a second for news.
    #[route(post, "/gateway/follow", OK)]
    #[response(body = Update)]
    async fn follow(Body(position: Position)) {
        let update: Update = control.gateways.follow(&actor, position).await?;
        ([(axum::http::header::CONTENT_TYPE, "application/json")], memdeck_gateway::write_update(&update)?)
    }

    /// For gateways: pass on a client's `flush_all`.
    #[route(post, "/gateway/flush", NO_CONTENT)]
    async fn flush(Body(request: FlushRequest)) {
        control.system.require_postgres()?;
        control.buckets.flush_for_gateway(&actor, request).await?;
    }

    /// For gateways: report counters. A repeated second is counted once.
    #[route(post, "/gateway/report", NO_CONTENT)]
    async fn report(Body(report: Report, MAX_REPORT_BYTES)) {
        control.system.require_postgres()?;
        control.gateways.report(&actor, report).await?;
    }

    /// For gateways: call for an early sweep.
    #[route(post, "/gateway/sweep", NO_CONTENT)]
    async fn sweep(Body(call: SweepCall)) {
        control.gateways.call_for_sweep(&actor, &call)?;
    }

    /// For gateways: fence writes in doubt, and nodes that hold up writes.
    #[route(post, "/gateway/fence", NO_CONTENT)]
    async fn fence(Body(request: FenceRequest)) {
        control.gateways.fence(&actor, request).await?;
    }

    /// For gateways: list a bucket's keys, for a client's `stats cachedump`.
    #[route(post, "/gateway/dump", OK)]
    async fn dump(Body(request: DumpRequest)) -> Dump {
        control.system.require_postgres()?;
        control.keys.dump_for_gateway(&actor, request).await?
    }

    /// For gateways: pass on changes to buckets with notifications.
    #[route(post, "/gateway/publish", OK)]
    async fn publish_changes(Body(publication: Publication, MAX_FEED_BYTES)) -> FeedTimestamp {
        control.gateways.publish_changes(&actor, publication)?
    }

    /// For gateways: wait a moment for all gateways' changes to some buckets.
    #[route(post, "/gateway/poll", OK)]
    async fn poll_changes(Body(poll: FeedPoll, MAX_FEED_BYTES)) -> FeedBatch {
        control.gateways.poll_changes(&actor, poll).await?
    }
}
