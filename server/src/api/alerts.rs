//! Routes for alerts, their rules and their channels.

use memdeck_model::{
    alerts::{
        Alert, AlertFilter, AlertRule, Channel, ChannelChange, CreatedChannel, Delivery,
        RuleChange, Silence, SilenceFilter,
    },
    page::{Page, PageRequest},
};

use super::{
    first_cli::{knows_rule, knows_subject, readable},
    handler::api_routes,
};

#[derive(serde::Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
struct NewSilence {
    /// Up to 30 days. Zero lifts a silence.
    seconds: i64,
}

api_routes! {
    fn routes(control, actor);

    /// List alerts, newest first.
    #[route(get, "/alerts", OK)]
    async fn list_alerts(Query(filter: AlertFilter, page: PageRequest), Head(head)) -> Page<Alert> {
        readable(head, control.alerts.list(&actor, &filter, &page).await?, |it| knows_rule(it.kind))
    }

    /// Acknowledge an alert.
    #[route(post, "/alerts/{id}/acknowledge", OK)]
    async fn acknowledge_alert(Path(id: i64)) -> Alert {
        control.alerts.acknowledge(&actor, id).await?
    }

    /// Send nothing about an alert's rule and subject for a time.
    #[route(post, "/alerts/{id}/silence", OK)]
    async fn silence_alert(Path(id: i64), Body(silence: NewSilence)) -> Alert {
        control.alerts.silence(&actor, id, silence.seconds).await?
    }

    /// List the silences in force, newest first.
    #[route(get, "/silences", OK)]
    async fn list_silences(
        Query(filter: SilenceFilter, page: PageRequest),
        Head(head),
    ) -> Page<Silence> {
        let all = control.alerts.silences(&actor, &filter, &page).await?;
        readable(head, all, |it| knows_subject(it.subject_kind))
    }

    /// Lift a silence.
    #[route(delete, "/silences/{id}", NO_CONTENT)]
    async fn lift_silence(Path(id: i64)) {
        control.alerts.lift_silence(&actor, id).await?;
    }

    /// List rules.
    #[route(get, "/alert-rules", OK)]
    async fn list_rules(Query(page: PageRequest), Head(head)) -> Page<AlertRule> {
        let all = page.cut(control.alerts.rules(&actor).await?, |rule| rule.name.clone());
        readable(head, all, |it| knows_rule(it.kind))
    }

    /// Create a rule.
    #[route(post, "/alert-rules", CREATED)]
    async fn create_rule(Body(new: RuleChange)) -> AlertRule {
        control.alerts.create_rule(&actor, new).await?
    }

    /// Change a rule.
    #[route(patch, "/alert-rules/{id}", OK)]
    async fn change_rule(Path(id: i64), Body(change: RuleChange)) -> AlertRule {
        control.alerts.update_rule(&actor, id, change).await?
    }

    /// Delete a rule.
    #[route(delete, "/alert-rules/{id}", NO_CONTENT)]
    async fn delete_rule(Path(id: i64)) {
        control.alerts.delete_rule(&actor, id).await?;
    }

    /// List channels.
    #[route(get, "/channels", OK)]
    async fn list_channels(Query(page: PageRequest)) -> Page<Channel> {
        page.cut(control.alerts.channels(&actor).await?, |channel| channel.name.clone())
    }

    /// Create a channel.
    #[route(post, "/channels", CREATED)]
    async fn create_channel(Body(new: ChannelChange)) -> CreatedChannel {
        control.alerts.create_channel(&actor, new).await?
    }

    /// Change a channel.
    #[route(patch, "/channels/{id}", OK)]
    async fn change_channel(Path(id: i64), Body(change: ChannelChange)) -> Channel {
        control.alerts.update_channel(&actor, id, change).await?
    }

    /// Delete a channel.
    #[route(delete, "/channels/{id}", NO_CONTENT)]
    async fn delete_channel(Path(id: i64)) {
        control.alerts.delete_channel(&actor, id).await?;
    }

    /// Send a test message now. A 409 says why it did not arrive.
    #[route(post, "/channels/{id}/test", NO_CONTENT)]
    async fn test_channel(Path(id: i64)) {
        control.alerts.test_channel(&actor, id).await?;
    }

    /// List the outbox, newest first.
    #[route(get, "/deliveries", OK)]
    async fn list_deliveries(Query(page: PageRequest)) -> Page<Delivery> {
        control.alerts.deliveries(&actor, &page).await?
    }
}
