//! Routes for alerts, their rules and their channels.

use axum::{Json, http::StatusCode};
use memdeck_control::Control;
use memdeck_model::{
    alerts::{
        Alert, AlertFilter, AlertRule, Channel, ChannelChange, CreatedChannel, Delivery,
        RuleChange, Silence, SilenceFilter,
    },
    page::{Page, PageRequest},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, Path, Query, StatusAndJson, StatusOnly};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(list_alerts))
        .routes(routes!(acknowledge_alert))
        .routes(routes!(silence_alert))
        .routes(routes!(list_silences))
        .routes(routes!(lift_silence))
        .routes(routes!(list_rules, create_rule))
        .routes(routes!(change_rule, delete_rule))
        .routes(routes!(list_channels, create_channel))
        .routes(routes!(change_channel, delete_channel))
        .routes(routes!(test_channel))
        .routes(routes!(list_deliveries))
}

#[derive(serde::Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
struct NewSilence {
    /// Up to 30 days. Zero lifts a silence.
    seconds: i64,
}

/// List alerts, newest first.
#[utoipa::path(
    get, path = "/alerts",
    params(AlertFilter, PageRequest),
    responses((status = OK, body = Page<Alert>))
)]
async fn list_alerts(
    Auth(control, actor): Auth,
    Query(filter): Query<AlertFilter>,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<Alert>> {
    Ok(Json(control.alerts.list(&actor, &filter, &page).await?))
}

/// Acknowledge an alert.
#[utoipa::path(post, path = "/alerts/{id}/acknowledge", responses((status = OK, body = Alert)))]
async fn acknowledge_alert(Auth(control, actor): Auth, Path(id): Path<i64>) -> ApiResult<Alert> {
    Ok(Json(control.alerts.acknowledge(&actor, id).await?))
}

/// Send nothing about an alert's rule and subject for a time.
#[utoipa::path(
    post, path = "/alerts/{id}/silence",
    request_body = NewSilence,
    responses((status = OK, body = Alert))
)]
async fn silence_alert(
    Auth(control, actor): Auth,
    Path(id): Path<i64>,
    Body(silence): Body<NewSilence>,
) -> ApiResult<Alert> {
    Ok(Json(control.alerts.silence(&actor, id, silence.seconds).await?))
}

/// List the silences in force, newest first.
#[utoipa::path(
    get, path = "/silences",
    params(SilenceFilter, PageRequest),
    responses((status = OK, body = Page<Silence>))
)]
async fn list_silences(
    Auth(control, actor): Auth,
    Query(filter): Query<SilenceFilter>,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<Silence>> {
    Ok(Json(control.alerts.silences(&actor, &filter, &page).await?))
}

/// Lift a silence.
#[utoipa::path(delete, path = "/silences/{id}", responses((status = NO_CONTENT)))]
async fn lift_silence(Auth(control, actor): Auth, Path(id): Path<i64>) -> StatusOnly {
    control.alerts.lift_silence(&actor, id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List rules.
#[utoipa::path(
    get, path = "/alert-rules",
    params(PageRequest),
    responses((status = OK, body = Page<AlertRule>))
)]
async fn list_rules(
    Auth(control, actor): Auth,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<AlertRule>> {
    Ok(Json(page.cut(control.alerts.rules(&actor).await?, |rule| rule.name.clone())))
}

/// Create a rule.
#[utoipa::path(
    post, path = "/alert-rules",
    request_body = RuleChange,
    responses((status = CREATED, body = AlertRule))
)]
async fn create_rule(
    Auth(control, actor): Auth,
    Body(new): Body<RuleChange>,
) -> StatusAndJson<AlertRule> {
    Ok((StatusCode::CREATED, Json(control.alerts.create_rule(&actor, new).await?)))
}

/// Change a rule.
#[utoipa::path(
    patch, path = "/alert-rules/{id}",
    request_body = RuleChange,
    responses((status = OK, body = AlertRule))
)]
async fn change_rule(
    Auth(control, actor): Auth,
    Path(id): Path<i64>,
    Body(change): Body<RuleChange>,
) -> ApiResult<AlertRule> {
    Ok(Json(control.alerts.update_rule(&actor, id, change).await?))
}

/// Delete a rule.
#[utoipa::path(delete, path = "/alert-rules/{id}", responses((status = NO_CONTENT)))]
async fn delete_rule(Auth(control, actor): Auth, Path(id): Path<i64>) -> StatusOnly {
    control.alerts.delete_rule(&actor, id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List channels.
#[utoipa::path(
    get, path = "/channels",
    params(PageRequest),
    responses((status = OK, body = Page<Channel>))
)]
async fn list_channels(
    Auth(control, actor): Auth,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<Channel>> {
    Ok(Json(page.cut(control.alerts.channels(&actor).await?, |channel| channel.name.clone())))
}

/// Create a channel.
#[utoipa::path(
    post, path = "/channels",
    request_body = ChannelChange,
    responses((status = CREATED, body = CreatedChannel))
)]
async fn create_channel(
    Auth(control, actor): Auth,
    Body(new): Body<ChannelChange>,
) -> StatusAndJson<CreatedChannel> {
    Ok((StatusCode::CREATED, Json(control.alerts.create_channel(&actor, new).await?)))
}

/// Change a channel.
#[utoipa::path(
    patch, path = "/channels/{id}",
    request_body = ChannelChange,
    responses((status = OK, body = Channel))
)]
async fn change_channel(
    Auth(control, actor): Auth,
    Path(id): Path<i64>,
    Body(change): Body<ChannelChange>,
) -> ApiResult<Channel> {
    Ok(Json(control.alerts.update_channel(&actor, id, change).await?))
}

/// Delete a channel.
#[utoipa::path(delete, path = "/channels/{id}", responses((status = NO_CONTENT)))]
async fn delete_channel(Auth(control, actor): Auth, Path(id): Path<i64>) -> StatusOnly {
    control.alerts.delete_channel(&actor, id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Send a test message now. A 409 says why it did not arrive.
#[utoipa::path(post, path = "/channels/{id}/test", responses((status = NO_CONTENT)))]
async fn test_channel(Auth(control, actor): Auth, Path(id): Path<i64>) -> StatusOnly {
    control.alerts.test_channel(&actor, id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List the outbox, newest first.
#[utoipa::path(
    get, path = "/deliveries",
    params(PageRequest),
    responses((status = OK, body = Page<Delivery>))
)]
async fn list_deliveries(
    Auth(control, actor): Auth,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<Delivery>> {
    Ok(Json(control.alerts.deliveries(&actor, &page).await?))
}
