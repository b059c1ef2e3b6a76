-- Quotas, limits, roles and the audit log.

alter table clusters add overcommit boolean not null default false;

alter table buckets
    add limits jsonb not null default '{}',
    add mode text not null default 'read-write';
create index buckets_in_order on buckets (name collate "C");
create index buckets_application on buckets (application collate "C");
create index buckets_secret on buckets (secret_hash);
create index buckets_old_secret on buckets (old_secret_hash) where old_secret_hash is not null;
create index retired_tokens_of_cluster on retired_tokens (cluster_id, retired_at);

-- What the last sweep found. A bucket without a row has held nothing.
create table bucket_usage (
    bucket_id bigint primary key references buckets on delete cascade,
    items bigint not null,
    bytes bigint not null,
    evictions bigint not null,
    changed_at timestamptz not null
);

create table node_usage (
    node_id bigint primary key references nodes on delete cascade,
    split jsonb,
    swept_at timestamptz,
    problem text
);

-- A row is written only when a sweep finds a change. Its levels hold until the next row.
create table usage_samples (
    step integer not null,
    bucket_id bigint not null,
    at timestamptz not null,
    items bigint not null,
    bytes bigint not null,
    evictions bigint not null,
    primary key (step, bucket_id, at)
);
create index usage_samples_at on usage_samples (step, at);

alter table bucket_samples
    add refused_rate bigint not null default 0,
    add refused_connections bigint not null default 0,
    add refused_size bigint not null default 0,
    add refused_mode bigint not null default 0,
    add refused_quota bigint not null default 0;

-- A user has no password until they follow their invitation.
alter table users
    alter password_hash drop not null,
    add tenant_id bigint references tenants,
    add disabled boolean not null default false,
    add last_login_at timestamptz;

create table invitations (
    user_id bigint primary key references users on delete cascade,
    hash text not null unique,
    expires_at timestamptz not null
);

alter table tokens
    add tenant_id bigint references tenants on delete cascade,
    add expires_at timestamptz;

-- An event with a tenant is one that the tenant's own people see. Ids are never used again, so a
-- new tenant with an old name sees nothing of the old one.
alter table events
    add tenant_id bigint,
    add source text,
    add changes jsonb not null default '[]';
create index events_tenant on events (tenant_id, id) where tenant_id is not null;
