-- Alerts: the rules, their firings, the channels and the outbox.

create table alert_rules (
    id bigint generated always as identity primary key,
    kind text not null,
    name text not null,
    enabled boolean not null,
    severity text not null,
    for_seconds integer not null,
    -- Null for a built-in rule.
    threshold jsonb
);
create unique index alert_rules_name on alert_rules (lower(name));
create unique index alert_rules_built_in on alert_rules (kind) where kind <> 'threshold';

insert into alert_rules (kind, name, enabled, severity, for_seconds, threshold) values
    ('node-down', 'Node down', true, 'error', 0, null),
    ('node-restarted', 'Node restarted', true, 'warning', 0, null),
    ('node-joined', 'Node joined', true, 'info', 0, null),
    ('node-left', 'Node left', true, 'info', 0, null),
    ('bucket-created', 'Bucket created', true, 'info', 0, null),
    ('bucket-deleted', 'Bucket deleted', true, 'info', 0, null),
    ('logins-failed', 'Failed bucket logins', true, 'warning', 0, null),
    ('gateway-out-of-contact', 'Gateway out of contact', true, 'error', 10, null),
    ('copies-missing', 'Copies missing', true, 'warning', 120, null),
    ('operation-failed', 'Operation failed', true, 'error', 0, null),
    ('threshold', 'Bucket errors', true, 'warning', 300,
     '{"scope": "bucket", "metric": "errors", "comparison": "above", "value": 1}'),
    ('threshold', 'Slow node', true, 'warning', 300,
     '{"scope": "node", "metric": "latency", "comparison": "above", "value": 100}'),
    -- What is normal for these depends on the application, so they are only a start.
    ('threshold', 'Low hit ratio', false, 'warning', 900,
     '{"scope": "bucket", "metric": "hit-ratio", "comparison": "below", "value": 0.5}'),
    ('threshold', 'Node evicting', false, 'warning', 600,
     '{"scope": "node", "metric": "evictions", "comparison": "above", "value": 100}'),
    ('threshold', 'Cluster nearly full', false, 'warning', 600,
     '{"scope": "cluster", "metric": "memory", "comparison": "above", "value": 0.9}');

create table alerts (
    id bigint generated always as identity primary key,
    -- No reference: an alert outlives its rule.
    rule_id bigint not null,
    kind text not null,
    rule text not null,
    severity text not null,
    subject_kind text not null,
    subject text not null,
    cluster text,
    message text not null,
    fired_at timestamptz not null default now(),
    -- Set for an alert about a moment, which no later state can resolve.
    expires_at timestamptz,
    resolved_at timestamptz,
    resolution text,
    acknowledged_by text,
    -- Whether its node restarted while it fired.
    restarted boolean not null default false,
    -- False while a silence keeps it from the outbox.
    announced boolean not null default false
);
create unique index alerts_once on alerts (rule_id, subject) where resolved_at is null and expires_at is null;
create index alerts_firing on alerts (id) where resolved_at is null;
create index alerts_resolved on alerts (resolved_at);

create table alert_silences (
    rule_id bigint not null references alert_rules on delete cascade,
    subject text not null,
    until timestamptz not null,
    primary key (rule_id, subject)
);

-- The events that have yet to be turned into alerts. Ids can commit out of order, so a mark of the
-- last one seen could pass one by.
create table alert_cues (
    event_id bigint primary key references events on delete cascade
);

create table alert_channels (
    id bigint generated always as identity primary key,
    name text not null,
    kind text not null,
    enabled boolean not null,
    min_severity text not null,
    target text not null,
    mail jsonb,
    tls_ca text,
    -- The URL, the signing secret and the password, encrypted with the key file.
    sealed bytea not null,
    last_delivered_at timestamptz,
    problem text
);
create unique index alert_channels_name on alert_channels (lower(name));

create table alert_outbox (
    id bigint generated always as identity primary key,
    channel_id bigint not null references alert_channels on delete cascade,
    alert_id bigint not null,
    message jsonb not null,
    state text not null default 'pending',
    attempts integer not null default 0,
    created_at timestamptz not null default now(),
    -- When it is tried next, or when it was delivered or given up.
    at timestamptz not null default now(),
    problem text
);
create index alert_outbox_pending on alert_outbox (channel_id, alert_id, id) where state = 'pending';
create index alert_outbox_done on alert_outbox (at) where state <> 'pending';
